"""What `LinearProblem` and `JacobiProblem` share: the forms, their assembly, and the last checks.

The matrix that is assembled may be *reduced* by static condensation or hybridisation; see
`condensation.reduction`. If it has a null space, the solver gets a regular matrix that is *pinned*
at some dofs; see `null_space.deflation`. Arrays hold owned dofs, unless they are called local.
"""

import abc
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import ufl

from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assembly.arguments import BilinearForms, Kind, LinearForms, of_rank
from vem_petsc.fem.assembly.changes import ChangeTracker, Source
from vem_petsc.fem.assembly.loads import add_load
from vem_petsc.fem.assembly.operators import Operator, lift, vector_sink
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC, checked_bcs, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.backward_error import RowSizes
from vem_petsc.fem.petsc.checks.conditioning import Conditioning, place
from vem_petsc.fem.petsc.checks.inf_sup import check_pressures
from vem_petsc.fem.petsc.checks.resonance import warn_of_resonance
from vem_petsc.fem.petsc.checks.stability import check_stability
from vem_petsc.fem.petsc.condensation.hybridization import Hybridization
from vem_petsc.fem.petsc.condensation.moments import Condensation
from vem_petsc.fem.petsc.condensation.reduction import Reduction
from vem_petsc.fem.petsc.condensation.suitability import suits_condensation
from vem_petsc.fem.petsc.linear.iterative_refinement import refine
from vem_petsc.fem.petsc.linear.transposed import solve_afresh
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.source import NullSpaceSource
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.problems.adjoint import Adjoint, Differentiable, SignedForm, SolveRecord
from vem_petsc.fem.petsc.problems.block_system import BlockSystem, NullVector, Unknowns
from vem_petsc.fem.spaces.space import check_whole, same_dofs
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import action
from vem_petsc.integration.loop import assemble
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among

# A solver that allows a larger backward error than this has been loosened by the user.
_LOOSEST_DEFAULT = 1.01e-9


