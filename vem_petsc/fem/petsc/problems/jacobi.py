"""A linear problem, solved subdomain by subdomain."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.operators import renumbered_matrix
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.row_layout import RowLayout
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, cell_subdomains
from vem_petsc.fem.petsc.jacobi.interface import Interface
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.linear.backward_error import RowSizes, norms, times
from vem_petsc.fem.petsc.linear.inf_sup import multipliers
from vem_petsc.fem.petsc.linear.solver import Roughness, Solver
from vem_petsc.fem.petsc.options import REORTHOGONALIZATION, Options, Settings
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.runtime import PETSc, stage

_RTOL, _ROUGHEST = 1e-11, 1e-2
_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_rtol": _RTOL,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 200,
    REORTHOGONALIZATION: "refine_always",
}
_TIGHT = 1.01e-9  # The backward error that these defaults allow.
_MAX_RESTARTS = 2


class JacobiProblem(Problem):
    """Find u with a(u, v) = L(v) for all v, by an iteration between subdomains.

    Each subdomain has its own matrix and solvers on its own group of ranks. In a sweep all
    solve at once and exchange interface data alone. The limit is `LinearProblem`'s solution.

    Args:
        a: The bilinear form, or a list of rows of them. All its fields must be continuous.
        L: The linear form, or a list of them.
        bcs: The Dirichlet conditions.
        subdomains: Cell tags, each of whose values is a subdomain; by default each chart is one.
        u: The function that takes the solution; a new one by default.
        petsc_options: Options for this problem alone, without the prefix. Those of the
            subdomains' solvers start with `sub_`. The command line overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        solver: The KSP of the interface iteration; `-ksp_type richardson` is plain Jacobi.
        sweeps: The number of its iterations in the last solve.
    """

    _needs_strengths = True

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        subdomains: MeshTags | None = None,
        u: Any = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        super().__init__(a, L, bcs, u)
        if not all(family.is_continuous for family in self._V.families):
            raise FormError(
                'a discontinuous field, such as ("DG", k), has no interface to iterate on; use '
                "LinearProblem."
            )
        if any(integral.region.measure == "dS" for integral in self.a.integrals):
            raise FormError(
                "JacobiProblem cannot share out dS among subdomains; use LinearProblem."
            )
        self._settings = Settings(petsc_options, petsc_options_prefix)
        self._subdomains = cell_subdomains(self._V.mesh, subdomains)
        self._create_matrices()
        self.solver, self.sweeps = self._solver.ksp, 0

    @property
    def A(self) -> PETSc.Mat:
        """The glued matrix as of the last solve. It is made on request: the solve needs none."""
        return self._unknowns.whole_matrix(self._broken.ptap(self._parts.copies))

    def _matrix(self) -> PETSc.Mat:
        return self.A

    @stage("Subdomain setup")
    def _create_matrices(self) -> None:
        V, numbering, couplings = self._V, self._unknowns.numbering, Couplings.of([self.a])
        self._parts = Decomposition(numbering, *self._subdomains)
        self._broken = renumbered_matrix(V, self._parts.numbering, couplings)
        self._hierarchy = RowLayout.of(V, V.mesh, numbering.maps, couplings)
        self._interface = Interface(self._parts, self._broken, self._settings)
        size = self._interface.layout.size_local, self._interface.layout.size_global
        context, is_first = self._interface.context(), not hasattr(self, "_solver")
        self._glued = PETSc.Mat().createPython((size, size), context, self._comm)
        self._glued.setUp()
        if is_first:
            self._solver = Solver(self._glued, _DEFAULTS, self._settings, context)
        else:
            self._solver.resize(self._glued, context)

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._broken.zeroEntries()
        parts = self._parts
        fixed = parts.copy_to_cells(is_fixed)
        fixed[: parts.layout.size_local] = self._is_fixed = parts.copy_to_rows(is_fixed)
        return MatrixSink(self._broken, [parts.numbering] * 2, [fixed] * 2)

    @stage("Subdomain setup")
    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> None:
        hierarchy, is_free = self._broken.getAttr("hierarchy"), ~self._is_fixed
        diagonal = self._broken.getDiagonal().array_r * is_free
        is_empty = multipliers(hierarchy, diagonal, self._comm)
        if hierarchy.is_system and (is_empty > multipliers(hierarchy, is_free, self._comm)).any():
            raise FormError(
                "JacobiProblem cannot take a multiplier, such as a pressure, that has no term of "
                "its own: its subdomains' problems would be singular. Use LinearProblem."
            )
        pin = self._null_space.pin if self._null_space else None
        self._interface.is_rough = self._may_be_rough()
        self._interface.update(self._is_fixed, properties.strengths, pin, self._is_symmetric)

    def _may_be_rough(self) -> bool:
        """Only a flexible method takes a preconditioner that changes from sweep to sweep."""
        return self.solver.getType() == "fgmres" and not self._interface.is_empty

    def _row_sizes(self) -> RowSizes:
        summed = functools.partial(times, self._parts.copies, transposed=True)
        return RowSizes.of(self._broken).mapped(summed, self._hierarchy)

    def _is_tight(self) -> bool:
        return self._tolerance() <= _TIGHT

    def _tolerance(self) -> float:
        return max(self._solver.tolerance, self._interface.tolerance)

    def _refine(self, u: Array, b: Array, is_free: Array) -> None:
        sweeps = self.sweeps
        super()._refine(u, b, is_free)
        self.sweeps = sweeps

    @stage("Interface iteration")
    def _solve_for_unknowns(self, b: Array, guess: Array | None) -> Array:
        """Iterate, and start again from the residual of the whole system if that is too large."""
        self._interface.is_rough = self._may_be_rough()
        u, sweeps, sizes = self._iterate(b, guess), self.sweeps, self._row_sizes()
        for restarts in itertools.count():
            residual = b - self._interface.product(u)
            error = sizes.backward_error(residual, u, b)
            if error <= self._tolerance():
                return u
            if restarts == _MAX_RESTARTS:
                break
            self._interface.is_rough = False  # The plain residual may hide that of a soft region.
            u += self._iterate(residual)
            self.sweeps = sweeps = sweeps + self.sweeps
        raise ConvergenceError(
            f"the interface iteration ({self.solver.getType()}) stopped with a true residual of "
            f"{error:.2g}. Use the default -{self._solver.settings.prefix}ksp_type fgmres, other "
            "subdomains, or LinearProblem."
        )

    def _iterate(self, b: Array, guess: Array | None = None) -> Array:
        interface, self._solver.roughness = self._interface, None
        broken, residual = interface.start(b, guess)
        self._check_subdomains()
        if guess is not None:  # What the guess has gained need not be gained again.
            load, left = norms(self._comm, b, residual)
            rtol = min(_RTOL * load / (left or 1), _ROUGHEST)
            self._solver.roughness = functools.partial(Roughness, rtol)
        if not interface.is_empty:
            x, jump = self._glued.createVecs()
            jump.array[:], interface.richardson = residual, self._richardson()
            try:
                self._solver.solve(jump, x)
            finally:
                self.sweeps, interface.richardson = self.solver.getIterationNumber(), None
                self._check_subdomains()
            broken += interface.copied(x.array_r)
        return interface.join(broken)

    def _richardson(self) -> Richardson | None:
        is_chosen = self._solver.settings.is_chosen
        if self.solver.getType() != "richardson" or is_chosen("ksp_richardson_self_scale"):
            return None
        return Richardson(self._comm, not is_chosen("ksp_richardson_scale"))

    def _check_subdomains(self) -> None:
        state, self._state = self._state, None  # After a failure, the next solve starts afresh.
        self._interface.check()
        self._state = state
