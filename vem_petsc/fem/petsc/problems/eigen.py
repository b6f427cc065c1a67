"""An eigenvalue problem, solved by SLEPc."""

import copy
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vem_petsc.element.cell.basis import dimension
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.functionals import of_rank
from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC, checked_bcs, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.checks.conditioning import check_rows
from vem_petsc.fem.petsc.checks.inf_sup import check_pair
from vem_petsc.fem.petsc.checks.stability import check_stability
from vem_petsc.fem.petsc.eps import pencil
from vem_petsc.fem.petsc.eps.solver import EigenSolver
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.source import NullSpaceSource
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.preconditioners.blocks import index_set
from vem_petsc.fem.petsc.preconditioners.splits import field_splits
from vem_petsc.fem.petsc.problems.block_system import BlockSystem
from vem_petsc.fem.spaces.space import check_whole, same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

# If the rank of M is below _ROOM * (count + _FEW), a Krylov space may run out of directions, so a
# dense solver is used.
_ROOM = 6
_FEW = 10
_MAX_SHIFTS = 30
# Shifts, as shares of Weyl's estimate of the lowest eigenvalue: one that keeps clear of an
# eigenvalue at zero, and one that is still near those of a slender body.
_CLEAR = 1e-1
_NEAR = 1e-8
_UNBOUNDED = "the eigenvalues have no lower bound; check the signs in a."


