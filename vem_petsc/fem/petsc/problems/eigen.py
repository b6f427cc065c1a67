"""An eigenvalue problem, solved by SLEPc."""

import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.projectors import GRADIENT
from vem_petsc.errors import FormError
from vem_petsc.fem.assemble import of_rank
from vem_petsc.fem.bcs import DirichletBC, checked_bcs, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.residual import Operator
from vem_petsc.fem.petsc.solvers.options import Options, Settings
from vem_petsc.fem.petsc.solvers.pencil import is_definite, solve_densely
from vem_petsc.fem.petsc.solvers.spectrum import EigenSolver
from vem_petsc.fem.space import same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.forms.tensors import Tensors
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc, stage

_ROOM, _FEW = 6, 10  # A Krylov space may run out of directions below _ROOM (count + _FEW).
_MAX_SHIFTS = 30
_UNBOUNDED = "the eigenvalues have no lower bound; check the signs in a."


class EigenProblem:
    """Find λ and u with a(u, v) = λ m(u, v) for all v.

    A stabilised mass term would give each cell modes of its own among the true ones. So here
    it has just enough stabilisation to be definite, which puts those modes above all others.

    Args:
        a: A symmetric bilinear form.
        m: A symmetric one that is never negative. It may vanish in places, as `u * v * ds` does.
        bcs: Dirichlet conditions. The eigenfunctions vanish there, whatever the values.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        solver: The EPS. Its matrices have no rows for Dirichlet dofs.
    """

    def __init__(
        self,
        a: Any,
        m: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        self.a, self.m = of_rank(a, 2), of_rank(m, 2)
        self._V = V = self.a.function_spaces[1]
        if not all(same_dofs(V, W) for W in (*self.a.function_spaces, *self.m.function_spaces)):
            raise FormError("the test and trial functions of a and m must share one space.")
        self.bcs, self._comm = checked_bcs(V, bcs), V.mesh.comm
        self._settings = Settings(petsc_options, petsc_options_prefix)
        self._solver = EigenSolver(self._comm, V.dofmap.index_map.size_global, self._settings)
        self.solver = self._solver.eps
        self._operators = [Operator(_spectral(each), _Signs) for each in (self.a, self.m)]

    def solve(self, count: int) -> tuple[Array, list[Function]]:
        """The `count` lowest eigenvalues, ascending and with their repeats, and their functions.

        The functions are orthonormal in m. With `-eps_target`, the values are those nearest to it.

        Raises:
            ConvergenceError: If SLEPc does not find so many with small residuals.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count must be a positive integer, not {count!r}.")
        free_garbage(self._comm)
        index_map = self._V.dofmap.index_map
        free = np.flatnonzero(~constrained(self._V, self.bcs)[: index_map.size_local])
        A, M = self._assemble(index_map.local_range[0] + free)
        has_mass = M.getDiagonal().array_r > 0
        most = int(reduce(self._comm, has_mass.sum()))
        if count > most:
            raise ValueError(f"there are at most {most} eigenvalues, not {count}; refine the mesh.")
        with stage("Solve"):
            shift = self._shift_below(A, M)
            is_ours = not self._settings.chosen("eps_", "st_")
            cells = self._V.mesh.topology.index_map(2).size_global
            rank = min(most, cells * dimension(self._V.family.degree))  # Of M, roughly.
            if is_ours and rank < _ROOM * (count + _FEW):
                values, vectors = solve_densely(A, M, shift, has_mass, count)
            else:
                values, vectors = self._solver.solve(A, M, shift, count)

        functions = [Function(self._V, name=f"mode_{i}") for i in range(count)]
        for function, vector in zip(functions, vectors, strict=True):
            function.x.array[free] = vector
            function.x.scatter_forward()
        return values, functions

    def _assemble(self, rows: Array) -> list[PETSc.Mat]:
        """The matrices of a and m in some rows, and in those columns."""
        matrices = [operator.assemble() for operator in self._operators]
        for name, operator in zip("am", self._operators, strict=True):
            if not reduce(self._comm, operator.properties.is_symmetric, MPI.LAND):
                raise FormError(f"{name} must be symmetric, so that the eigenvalues are real.")
        if reduce(self._comm, self._operators[0].properties.is_unbounded, MPI.LOR):
            raise FormError(_UNBOUNDED)
        diagonal = matrices[1].getDiagonal()
        if diagonal.min()[1] < 0 or diagonal.max()[1] <= 0:
            raise FormError("m must be positive somewhere and negative nowhere, as u * v * dx is.")
        kept = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self._comm)
        return [matrix.createSubMatrix(kept, kept) for matrix in matrices]

    def _shift_below(self, A: PETSc.Mat, M: PETSc.Mat) -> float:
        """A number below all eigenvalues. By Weyl's law the first try is of the lowest's size."""
        shift = -(A.getDiagonal().norm(PETSc.NormType.N1) or 1) / M.getDiagonal().sum() / A.size[0]
        may_be_negative = reduce(self._comm, self._operators[0].properties.may_be_negative, MPI.LOR)
        if self._solver.has_target or not may_be_negative:
            return shift
        for _ in range(_MAX_SHIFTS):
            if is_definite(A, M, shift):
                return 1.25 * shift  # Clear of an eigenvalue that the last try just missed.
            shift *= 4
        raise FormError(_UNBOUNDED)


class _Signs(OperatorProperties):
    """Also notes whether a term could make the form negative, and whether the diffusion is."""

    may_be_negative = is_unbounded = False

    def __call__(self, tensors: Tensors) -> None:
        super().__call__(tensors)
        for (alpha, beta), c in tensors.terms.items():
            self.may_be_negative |= bool(c.min() < 0 if alpha == beta else sum(alpha) != sum(beta))
            if alpha == beta in GRADIENT:
                self.is_unbounded |= bool(c.sum(axis=1).min() < 0)


def _spectral(form: Form) -> Form:
    """The form, but with next to no stabilisation of its reaction or mass term."""
    changed = copy.copy(form)
    changed.families = [family.for_eigenvalues() for family in form.families]
    return changed
