"""DOLFINx's old Newton solver, whose place `fem.petsc.NonlinearProblem` takes."""

from vem_petsc.nls import petsc as petsc