class EigenProblem:
    """Find λ and u with a(u, v) = λ m(u, v) for all v.

    A stabilised mass term would give each cell modes of its own among the true ones. So here
    it has just enough stabilisation to be definite, which puts those modes above all others.

    Args:
        a: A symmetric bilinear form, or a list of rows of them.
        m: A symmetric one that is never negative. It may vanish in places, as `u * v * ds` does.
        bcs: Dirichlet conditions. The eigenfunctions vanish there, whatever the values.
        null_space: Functions or expressions that span what neither form sees, such as a constant
            pressure; or `[]` if there is nothing. By default it is found.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        solver: The EPS. Its matrices have no rows for Dirichlet dofs, and are scaled if the
            fields' units are far apart.
    """

    def __init__(
        self,
        a: Any,
        m: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        null_space: Sequence[Any] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        self._statement = statement = BlockSystem(a)
        self.a, self.m = (of_rank(statement.form(each, is_symmetric=True), 2) for each in (a, m))
        self._V = V = self.a.function_spaces[1]
        check_whole(V)
        if not all(same_dofs(V, W) for W in (*self.a.function_spaces, *self.m.function_spaces)):
            raise FormError("the test and trial functions of a and m must share one space.")
        self.bcs = checked_bcs(V, statement.conditions(bcs))
        self._comm = V.mesh.comm
        self._settings = ProblemOptions(petsc_options, petsc_options_prefix)
        self._solver = EigenSolver(V.layout, len(V.maps) > 1, self._settings)
        self.solver = self._solver.eps
        self._operators = [Operator(_spectral(each)) for each in (self.a, self.m)]
        forms = [each.form for each in self._operators]
        check_stability(forms)
        self._layout = RowLayout.of(V, V.mesh, V.maps, Couplings.of(forms[:1]))
        self._null_source = NullSpaceSource(forms, statement.spanning(null_space))
        self._zero_modes = NullSpaceSource(forms[:1], None)

    def solve(self, count: int) -> tuple[Array, list[Any]]:
        """The `count` lowest eigenvalues, ascending and with their repeats, and their functions.

        The functions are orthonormal in m. With `-eps_target`, the values are those nearest to it.
        For lists of forms, each is a list.

        Raises:
            ConvergenceError: If SLEPc does not find so many with small residuals.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count must be a positive integer, not {count!r}.")
        free_garbage(self._comm)
        V = self._V
        is_fixed = constrained(self._V, self.bcs)
        is_free = ~is_fixed[: V.layout.size_local]
        matrices = self._assemble()
        is_constraint = self._constraints(is_free)
        null_space = self._null_space(is_fixed, is_constraint)
        if null_space is not None:
            is_free &= ~null_space.pins.any(axis=0)
        free = np.flatnonzero(is_free)
        components = self._layout.components[is_free]
        A, M = (each.createSubMatrix(*[index_set(each, free)] * 2) for each in matrices)
        has_mass = M.getDiagonal().array_r > 0
        most = int(reduce(self._comm, has_mass.sum()))
        if count > most:
            raise ValueError(f"there are at most {most} eigenvalues, not {count}; refine the mesh.")
        with stage("Solve"):
            sizes = pencil.stiffnesses(A, has_mass)
            totals = np.zeros(len(is_free))
            totals[free] = sizes + has_mass
            check_rows(V, totals, is_free)
            scales = A.createVecLeft()
            scales.set(1.0)
            factors = pencil.balancing(self._comm, sizes, components, len(V.maps))
            if factors is not None:
                scales.array[:] = factors
                sizes = sizes * factors**2
                A.diagonalScale(scales, scales)
                M.diagonalScale(scales, scales)
            shifts = self._shifts(A, M, sizes, ~is_constraint[components], is_fixed)
            is_ours = not self._settings.chosen("eps_", "st_")
            cells = V.mesh.topology.index_map(2).size_global
            rank = min(most, cells * sum(dimension(f.degree) for f in V.families))  # Of M, roughly.
            rank -= int(reduce(self._comm, np.sum(~has_mass & (A.getDiagonal().array_r == 0))))
            if is_ours and rank < _ROOM * (count + _FEW):
                values, vectors = pencil.solve_densely(A, M, sizes, min(shifts), count)
            else:
                if fields := field_splits(V, self._statement.names, is_free):
                    self.solver.getST().getKSP().pc.setDM(fields)
                values, vectors = self._solver.solve(A, M, sizes, shifts, count)

        functions = [Function(V, name=f"mode_{i}") for i in range(count)]
        for function, vector in zip(functions, vectors, strict=True):
            owned = function.x.array[: len(is_free)]
            owned[free] = scales.array_r * vector
            if null_space is not None:
                owned -= null_space.levels(owned)
            function.x.scatter_forward()
        return values, [self._statement.parts(function) for function in functions]

    def _assemble(self) -> list[PETSc.Mat]:
        """The matrices of a and m."""
        matrices = [operator.assemble() for operator in self._operators]
        for name, operator in zip("am", self._operators, strict=True):
            if not operator.properties.is_symmetric:
                raise FormError(f"{name} must be symmetric, so that the eigenvalues are real.")
        diagonal = matrices[1].getDiagonal()
        is_negative = diagonal.min()[1] < 0 or diagonal.max()[1] <= 0
        if self._operators[1].properties.may_be_negative and not is_negative:
            is_negative = not pencil.is_semidefinite(matrices[1])
        if is_negative:
            raise FormError("m must be positive somewhere and negative nowhere, as u * v * dx is.")
        return matrices

    def _constraints(self, is_free: Array) -> Array:
        """Whether each component is like a pressure: without mass, and never positive in a."""
        a, m = (operator.matrix.getDiagonal().array_r for operator in self._operators)
        rows = self._layout.components[is_free & ((a > 0) | (m > 0))]
        is_constraint = reduce(self._comm, np.bincount(rows, minlength=len(self._V.maps))) == 0
        is_constraint &= len(self._V.maps) > 1
        if (self._operators[0].properties.has_negative_diffusion & ~is_constraint).any():
            raise FormError(_UNBOUNDED)
        return is_constraint

    def _null_space(self, is_fixed: Array, is_constraint: Array) -> NullSpace | None:
        """The modes that neither form sees, such as a constant pressure, with their pins."""
        a = self._operators[0]
        is_free = ~is_fixed[: self._V.layout.size_local]
        null_space = self._null_source([each.properties for each in self._operators], is_fixed)
        if is_constraint.any():
            check_pair(a.matrix, self._layout, is_free, null_space, np.flatnonzero(~is_constraint))
        if null_space is not None:
            null_space.choose_pins(a.matrix.getDiagonal().array_r)
        return null_space

    def _shifts(
        self, A: PETSc.Mat, M: PETSc.Mat, sizes: Array, is_primal: Array, is_fixed: Array
    ) -> list[float]:
        """Numbers below all eigenvalues, the most promising first.

        Constraints only raise the eigenvalues of the other, `is_primal`, rows.
        """
        # By Weyl's law, the lowest eigenvalue is about the typical one over their number.
        masses = M.getDiagonal().array_r
        is_counted = (masses > 0) & (sizes > 0)
        logarithms = np.log(sizes[is_counted] / masses[is_counted])
        total, count = reduce(self._comm, [logarithms.sum(), len(logarithms)])
        lowest = float(np.exp(total / max(count, 1))) / A.size[0]
        properties = self._operators[0].properties
        if self._solver.has_target:
            return [-lowest]
        shifts = [-_NEAR * lowest, -_CLEAR * lowest]
        if self._zero_modes([properties], is_fixed) is not None:
            shifts.reverse()
        if not properties.may_be_negative:
            return shifts

        rows = index_set(A, np.flatnonzero(is_primal))
        A, M = (each.createSubMatrix(rows, rows) for each in (A, M))
        if pencil.is_definite(A, M, max(shifts)):
            return shifts
        for shift in -lowest * _CLEAR * 4.0 ** np.arange(_MAX_SHIFTS):
            if pencil.is_definite(A, M, shift):
                return [1.25 * shift]  # Clear of an eigenvalue that the last try just missed.
        raise FormError(_UNBOUNDED)


def _spectral(form: Form) -> Form:
    """The form, but with next to no stabilisation of its reaction or mass term."""
    changed = copy.copy(form)
    changed.families = [[family.for_eigenvalues() for family in each] for each in form.families]
    return changed