class Problem(Differentiable):
    """A linear problem a(u, v) = L(v). Its subclasses provide the matrix and the solver.

    Attributes:
        a: The compiled bilinear form.
        L: The compiled linear form.
        bcs: The Dirichlet conditions.
        u: The solution; for lists of forms, a list.
        b: The right-hand side, as of the last solve.
    """

    _options: ProblemOptions

    def __init__(
        self,
        a: BilinearForms,
        L: LinearForms,
        bcs: Iterable[DirichletBC] | None,
        u: Unknowns | None,
        null_space: Sequence[NullVector] | None,
        kind: Kind = None,
        may_reduce: bool = True,
        P: BilinearForms | None = None,
    ) -> None:
        self._block_system = blocks = BlockSystem([a, L, P], u, kind)
        self.a = of_rank(blocks.form(a), 2)
        test_space, V = self.a.function_spaces
        check_whole(V)
        load = of_rank(_compiled_load(blocks.form(L), self.a), 1)
        self.u, self._u = blocks.unknown(u, V)
        spaces = test_space, load.function_spaces[0], self._u.function_space
        if not all(same_dofs(V, W) for W in spaces):
            raise FormError("the test functions, the trial function and u must share one space.")
        self.L = load.following(self.a.integrals)
        blocks.label(self.a, self.L)
        self.bcs = checked_bcs(V, blocks.conditions(bcs))

        self._V = V
        self._comm = V.mesh.comm
        self._couplings = Couplings.of([self.a])
        check_pressures(V, self._couplings)
        check_stability([self.a])
        self._load = Vector(V.layout)
        self.b = self._load.petsc_vec

        self._reduction = Reduction(V, self.a.needs_halo)
        if may_reduce and suits_condensation(self.a):
            self._reduction = Condensation(V)
        elif may_reduce and Hybridization.suits(self.a):
            self._reduction = Hybridization(self.a)
        self._null_source = NullSpaceSource([self.a], blocks.null_space(null_space))

        # These describe the matrix as it was last assembled.
        self._matrix_tracker = ChangeTracker(self._comm)
        self._properties = OperatorProperties(self.a)
        self._is_fixed = constrained(V, self.bcs)
        self._null_space: NullSpace | None = None
        self._is_regular = False  # Whether the matrix is known not to be singular.

        self._previous_solution: Function | None = None
        self._is_solved = False
        self._has_warned = False

    @property
    def x(self) -> PETSc.Vec:
        """The vector of the solution."""
        return self._u.x.petsc_vec

    def solve(self) -> Unknowns:
        """Assemble with the present values of the coefficients, solve, and return `u`.

        The matrix and its preconditioner are made again only if their own data have changed.

        Raises:
            ConvergenceError: If the solver fails.
        """
        self._last_solve = None
        self._block_system.collect()
        self.assemble()
        free_garbage(self._comm)

        # The Dirichlet values are on another scale than the equations, and must stay out of norms.
        b = np.where(self._is_free, self.b.array_r, 0.0)
        with stage("Solve"):
            solve_pinned = functools.partial(self._solve_pinned, guess=self._initial_guess())
            u, means = self._solve(b, solve_pinned)
            self._assign(self._u, u)
            if self._tolerance() <= _LOOSEST_DEFAULT:
                self._check_conditioning(u, b)
        if self._null_space is not None:
            self._null_space.warn_of_means(means, b, functools.partial(place, self._V))

        self._block_system.distribute()
        self._is_solved = True
        self._last_solve = SolveRecord(self.u, [self.a, self.L], self.bcs)
        return self.u

    def assemble(self) -> None:
        """Assemble `b`, and in the same pass `A` if its data have changed. `solve` calls this."""
        load = self._load.array
        load[:] = 0
        bcs = checked_bcs(self._V, self.bcs)  # The user may have changed the list.
        self._is_fixed = constrained(self._V, bcs)

        if self._matrix_tracker.is_current(self._is_fixed):
            add_load(self.L, load)
            self._adopt_user_changes()
        else:
            with self._matrix_tracker.updating(self._matrix_inputs(), self._is_fixed):
                self._rebuild(load)

        if bcs:
            lift(load, self.a, bcs, None, 1.0)
        self.b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        set_bc(self.b, self.bcs)

    @property
    def _is_free(self) -> Array:
        """Whether each owned dof is without a Dirichlet condition."""
        return ~self._is_fixed[: self._V.layout.size_local]

    def _start_from(self, u: Function) -> None:
        """Let the next solve start from a solution on another mesh."""
        self._previous_solution = u

    def _initial_guess(self) -> Array | None:
        """The guess that `_start_from` has given. It serves one solve only."""
        previous = self._previous_solution
        self._previous_solution = None
        if previous is None or not self._takes_guess():
            return None

        values = self._reduction.interpolated(previous)
        num_eliminated = len(self._is_free) - len(values)
        guess = np.pad(values, (0, num_eliminated)) * self._is_free
        if self._null_space is not None:
            guess -= self._null_space.levels(guess, at_pins=True)
        return guess

    def _rebuild(self, load: Array) -> None:
        """Assemble the matrix and a local load, and give the matrix to the solver."""
        self._fill(load)
        if not self._reduction.is_sound():
            load[:] = 0
            self._drop_reduction()
            self._fill(load)
        if not self._has_warned:
            self._has_warned = self._properties.warn_of_oscillations(self._comm)
        self._update_solver()

    def _fill(self, load: Array) -> None:
        """Assemble the reduced matrix and a local load, in one pass over the cells."""
        reduced_sink = self._matrix_sink(self._reduction.kept(self._is_fixed))
        sink = self._reduction.sink(reduced_sink, self._is_fixed)
        self._properties = properties = OperatorProperties(self.a)
        try:
            assemble([(self.a, properties.observing(sink)), (self.L, vector_sink(load, self._V))])
            self._reduction.complete(reduced_sink)
        finally:
            reduced_sink.finish(1.0)

        properties.agree()
        self._is_regular = properties.is_definite and self._null_source.stated is None

    def _solve(self, b: Array, solve_pinned: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Solve, and return the solution u and the multipliers λ of `null_space.deflation`.

        The solution is orthogonal in L² to each null vector. The multipliers are the means that
        were removed from the load.

        With a null space, iterative refinement improves u and λ together, until they solve the
        original, unpinned system.
        """
        null_space = self._null_space
        if null_space is None:
            return solve_pinned(b), np.zeros(1)
        u, first_means = null_space.solve(b, solve_pinned, self._apply_inverse)

        def split(joined: Array) -> tuple[Array, Array]:
            return joined[: len(b)], joined[len(b) :].reshape(first_means.shape)

        def measure(joined: Array) -> tuple[Array, float]:
            values, means = split(joined)
            pinned_residual = self._pinned_residual(values, b - null_space.load(means))
            residual = pinned_residual + null_space.shift * values
            return residual, self._row_sizes().backward_error(residual, values, b)

        def correction(residual: Array) -> Array:
            return np.append(*null_space.solve(residual, self._apply_inverse, self._apply_inverse))

        joined = np.append(u, first_means)
        tolerance = self._tolerance()
        error = refine(joined, measure, correction, tolerance)
        if error > tolerance:
            raise ConvergenceError(
                f"the solution of zero means has a true residual of {error:.2g}. Check the problem "
                "for a missing condition or coefficient, or give its null_space."
            )
        return split(joined)

    def _assign(self, function: Function, values: Array) -> None:
        """Give a function some values at the free dofs, and the Dirichlet values at the others."""
        function.x.petsc_vec.array[:] = values
        set_bc(function.x.petsc_vec, self.bcs)
        function.x.scatter_forward()

    def _check_conditioning(self, u: Array, b: Array) -> None:
        """Win back the digits that an ill-conditioned matrix has lost, or warn of the loss."""

        def solve(load: Array) -> Array:
            solution, _ = self._solve(load * self._is_free, self._apply_inverse)
            return solution

        def correction(values: Array) -> Array:
            return solve(self._form_residual(values))

        conditioning = Conditioning(
            self._V,
            self._row_sizes(),
            self._is_free,
            self._apply_inverse,
            self._is_regular,
            self._null_space,
        )
        if conditioning.improve(u, b, correction):
            self._assign(self._u, u)
        else:
            self._is_regular = True  # Further loads need no second look at this matrix.
        if self._properties.may_resonate:
            warn_of_resonance(self.a, self._properties, self.x.array_r, solve)

    def _form_residual(self, values: Array) -> Array:
        """The residual L(v) - a(w, v) of some dofs w, assembled from the forms.

        `add_load` is not used, because its stored matrices would have the same rounding errors
        that iterative refinement is meant to remove.
        """
        V = self._V
        w, a_of_w = self._action
        self._assign(w, values)
        product, load = np.zeros((2, len(V.layout)))
        assemble([(a_of_w, vector_sink(product, V)), (self.L, vector_sink(load, V))])
        return combine(V.layout, load - product, np.add)[: len(values)]

    @functools.cached_property
    def _action(self) -> tuple[Function, Form]:
        """A function w, and the linear form a(w, v)."""
        w = Function(self._V)
        return w, action(self.a, w)

    def _adjoint(self, solve: SolveRecord) -> Adjoint:
        for source in (*self.a.inputs, *self.L.inputs):
            if is_among(source, solve.unknowns):
                raise FormError(
                    f"a or L reads {source}, whose values the solution has overwritten; give the "
                    "problem another function as u."
                )
        return Adjoint(
            blocks=self._block_system,
            u=self._u,
            residual=[SignedForm(1.0, action(self.a, self._u)), SignedForm(-1.0, self.L)],
            is_free=self._is_free,
            solve_transposed=self._solve_transposed,
            null_space=self._null_source.stated or (),
        )

    def _matrix_inputs(self) -> Sequence[Source]:
        """The functions and constants that the matrices depend on."""
        return self.a.inputs

    def _solve_transposed(self, b: Array) -> Array:
        """Solve with the transposed matrix. The solution is orthogonal in L² to the null space."""
        operator = Operator(self.a)
        layout = RowLayout.of(self._V, self._V.mesh, self._V.maps, self._couplings)
        options = self._options.inner("adjoint_")
        return solve_afresh(operator, layout, self._is_free, self._null_space, options, b)

    def _adopt_user_changes(self) -> None:
        """Take in what the user has done to the matrix or the solver since the last assembly."""

    @abc.abstractmethod
    def _drop_reduction(self) -> None:
        """Go on with the matrix of all the dofs."""

    @abc.abstractmethod
    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        """Zero the reduced matrix, and return the sink that fills it."""

    @abc.abstractmethod
    def _update_solver(self) -> None:
        """Find the null space of the new matrix, and give the pinned matrix to the solver."""

    @abc.abstractmethod
    def _takes_guess(self) -> bool:
        """Whether the solver would gain from an initial guess."""

    @abc.abstractmethod
    def _tolerance(self) -> float:
        """The backward error that the user's options allow."""

    @abc.abstractmethod
    def _row_sizes(self) -> RowSizes:
        """The sizes of the rows of all the dofs."""

    @abc.abstractmethod
    def _pinned_residual(self, u: Array, b: Array) -> Array:
        """The residual b - A u with the pinned matrix."""

    @abc.abstractmethod
    def _solve_pinned(self, b: Array, guess: Array | None) -> Array:
        """Solve with the pinned matrix, using the solver that the user's monitors report on."""

    @abc.abstractmethod
    def _apply_inverse(self, b: Array, rtol: float | None = None) -> Array:
        """Like `_solve_pinned`, but leaves the iteration counts unchanged. `rtol` may be looser."""


def _compiled_load(L: object, a: Form) -> Form:
    """Compile the linear form L. Functions that `a` reads are treated as coefficients in L too."""
    if isinstance(L, ufl.Form) and L.empty():  # `ufl.rhs` gives this where there is no load.
        L = ufl.ZeroBaseForm((ufl.TestFunction(a.function_spaces[0]),))

    coefficients = [source for source in a.inputs if isinstance(source, DiscreteFunction)]
    if not isinstance(L, Form):
        return Form(L, coefficients=coefficients)
    shares_coefficient = any(is_among(source, coefficients) for source in L.inputs)
    if shares_coefficient and L.ufl_form is not None:
        return Form(L.ufl_form, coefficients=coefficients)
    return L
