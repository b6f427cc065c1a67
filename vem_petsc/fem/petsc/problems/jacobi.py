"""A linear problem, solved by domain decomposition.

The *broken* matrix is block diagonal: each subdomain has its own copy of the dofs on its interface.
Summing the copies gives the *glued* matrix, which is the usual one. The solver needs only its
products; see `jacobi.interface`.
"""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assembly.arguments import BilinearForms, LinearForms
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
from vem_petsc.fem.petsc.problems.block_system import NullVector, Unknowns
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

_RTOL = 1e-11  # The default of -ksp_rtol for the interface iteration.
_LOOSEST_RTOL = 1e-2  # Even the residual of a very good guess is reduced by this factor.
_DEFAULT_OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_max_it": 500,
    "ksp_gmres_restart": 200,
    REORTHOGONALIZATION: "refine_always",
}


class JacobiProblem(Problem):
    """Find u with a(u, v) = L(v) for all v, by an iteration between subdomains.

    Each subdomain has its own matrix and solvers, on its own group of ranks. In one *sweep*, all
    subdomains solve at once, and exchange only data on their interface. The iteration converges to
    the solution of the `LinearProblem` with the same forms.

    Args:
        a: The bilinear form, or a list of rows of forms. All its fields must be continuous.
        L: The linear form, or a list with a form for each row.
        bcs: The Dirichlet conditions.
        subdomains: Cell tags, with one value for each subdomain. By default each chart is one.
        u: The function that takes the solution, or a list of functions. By default it is created.
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default the null space is detected.
        petsc_options: PETSc's options for this problem alone, without the prefix. The options of
            the subdomains' solvers start with `sub_`. The command line overrides them.
        petsc_options_prefix: The prefix of this problem's options on the command line.

    Attributes:
        solver: The KSP of the interface iteration; `-ksp_type richardson` is plain Jacobi.
        sweeps: The number of its iterations in the last solve.
    """

    def __init__(
        self,
        a: BilinearForms,
        L: LinearForms,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        subdomains: MeshTags | None = None,
        u: Unknowns | None = None,
        null_space: Sequence[NullVector] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        super().__init__(a, L, bcs, u, null_space)
        if not self._V.is_plain:
            raise FormError(
                "JacobiProblem cannot share out real unknowns, curves, or fields on several "
                "meshes; use LinearProblem."
            )
        if not all(family.is_continuous for family in self._V.families):
            raise FormError(
                'a discontinuous field, such as ("DG", k), has no interface to iterate on; use '
                "LinearProblem."
            )
        if any(integral.region.measure == "dS" for integral in self.a.integrals):
            raise FormError(
                "JacobiProblem cannot share out dS among subdomains; use LinearProblem."
            )
        self._options = options = ProblemOptions(petsc_options, petsc_options_prefix)
        self._subdomains = cell_subdomains(self._V.mesh, subdomains)
        self._whole_layout = RowLayout.of(self._V, self._V.mesh, self._V.maps, self._couplings)
        self.sweeps = 0

        self.solver = PETSc.KSP().create(self._comm)
        self.solver.pc.setType("python")
        krylov.set_defaults(self.solver, options, _RTOL)
        options.defaults |= _DEFAULT_OPTIONS
        self._create_matrices()
        with options.active(), explained(options.methods):
            self.solver.setFromOptions()
        self.solver.setErrorIfNotConverged(False)  # We raise the error ourselves, on every rank.

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, as of the last solve. The solver needs none, so it is made on request."""
        return self._reduction.whole_matrix(self._broken.ptap(self._decomposition.copies))

    @stage("Subdomain setup")
    def _create_matrices(self) -> None:
        V = self._V
        decomposition = Decomposition(self._reduction.numbering, *self._subdomains)
        self._decomposition = decomposition
        self._broken = renumbered_matrix(V, decomposition.numbering, Couplings.of([self.a]))
        self._broken_layout = RowLayout.of(V, V.mesh, decomposition.numbering.maps, self._couplings)
        self._layout = self._reduction.layout(self._couplings)
        self._interface = Interface(decomposition, self._broken, self._broken_layout, self._options)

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
        decomposition = self._decomposition
        self._is_fixed_copy = decomposition.copy_to_rows(is_fixed)  # For each owned broken row.
        is_fixed_locally = decomposition.copy_to_cells(is_fixed)
        is_fixed_locally[: decomposition.layout.size_local] = self._is_fixed_copy
        return MatrixSink(self._broken, [decomposition.numbering] * 2, [is_fixed_locally] * 2)

    @stage("Subdomain setup")
    def _update_solver(self) -> None:
        properties = self._properties
        self._refuse_multipliers()

        copies = self._decomposition.copies
        broken_sizes = RowSizes.of(self._broken, self._broken_layout).table
        glued_sizes = np.array([times(copies, sizes, transposed=True) for sizes in broken_sizes])
        is_free = self._is_free[: glued_sizes.shape[1]]
        self._glued_rows = RowSizes(self._comm, glued_sizes, self._layout, is_free)
        check_rows(self._V, self._row_sizes().plain, self._is_free)

        self._null_space = self._null_source([properties], self._is_fixed)
        pin = None
        if self._null_space is not None:
            pin = functools.partial(self._null_space.pin, product=self._glued_product)

        areas = self._V.mesh.geometry.cells.polygons.areas()
        strengths = np.abs(properties.diffusion) / areas + np.abs(properties.reaction)
        self._interface.is_rough = self._allows_inexact_sweeps()
        row_factors = None if properties.is_symmetric else self._glued_rows.symmetrizing_factors()
        self._interface.update(self._is_fixed_copy, strengths, pin, row_factors)

    def _refuse_multipliers(self) -> None:
        """Raise `FormError` if a component has free dofs, but only zeros on the diagonal."""
        layout = self._broken_layout
        is_free = ~self._is_fixed_copy
        diagonal = self._broken.getDiagonal().array_r * is_free
        has_zero_diagonal = multipliers(layout, diagonal, self._comm)
        if not layout.is_system:
            return

        is_wholly_fixed = multipliers(layout, is_free, self._comm)
        if (has_zero_diagonal & ~is_wholly_fixed).any():
            raise FormError(
                "JacobiProblem cannot take a multiplier, such as a pressure, that has no term of "
                "its own: its subdomains' problems would be singular. Use LinearProblem."
            )

    def _glued_product(self, u: Array, transposed: bool) -> Array:
        """The glued matrix without pins, or its transpose, times a vector."""
        copies = self._decomposition.copies
        broken_product = times(self._broken, times(copies, u), transposed)
        return times(copies, broken_product, transposed=True)

    def _allows_inexact_sweeps(self) -> bool:
        """Whether sweeps may be inexact. They then vary, which needs a flexible Krylov method."""
        return self.solver.getType() == "fgmres" and not self._interface.is_empty

    def _takes_guess(self) -> bool:
        return True

    def _tolerance(self) -> float:
        return max(krylov.tolerance(self.solver, self._options, False), self._interface.tolerance)

    def _row_sizes(self) -> RowSizes:
        table = self._reduction.row_sizes(self._glued_rows.table)
        return RowSizes(self._comm, table, self._whole_layout, self._is_free)

    def _pinned_residual(self, u: Array, b: Array) -> Array:
        size = self._reduction.size
        residual = self._reduction.load(b) - self._interface.product(u[:size])
        # The equations of the eliminated moments hold by construction.
        return np.pad(residual, (0, len(u) - size))

    def _apply_inverse(self, b: Array, rtol: float | None = None) -> Array:
        sweeps = self.sweeps
        iterations = self.solver.its
        try:
            with krylov.loosened(self.solver, rtol):
                return self._solve_pinned(b, None)
        finally:
            self.sweeps = sweeps
            self.solver.its = iterations

    @stage("Interface iteration")
    def _solve_pinned(self, b: Array, guess: Array | None) -> Array:
        """Run the interface iteration, and then iterative refinement on the glued system."""
        load = self._reduction.load(b)
        interface = self._interface

        def measure(u: Array) -> tuple[Array, float]:
            residual = load - interface.product(u)
            return residual, self._glued_rows.backward_error(residual, u, load)

        self.sweeps = 0
        interface.is_rough = self._allows_inexact_sweeps()
        u = self._iterate(load, None if guess is None else guess[: len(load)])

        # Inexact sweeps stop by the unscaled residual, which may hide the residual in a region of
        # small coefficients.
        interface.is_rough = False
        tolerance = self._tolerance()
        error = refine(u, measure, self._iterate, tolerance)
        if error > tolerance:
            raise self._convergence_error(f"stopped with a true residual of {error:.2g}")
        return self._reduction.solution(u, b)

    def _iterate(self, b: Array, guess: Array | None = None) -> Array:
        """Solve the glued system once: a first solve in each subdomain, and then the sweeps."""
        interface = self._interface
        ksp = self.solver
        broken_u, residual = interface.start(b, guess)
        self._check_subdomains()

        rtol = None
        if guess is not None and not self._options.chosen("ksp_"):
            # Measure the tolerance against the load, so that a good guess saves iterations.
            load_norm, residual_norm = norms(self._comm, b, residual)
            rtol = min(_RTOL * load_norm / (residual_norm or 1), _LOOSEST_RTOL)
        if interface.is_empty:
            return interface.join(broken_u)

        interface.weights = 1.0
        if self._layout.is_system and ksp.getType() == "fgmres":
            interface.weigh(self._glued_rows.largest_weighted_sizes(interface.join(broken_u)))
        correction, right_side = self._glued.createVecs()
        right_side.array[:] = interface.weights * residual

        interface.richardson = self._richardson()
        try:
            with self._options.active(), explained(self._describe), krylov.loosened(ksp, rtol):
                ksp.solve(right_side, correction)
        finally:
            self.sweeps += ksp.getIterationNumber()
            interface.richardson = None
            self._check_subdomains()
        if ksp.reason <= 0:
            failure = f"failed with {reason_name(ksp)} after {ksp.its} iterations"
            raise self._convergence_error(failure)
        return interface.join(broken_u + interface.copied(correction.array_r))

    def _richardson(self) -> Richardson | None:
        """A fresh state for plain Jacobi, or None if PETSc's method needs no help."""
        if self.solver.getType() != "richardson":
            return None
        if self._options.is_chosen("ksp_richardson_self_scale"):
            return None
        chooses_steps = not self._options.is_chosen("ksp_richardson_scale")
        return Richardson(self._comm, chooses_steps)

    def _check_subdomains(self) -> None:
        """Raise the error of a subdomain's solver, if any. The next solve then starts afresh."""
        try:
            self._interface.check()
        except BaseException:
            self._matrix_tracker.invalidate()
            raise

    def _describe(self) -> str:
        """The method of the interface iteration, spelled as an option."""
        return f"-{self._options.prefix}ksp_type {self.solver.getType()}"

    def _convergence_error(self, failure: str) -> ConvergenceError:
        method = self.solver.getType()
        alternatives = "other subdomains or LinearProblem"
        if method != "fgmres":
            alternatives = f"the default fgmres, {alternatives}"
        return ConvergenceError(
            f"the interface iteration ({method}) {failure}. Check the problem for a missing "
            f"condition or coefficient, or use {alternatives}."
        )
