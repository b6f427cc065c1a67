"""The virtual element method on curved surfaces, with UFL forms and PETSc solvers."""

import numpy as _np

# The cache of compiled kernels is made whole at once, so every kernel's module is imported here.
from vem_petsc import fem, io, mesh, plot, surface
from vem_petsc.errors import ConvergenceError, FormError, MeshError
from vem_petsc.fem import petsc as _petsc  # noqa: F401

__version__ = "0.1.0"

default_scalar_type = default_real_type = _np.float64

__all__ = [
    "ConvergenceError",
    "FormError",
    "MeshError",
    "default_real_type",
    "default_scalar_type",
    "fem",
    "io",
    "mesh",
    "plot",
    "surface",
]
