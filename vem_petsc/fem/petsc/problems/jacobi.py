"""A linear problem, solved subdomain by subdomain."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assembly.operators import renumbered_matrix
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.petsc.backward_error import RowSizes, norms, times
from vem_petsc.fem.petsc.callbacks import explained, reason_name
from vem_petsc.fem.petsc.checks.conditioning import check_rows
from vem_petsc.fem.petsc.checks.inf_sup import multipliers
from vem_petsc.fem.petsc.condensation.reduction import Reduction
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, cell_subdomains
from vem_petsc.fem.petsc.jacobi.interface import Interface
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.linear import ksp as krylov
from vem_petsc.fem.petsc.linear.iterative_refinement import refine
from vem_petsc.fem.petsc.options import REORTHOGONALIZATION, Options, ProblemOptions
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

_RTOL = 1e-11
_ROUGHEST = 1e-2
_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_max_it": 500,
    "ksp_gmres_restart": 200,
    REORTHOGONALIZATION: "refine_always",
}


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
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default it is found.
        petsc_options: Options for this problem alone, without the prefix. Those of the
            subdomains' solvers start with `sub_`. The command line overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        solver: The KSP of the interface iteration; `-ksp_type richardson` is plain Jacobi.
        sweeps: The number of its iterations in the last solve.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        subdomains: MeshTags | None = None,
        u: Any = None,
        null_space: Sequence[Any] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        super().__init__(a, L, bcs, u, null_space)
        if not all(family.is_continuous for family in self._V.families):
            raise FormError(
                'a discontinuous field, such as ("DG", k), has no interface to iterate on; use '
                "LinearProblem."
            )
        if any(integral.region.measure == "dS" for integral in self.a.integrals):
            raise FormError(
                "JacobiProblem cannot share out dS among subdomains; use LinearProblem."
            )
        self._settings = settings = ProblemOptions(petsc_options, petsc_options_prefix)
        self._subdomains = cell_subdomains(self._V.mesh, subdomains)
        self.sweeps = 0
        self.solver = PETSc.KSP().create(self._comm)
        self.solver.pc.setType("python")
        krylov.set_defaults(self.solver, settings, _RTOL)
        settings.defaults |= _DEFAULTS
        self._create_matrices()
        with settings.active(), explained(settings.methods):
            self.solver.setFromOptions()
        self.solver.setErrorIfNotConverged(False)  # We raise the error, and on every rank.

    @property
    def A(self) -> PETSc.Mat:
        """The glued matrix as of the last solve. It is made on request: the solve needs none."""
        return self._reduction.whole_matrix(self._broken.ptap(self._parts.copies))

    @stage("Subdomain setup")
    def _create_matrices(self) -> None:
        V = self._V
        self._parts = parts = Decomposition(self._reduction.numbering, *self._subdomains)
        self._broken = renumbered_matrix(V, parts.numbering, Couplings.of([self.a]))
        self._broken_layout = RowLayout.of(V, V.mesh, parts.numbering.maps, self._couplings)
        self._layout = self._reduction.layout(self._couplings)
        self._interface = Interface(parts, self._broken, self._broken_layout, self._settings)
        size = self._interface.layout.size_local, self._interface.layout.size_global
        context = self._interface.context()
        self._glued = PETSc.Mat().createPython((size, size), context, self._comm).setUp()
        self.solver.reset()
        self.solver.setOperators(self._glued)
        if self.solver.pc.getType() == "python":
            self.solver.pc.setPythonContext(context)

    def _drop_reduction(self) -> None:
        self._reduction = Reduction(self._V)
        self._create_matrices()

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._broken.zeroEntries()
        parts = self._parts
        self._fixed_copies = parts.copy_to_rows(is_fixed)
        fixed = parts.copy_to_cells(is_fixed)
        fixed[: parts.layout.size_local] = self._fixed_copies
        return MatrixSink(self._broken, [parts.numbering] * 2, [fixed] * 2)

    @stage("Subdomain setup")
    def _prepare(self) -> None:
        layout = self._broken_layout
        properties = self._properties
        is_free = ~self._fixed_copies
        diagonal = self._broken.getDiagonal().array_r * is_free
        is_empty = multipliers(layout, diagonal, self._comm)
        if layout.is_system and (is_empty > multipliers(layout, is_free, self._comm)).any():
            raise FormError(
                "JacobiProblem cannot take a multiplier, such as a pressure, that has no term of "
                "its own: its subdomains' problems would be singular. Use LinearProblem."
            )
        table = RowSizes.of(self._broken, layout).table
        glued = np.array([times(self._parts.copies, row, transposed=True) for row in table])
        self._rows = RowSizes(self._comm, glued, self._layout, self._is_free[: glued.shape[1]])
        check_rows(self._V, self._row_sizes().plain, self._is_free)

        self._null_space = null_space = self._null_source([properties], self._is_fixed)
        pin = functools.partial(null_space.pin, product=self._product) if null_space else None
        areas = self._V.mesh.geometry.cells.polygons.areas()
        strengths = np.abs(properties.diffusion) / areas + np.abs(properties.reaction)
        self._interface.is_rough = self._may_be_rough()
        factors = None if properties.is_symmetric else self._rows.symmetrizing()
        self._interface.update(self._fixed_copies, strengths, pin, factors)

    def _product(self, u: Array, transposed: bool) -> Array:
        copies = self._parts.copies
        return times(copies, times(self._broken, times(copies, u), transposed), transposed=True)

    def _may_be_rough(self) -> bool:
        """Only a flexible method takes a preconditioner that changes from sweep to sweep."""
        return self.solver.getType() == "fgmres" and not self._interface.is_empty

    def _takes_guess(self) -> bool:
        return True

    def _tolerance(self) -> float:
        return max(krylov.tolerance(self.solver, self._settings, False), self._interface.tolerance)

    def _row_sizes(self) -> RowSizes:
        table = self._reduction.row_sizes(self._rows.table)
        return dataclasses.replace(self._rows, table=table, is_free=self._is_free)

    def _residual(self, u: Array, b: Array) -> Array:
        """The equations of eliminated moments hold by construction."""
        size = self._reduction.size
        residual = self._reduction.load(b) - self._interface.product(u[:size])
        return np.pad(residual, (0, len(u) - size))

    def _apply_inverse(self, b: Array, rtol: float | None = None) -> Array:
        sweeps = self.sweeps
        count = self.solver.its
        try:
            with krylov.loosened(self.solver, rtol):
                return self._solve_pinned(b, None)
        finally:
            self.sweeps = sweeps
            self.solver.its = count

    @stage("Interface iteration")
    def _solve_pinned(self, b: Array, guess: Array | None) -> Array:
        """Iterate, and start again from the residual of the whole system if that is too large."""
        load = self._reduction.load(b)
        interface = self._interface

        def measure(u: Array) -> tuple[Array, float]:
            residual = load - interface.product(u)
            return residual, self._rows.backward_error(residual, u, load)

        self.sweeps = 0
        interface.is_rough = self._may_be_rough()
        u = self._iterate(load, None if guess is None else guess[: len(load)])
        interface.is_rough = False  # The plain residual may hide that of a soft region.
        tolerance = self._tolerance()
        if (error := refine(u, measure, self._iterate, tolerance)) > tolerance:
            raise self._failure(f"stopped with a true residual of {error:.2g}")
        return self._reduction.solution(u, b)

    def _iterate(self, b: Array, guess: Array | None = None) -> Array:
        interface = self._interface
        ksp = self.solver
        rtol = None
        broken, residual = interface.start(b, guess)
        self._check_subdomains()
        if guess is not None and not self._settings.chosen("ksp_"):
            # What the guess has gained need not be gained again.
            load, left = norms(self._comm, b, residual)
            rtol = min(_RTOL * load / (left or 1), _ROUGHEST)
        if interface.is_empty:
            return interface.join(broken)
        interface.weights = 1.0
        if self._layout.is_system and ksp.getType() == "fgmres":
            interface.weigh(self._rows.of_components(interface.join(broken)))
        x, jump = self._glued.createVecs()
        jump.array[:] = interface.weights * residual
        interface.richardson = self._richardson()
        try:
            with self._settings.active(), explained(self._methods), krylov.loosened(ksp, rtol):
                ksp.solve(jump, x)
        finally:
            self.sweeps += ksp.getIterationNumber()
            interface.richardson = None
            self._check_subdomains()
        if ksp.reason <= 0:
            raise self._failure(f"failed with {reason_name(ksp)} after {ksp.its} iterations")
        return interface.join(broken + interface.copied(x.array_r))

    def _methods(self) -> str:
        return f"-{self._settings.prefix}ksp_type {self.solver.getType()}"

    def _failure(self, what: str) -> ConvergenceError:
        default = "" if self.solver.getType() == "fgmres" else "the default fgmres, "
        return ConvergenceError(
            f"the interface iteration ({self.solver.getType()}) {what}. Check the problem for a "
            f"missing condition or coefficient, or use {default}other subdomains or LinearProblem."
        )

    def _richardson(self) -> Richardson | None:
        is_chosen = self._settings.is_chosen
        if self.solver.getType() != "richardson" or is_chosen("ksp_richardson_self_scale"):
            return None
        return Richardson(self._comm, not is_chosen("ksp_richardson_scale"))

    def _check_subdomains(self) -> None:
        state, self._state = self._state, None  # After a failure, the next solve starts afresh.
        self._interface.check()
        self._state = state
