"""What the two kinds of linear problem share: the forms, their assembly, and the zero mean."""

import abc
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl

from vem_petsc.arrays import Array
from vem_petsc.errors import FormError
from vem_petsc.fem.assemble import of_rank
from vem_petsc.fem.bcs import DirichletBC, checked_bcs, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.assemble import set_bc
from vem_petsc.fem.petsc.assembly.condensation import Condensation, Reduction
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.assembly.hybridization import Hybridization
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.loads import add_load
from vem_petsc.fem.petsc.assembly.operators import lift, vector_sink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.snapshot import Snapshot
from vem_petsc.fem.petsc.linear import conditioning as rounding
from vem_petsc.fem.petsc.linear.backward_error import RowSizes
from vem_petsc.fem.petsc.linear.inf_sup import check_pressures
from vem_petsc.fem.petsc.linear.solver import Solver
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.search import find_modes
from vem_petsc.fem.petsc.problems.statement import Statement
from vem_petsc.fem.space import check_whole, same_dofs
from vem_petsc.fem.vector import Vector
from vem_petsc.forms.form import Form
from vem_petsc.forms.sweep import sweep
from vem_petsc.forms.tensors import Tensors
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc, stage


class Problem(abc.ABC):
    """a(u, v) = L(v) for all v.

    Attributes:
        a: The bilinear form.
        L: The linear form.
        bcs: The Dirichlet conditions.
        u: The solution; for lists of forms, a list.
        b: The right-hand side, as of the last solve.
    """

    _needs_strengths = _is_solved = False
    _previous_solution: Function | None = None
    _properties_class = OperatorProperties
    _solver: Solver

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Iterable[DirichletBC] | None,
        u: Any,
        kind: Any = None,
        may_condense: bool = True,
    ) -> None:
        self._statement = statement = Statement(a, u, kind)
        self.a = of_rank(statement.form(a), 2)
        test, V = self.a.function_spaces
        check_whole(V)
        L = statement.form(L)
        if isinstance(L, ufl.Form) and L.empty():  # As from ufl.rhs, where there is no load.
            L = ufl.ZeroBaseForm((ufl.TestFunction(test),))
        self.L = of_rank(L, 1)
        self.u, self._u = statement.unknown(u, V)
        if not all(
            same_dofs(V, W) for W in (test, self.L.function_spaces[0], self._u.function_space)
        ):
            raise FormError("the test functions, the trial function and u must share one space.")
        self.L = self.L.following(self.a.integrals)
        statement.label(self.a, self.L)
        self.bcs = checked_bcs(V, statement.conditions(bcs))
        self._V, self._comm = V, V.mesh.comm
        self._load = Vector(V.layout)
        self.b = self._load.petsc_vec
        self._state: Snapshot | None = None
        self._null_space: NullSpace | None = None
        self._has_warned = False
        check_pressures(V, Couplings.of([self.a]))
        self._unknowns: Reduction
        if may_condense and Condensation.suits(self.a):
            self._unknowns = Condensation(V)
        elif may_condense and Hybridization.suits(self.a):
            self._unknowns = Hybridization(self.a)
        else:
            self._unknowns = Reduction(V, self.a.needs_halo)

    @property
    def x(self) -> PETSc.Vec:
        """The solution's vector."""
        return self._u.x.petsc_vec

    def solve(self) -> Any:
        """Assemble with the coefficients' present values, solve, and return `u`.

        Raises:
            ConvergenceError: If a solver fails.
        """
        self._statement.collect()
        self.assemble()
        free_garbage(self._comm)
        # Boundary values are on another scale than the equations, so they stay out of the norm.
        is_free = self._free_dofs()
        b = np.where(is_free, self.b.array_r, 0.0)
        with stage("Solve"):
            u, means = self._solve_with_means(b, self._guess(is_free))
            if self._is_tight():
                self._refine(u, b, is_free)
        if self._null_space is not None:
            self._null_space.warn_of_means(means, b)
        self._assign(self._u, u)
        self._statement.distribute()
        self._is_solved = True
        return self.u

    def assemble(self) -> None:
        """Fill `b`, and in the same pass `A` if anything in it has changed. `solve` calls this."""
        load, is_fixed = self._load.array, constrained(self._V, self.bcs)
        load[:] = 0
        if self._state and self._state.is_current(is_fixed):
            add_load(self.L, load)
        else:
            self._state = None
            properties = self._fill(load, is_fixed)
            if not self._unknowns.is_sound():
                load[:], self._unknowns = 0, Reduction(self._V)
                self._create_matrices()
                properties = self._fill(load, is_fixed)
            is_symmetric = self._unknowns.is_symmetric(properties.is_symmetric)
            self._is_symmetric = bool(reduce(self._comm, is_symmetric, MPI.LAND))
            self._has_warned = self._has_warned or properties.warn_of_oscillations(self._comm)
            modes = find_modes(self.a, properties, is_fixed, self._matrix)
            self._null_space = NullSpace.of(modes, self._V.layout)
            self._prepare(self._unknowns.kept(is_fixed), properties)
            self._state = Snapshot(self._comm, self._inputs(), is_fixed)
        if self.bcs:
            lift(load, self.a, self.bcs, None, 1.0)
        self.b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        set_bc(self.b, self.bcs)

    def _free_dofs(self) -> Array:
        """Whether each owned dof is without a Dirichlet condition."""
        return ~constrained(self._V, self.bcs)[: self.b.local_size]

    def _start_from(self, u: Function) -> None:
        """Let the next solve start from a solution on another mesh."""
        self._previous_solution = u

    def _guess(self, is_free: Array) -> Array | None:
        """The initial guess from `_start_from`, for one solve only. A direct solver gets none."""
        last, self._previous_solution = self._previous_solution, None
        if last is None or self._solver.is_factored():
            return None
        values = self._unknowns.interpolated(last)
        return np.pad(values, (0, len(is_free) - len(values))) * is_free

    def _fill(self, load: Array, is_fixed: Array) -> OperatorProperties:
        """Assemble the matrix of the unknowns and the load."""
        matrix = self._matrix_sink(self._unknowns.kept(is_fixed))
        sink = self._unknowns.sink(matrix, is_fixed)
        properties = self._properties_class(self.a, self._needs_strengths)

        def add(tensors: Tensors) -> None:
            properties(tensors)
            sink(tensors)

        try:
            sweep([(self.a, add), (self.L, vector_sink(load, self._V))])
            self._unknowns.complete(matrix)
        finally:
            matrix.finish(1.0)
        return properties

    def _solve(self, b: Array, guess: Array | None = None) -> Array:
        """Solve with the pinned matrix. The arrays hold owned dofs."""
        unknowns = self._unknowns
        start = None if guess is None else guess[: unknowns.size]
        return unknowns.solution(self._solve_for_unknowns(unknowns.load(b), start), b)

    def _solve_with_means(self, b: Array, guess: Array | None = None) -> tuple[Array, Array]:
        if self._null_space is not None:
            return self._null_space.solve(b, self._solve, guess)
        return self._solve(b, guess), np.zeros(1)

    def _assign(self, function: Function, values: Array) -> None:
        function.x.petsc_vec.array[:] = values
        set_bc(function.x.petsc_vec, self.bcs)
        function.x.scatter_forward()

    def _refine(self, u: Array, b: Array, is_free: Array) -> None:
        """Win back the digits that an ill-conditioned matrix has lost."""

        def correction(values: Array) -> Array:
            trial, forms = self._action
            self._assign(trial, values)
            action, load = vectors = np.zeros((2, len(self._V.layout)))
            # Not by `add_load`, whose matrices would have the very rounding that is to be undone.
            sweep([(f, vector_sink(v, self._V)) for f, v in zip(forms, vectors, strict=True)])
            residual = combine(self._V.layout, load - action, np.add)[: len(values)]
            return self._solve_with_means(residual * is_free)[0]

        with self._solver.keeping_counts():
            sizes = self._row_sizes().followed_by(self._unknowns.row_sizes())
            rounding.refine(sizes, u, b, is_free, self._solve, correction)

    @functools.cached_property
    def _action(self) -> tuple[Function, list[Form]]:
        """A function w, and the forms a(w, v) and L(v)."""
        trial = Function(self._V)
        action = Form(ufl.action(self.a.ufl_form, trial), [trial])
        return trial, [action.following(self.a.integrals), self.L]

    def _inputs(self) -> list[Any]:
        """The functions and constants that the matrices depend on."""
        return self.a.inputs

    def _is_tight(self) -> bool:
        """Whether the user has left the solvers as accurate as we make them."""
        return self._solver.is_tight

    @abc.abstractmethod
    def _matrix(self) -> PETSc.Mat:
        """The matrix of all the dofs, without pins, for products."""

    # The methods below work on the system of `_unknowns`, which may lack eliminated dofs.

    @abc.abstractmethod
    def _create_matrices(self) -> None:
        """Allocate the matrices again, after `_unknowns` has changed."""

    @abc.abstractmethod
    def _row_sizes(self) -> RowSizes:
        """The sizes of the matrix's rows."""

    @abc.abstractmethod
    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        """Zero the matrix, and return what fills it."""

    @abc.abstractmethod
    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> None:
        """Give the new matrix to the solvers, pinned if it has a null space."""

    @abc.abstractmethod
    def _solve_for_unknowns(self, b: Array, guess: Array | None) -> Array:
        """Solve with the pinned matrix."""
