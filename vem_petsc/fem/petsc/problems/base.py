"""What the two kinds of linear problem share: the forms, their assembly, and the last checks."""

import abc
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl

from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assembly.functionals import of_rank
from vem_petsc.fem.assembly.loads import add_load
from vem_petsc.fem.assembly.operators import Operator, lift, vector_sink
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.assembly.snapshot import Snapshot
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
from vem_petsc.fem.petsc.linear.iterative_refinement import refine
from vem_petsc.fem.petsc.linear.transposed import solve_afresh
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.source import NullSpaceSource
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.problems.adjoint import Adjoint, Control, Solved
from vem_petsc.fem.petsc.problems.block_system import BlockSystem
from vem_petsc.fem.spaces.space import check_whole, same_dofs
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import action
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

_TIGHT = 1.01e-9  # A solver that may leave a larger backward error has been loosened by the user.


class Problem(abc.ABC):
    """a(u, v) = L(v) for all v.

    Attributes:
        a: The bilinear form.
        L: The linear form.
        bcs: The Dirichlet conditions.
        u: The solution; for lists of forms, a list.
        b: The right-hand side, as of the last solve.
    """

    _settings: ProblemOptions

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Iterable[DirichletBC] | None,
        u: Any,
        null_space: Sequence[object] | None,
        kind: Any = None,
        may_reduce: bool = True,
    ) -> None:
        self._statement = statement = BlockSystem(a, u, kind)
        self.a = of_rank(statement.form(a), 2)
        test, V = self.a.function_spaces
        check_whole(V)
        L = statement.form(L)
        if isinstance(L, ufl.Form) and L.empty():  # As from ufl.rhs, where there is no load.
            L = ufl.ZeroBaseForm((ufl.TestFunction(test),))
        self.L = of_rank(_load_of(L, self.a), 1)
        self.u, self._u = statement.unknown(u, V)
        spaces = test, self.L.function_spaces[0], self._u.function_space
        if not all(same_dofs(V, W) for W in spaces):
            raise FormError("the test functions, the trial function and u must share one space.")
        self.L = self.L.following(self.a.integrals)
        statement.label(self.a, self.L)
        self.bcs = checked_bcs(V, statement.conditions(bcs))
        self._V = V
        self._comm = V.mesh.comm
        self._couplings = Couplings.of([self.a])
        check_pressures(V, self._couplings)
        check_stability([self.a])
        self._load = Vector(V.layout)
        self.b = self._load.petsc_vec

        self._reduction = Reduction(V, self.a.needs_halo)
        if may_reduce and Condensation.suits(self.a):
            self._reduction = Condensation(V)
        elif may_reduce and Hybridization.suits(self.a):
            self._reduction = Hybridization(self.a)
        self._null_source = NullSpaceSource([self.a], statement.spanning(null_space))
        self._null_space: NullSpace | None = None
        self._state: Snapshot | None = None
        self._properties = OperatorProperties(self.a)
        self._is_fixed = constrained(V, self.bcs)
        self._previous_solution: Function | None = None
        self._solved: Solved | None = None
        self._is_solved = self._is_regular = self._has_warned = False

    @property
    def x(self) -> PETSc.Vec:
        """The solution's vector."""
        return self._u.x.petsc_vec

    def solve(self) -> Any:
        """Assemble with the coefficients' present values, solve, and return `u`.

        Raises:
            ConvergenceError: If a solver fails.
        """
        self._solved = None
        self._statement.collect()
        self.assemble()
        free_garbage(self._comm)
        # Boundary values are on another scale than the equations, so they stay out of the norm.
        b = np.where(self._is_free, self.b.array_r, 0.0)
        with stage("Solve"):
            u, means = self._solve(b, functools.partial(self._solve_pinned, guess=self._guess()))
            self._assign(self._u, u)
            if self._tolerance() <= _TIGHT:
                self._check_conditioning(u, b)
        if self._null_space is not None:
            self._null_space.warn_of_means(means, b, functools.partial(place, self._V))
        self._statement.distribute()
        self._is_solved = True
        self._solved = Solved(self.u, [self.a, self.L], self.bcs)
        return self.u

    def gradient(self, J: ufl.Form | Form, m: Control | Sequence[Control]) -> Any:
        """The derivatives of a functional of the last solution by the dofs of a control.

        They are exact, and cost one solve with the transposed matrix.

        Args:
            J: The functional. It may hold m as well as u.
            m: A `Function` or a `Constant` in the forms, the Dirichlet values or J; or a list.

        Returns:
            A function of m's space, or for a `Constant` an array of its shape; or a list of those.

        Raises:
            FormError: If the problem has not been solved with the present values of its data.
        """
        solved = Solved.checked(self._solved)
        for each in (*self.a.inputs, *self.L.inputs):
            if any(each is u for u in solved.unknowns):
                raise FormError(
                    f"a or L reads {each}, whose values the solution has overwritten; give the "
                    "problem another function as u."
                )
        terms = [(1.0, action(self.a, self._u)), (-1.0, self.L)]
        adjoint = Adjoint(self._statement, self._u, terms, self._is_free, self._solve_transposed)
        return adjoint.gradient(J, m, solved, self._null_source.stated or ())

    def assemble(self) -> None:
        """Fill `b`, and in the same pass `A` if anything in it has changed. `solve` calls this."""
        load = self._load.array
        load[:] = 0
        bcs = checked_bcs(self._V, self.bcs)  # The user may have changed the list.
        self._is_fixed = constrained(self._V, bcs)
        if self._state and self._state.is_current(self._is_fixed):
            add_load(self.L, load)
            self._follow_user()
        else:
            self._state = None
            self._fill(load)
            if not self._reduction.is_sound():
                load[:] = 0
                self._drop_reduction()
                self._fill(load)
            self._has_warned = self._has_warned or self._properties.warn_of_oscillations(self._comm)
            self._prepare()
            self._state = Snapshot(self._comm, self._inputs(), self._is_fixed)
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

    def _guess(self) -> Array | None:
        """The initial guess from `_start_from`, for one solve only."""
        last = self._previous_solution
        self._previous_solution = None
        if last is None or not self._takes_guess():
            return None
        values = self._reduction.interpolated(last)
        guess = np.pad(values, (0, len(self._is_free) - len(values))) * self._is_free
        if self._null_space is not None:
            guess -= self._null_space.levels(guess, at_pins=True)
        return guess

    def _fill(self, load: Array) -> None:
        """Assemble the reduced matrix and the load."""
        matrix = self._matrix_sink(self._reduction.kept(self._is_fixed))
        sink = self._reduction.sink(matrix, self._is_fixed)
        self._properties = properties = OperatorProperties(self.a)

        def add(tensors: Tensors) -> None:
            properties(tensors)
            sink(tensors)

        try:
            assemble([(self.a, add), (self.L, vector_sink(load, self._V))])
            self._reduction.complete(matrix)
        finally:
            matrix.finish(1.0)
        properties.agree()
        self._is_regular = properties.is_definite and self._null_source.stated is None

    def _solve(self, b: Array, solve_pinned: Any) -> tuple[Array, Array]:
        """The solution and the means taken from its load, checked on the user's own matrix."""
        null_space = self._null_space
        if null_space is None:
            return solve_pinned(b), np.zeros(1)
        u, means = null_space.solve(b, solve_pinned, self._apply_inverse)

        def measure(both: Array) -> tuple[Array, float]:
            values = both[: len(b)]
            taken = both[len(b) :].reshape(means.shape)
            residual = (
                self._residual(values, b - null_space.load(taken)) + null_space.shift * values
            )
            return residual, self._row_sizes().backward_error(residual, values, b)

        def solve(residual: Array) -> Array:
            return np.append(*null_space.solve(residual, self._apply_inverse, self._apply_inverse))

        both = np.append(u, means)
        tolerance = self._tolerance()
        if (error := refine(both, measure, solve, tolerance)) > tolerance:
            raise ConvergenceError(
                f"the solution of zero means has a true residual of {error:.2g}. Check the problem "
                "for a missing condition or coefficient, or give its null_space."
            )
        return both[: len(b)], both[len(b) :].reshape(means.shape)

    def _assign(self, function: Function, values: Array) -> None:
        function.x.petsc_vec.array[:] = values
        set_bc(function.x.petsc_vec, self.bcs)
        function.x.scatter_forward()

    def _check_conditioning(self, u: Array, b: Array) -> None:
        """Win back the digits that an ill-conditioned matrix has lost, or say they are gone."""

        def solve(load: Array) -> Array:
            return self._solve(load * self._is_free, self._apply_inverse)[0]

        def correction(values: Array) -> Array:
            trial, forms = self._action
            self._assign(trial, values)
            product, load = vectors = np.zeros((2, len(self._V.layout)))
            # Not by `add_load`, whose matrices would have the very rounding that is to be undone.
            assemble([(f, vector_sink(v, self._V)) for f, v in zip(forms, vectors, strict=True)])
            return solve(combine(self._V.layout, load - product, np.add)[: len(values)])

        rows = self._row_sizes()
        inverse = self._apply_inverse
        conditioning = Conditioning(
            self._V, rows, self._is_free, inverse, self._is_regular, self._null_space
        )
        if conditioning.improve(u, b, correction):
            self._assign(self._u, u)
        else:
            self._is_regular = True  # Further loads need no second look at this matrix.
        if self._properties.may_resonate:
            warn_of_resonance(self.a, self._properties, self.x.array_r, solve)

    @functools.cached_property
    def _action(self) -> tuple[Function, list[Form]]:
        """A function w, and the forms a(w, v) and L(v)."""
        trial = Function(self._V)
        return trial, [action(self.a, trial), self.L]

    def _inputs(self) -> list[DiscreteFunction | Parameter]:
        """The functions and constants that the matrices depend on."""
        return self.a.inputs

    def _solve_transposed(self, b: Array) -> Array:
        """The solution of zero means with the transposed matrix."""
        operator = Operator(self.a)
        layout = RowLayout.of(self._V, self._V.mesh, self._V.maps, self._couplings)
        settings = self._settings.inner("adjoint_")
        return solve_afresh(operator, layout, self._is_free, self._null_space, settings, b)

    def _follow_user(self) -> None:  # noqa: B027
        """Take in what the user has done to the matrix or the solver since the last assembly."""

    @abc.abstractmethod
    def _drop_reduction(self) -> None:
        """Go on with the matrix of all the dofs."""

    @abc.abstractmethod
    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        """Zero the reduced matrix, and return what fills it."""

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Find the null space of the new matrix, and give the pinned matrix to the solvers."""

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
    def _residual(self, u: Array, b: Array) -> Array:
        """The residual with the pinned matrix. All arrays here hold owned dofs."""

    @abc.abstractmethod
    def _solve_pinned(self, b: Array, guess: Array | None) -> Array:
        """Solve with the pinned matrix, by the solver that the user watches."""

    @abc.abstractmethod
    def _apply_inverse(self, b: Array, rtol: float | None = None) -> Array:
        """The same, but without changing that solver's counts, and perhaps less accurately."""


def _load_of(L: object, a: Form) -> Form:
    """The compiled load. A function that the matrix reads is a coefficient here too."""
    coefficients = [each for each in a.inputs if isinstance(each, DiscreteFunction)]
    if not isinstance(L, Form):
        return Form(L, coefficients=coefficients)
    is_shared = any(each is other for each in coefficients for other in L.inputs)
    return _load_of(L.ufl_form, a) if is_shared and L.ufl_form is not None else L
