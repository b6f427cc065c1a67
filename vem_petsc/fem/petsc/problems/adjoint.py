"""The gradient of a functional J(u, m) by the adjoint method, where u solves F(u, m; v) = 0.

The adjoint solution p solves (∂F/∂u)ᵀ p = ∂J/∂u at the free dofs, and vanishes at the fixed dofs.
The gradient is the derivative of the Lagrangian J - F(u, m; p) with respect to the control m. The
Lagrangian's derivative with respect to u then vanishes at the free dofs. At the fixed dofs it gives
the *reactions*, which are the gradient with respect to the Dirichlet values.
"""

import abc
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, overload

import numpy as np
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from vem_petsc.batches.sizes import CELL_SIZES, LENGTH
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import FormLike, of_rank
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.functionals import assemble_scalar
from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.petsc.problems.block_system import BlockSystem, Unknowns
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import action, derivative, derivative_by_entry
from vem_petsc.integration.loop import assemble
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among

Control = Function | Constant
"""A variable with respect to which a functional may be differentiated."""

_Control = TypeVar("_Control", bound=Control)


class SignedForm(NamedTuple):
    """A form with its sign in a sum."""

    sign: float
    form: Form


class _Reactions(NamedTuple):
    """A Dirichlet condition, and the reaction at each of its dofs."""

    bc: DirichletBC
    values: Array


class SolveRecord:
    """The data of a problem, as they were at the end of a solve.

    Attributes:
        unknowns: The user's functions for the solution.
        bcs: The Dirichlet conditions.
        bounds: The functions and constants in the bounds.
        tracker: Tells whether any of these, or any input of the forms, has changed since.
    """

    def __init__(
        self, u: Unknowns, forms: Sequence[Form], bcs: Sequence[DirichletBC], bounds: object = ()
    ) -> None:
        self.unknowns = [u] if isinstance(u, Function) else list(u)
        self.bcs = list(bcs)
        self.bounds = list(_controls_in(bounds))

        boundary_values = [bc.g for bc in bcs]
        inputs = [source for form in forms for source in form.inputs]
        sources = dict.fromkeys([*self.unknowns, *self.bounds, *boundary_values, *inputs])
        self.tracker = ChangeTracker(forms[0].mesh.comm)
        self.tracker.record(sources)


@dataclass(frozen=True)
class Adjoint:
    """The adjoint equation of a solved problem.

    Attributes:
        blocks: How the user has stated the problem.
        u: The solution, on the mixed space of all the blocks.
        residual: F, as a sum of linear forms.
        is_free: Whether each owned dof has an equation.
        solve_transposed: Solves with the transposed Jacobian.
        null_space: The expressions that the user has stated as the null space.
    """

    blocks: BlockSystem
    u: Function
    residual: Sequence[SignedForm]
    is_free: Array
    solve_transposed: Callable[[Array], Array]
    null_space: Sequence[object]

    def gradients(
        self, functional: FormLike, controls: Sequence[object], solve: SolveRecord
    ) -> list[Function | Array]:
        """The gradient of a functional with respect to each of the controls."""
        compiled = of_rank(functional, 0)
        V = self.u.function_space
        comm = V.mesh.comm
        if V.mesh not in (compiled.mesh, compiled.mesh.root):
            raise FormError("the functional must belong to the problem's mesh.")
        J = SignedForm(1.0, compiled.on(V.mesh))
        checked_controls = [self._checked(m, solve) for m in controls]

        dJ_du = self.blocks.joined_array([_by_dofs([J], u) for u in solve.unknowns])
        p = self._adjoint_solution(dJ_du)
        minus_F = [SignedForm(-sign, action(form, p)) for sign, form in self.residual]
        lagrangian = [J, *minus_F]
        inputs = [source for term in lagrangian for source in term.form.inputs]

        gradients: list[Function | Array] = []
        for m in checked_controls:
            whole = _whole(m)
            if isinstance(m, Constant) and m.moves_mesh:
                _check_no_sizes([term.form for term in lagrangian], m)
            is_boundary_value = any(_whole(bc.g) is whole for bc in solve.bcs)
            reactions = []
            if reduce(comm, is_boundary_value, MPI.LOR):
                all_reactions = dJ_du + _by_dofs(minus_F, self.u)
                all_reactions[len(self.is_free) :] = 0  # Only its owner counts a dof.
                reactions = list(_reactions_by_condition(solve.bcs, all_reactions, whole))
            elif not is_among(_on(V.mesh, whole), inputs):
                warn(comm, f"neither J nor the problem reads {m}, so the gradient is zero.")

            if isinstance(m, Constant):
                gradients.append(_by_constant(lagrangian, reactions, m))
            else:
                gradients.append(_by_function(lagrangian, reactions, m))
        return gradients

    def _adjoint_solution(self, dJ_du: Array) -> Function:
        V = self.u.function_space
        p = Function(V)
        with stage("Solve"):
            owned = self.solve_transposed(dJ_du[: len(self.is_free)] * self.is_free)
        p.x.array[:] = with_ghosts(V.layout, owned * self.is_free)
        return p

    def _checked(self, m: object, solve: SolveRecord) -> Control:
        """Return a control, after checking that its gradient would be right."""
        if not isinstance(m, Control):
            raise TypeError(
                f"the control must be a fem.Function or a fem.Constant, not {type(m).__name__}."
            )
        msh = self.u.function_space.mesh
        if isinstance(m, Function) and _on(msh, m).function_space.mesh is not msh:
            raise FormError("the control must belong to the problem's mesh.")

        other_roles = {
            "the solution": solve.unknowns,
            "a bound": solve.bounds,
            "part of the null space": _controls_in(self.null_space),
        }
        for role, members in other_roles.items():
            if is_among(_whole(m), map(_whole, members)):
                raise FormError(f"{m} is {role}, and so cannot be a control.")
        return m


def _check_no_sizes(forms: Sequence[Form], m: Constant) -> None:
    """Refuse a control that moves the mesh, if the forms read sizes, which have no derivatives."""
    integrands = [integrand for form in forms for integrand in form.integrands]
    sources = [source for integrand in integrands for source in integrand.program.inputs]
    moves_this_mesh = is_among(m, forms[0].mesh.geometry.embedding.motion.inputs)
    if moves_this_mesh and any(is_among(size, sources) for size in (*CELL_SIZES, LENGTH)):
        raise FormError(
            f"{m} moves the mesh, and the forms read sizes of cells or edges, which have no "
            "derivative by it; interpolate the sizes into a function."
        )


class Differentiable(abc.ABC):
    """A problem whose solution has gradients. Its `solve` must set `_last_solve`."""

    _last_solve: SolveRecord | None = None

    @overload
    def gradient(self, J: FormLike, m: Function) -> Function: ...

    @overload
    def gradient(self, J: FormLike, m: Constant) -> Array: ...

    @overload
    def gradient(self, J: FormLike, m: Sequence[Control]) -> list[Function | Array]: ...

    def gradient(
        self, J: FormLike, m: Control | Sequence[Control]
    ) -> Function | Array | list[Function | Array]:
        """Differentiate a functional of the last solution with respect to a control's dofs.

        The derivatives are exact. By the adjoint method, they cost one solve with the transposed
        matrix. Where that solve needs a solver of its own, as in a `NonlinearProblem`, its options
        have the further prefix ``adjoint_``. A dof that rests on a bound is taken to stay there.

        Args:
            J: The functional. It may depend on m as well as on u.
            m: A `Function` or a `Constant` in the forms, the Dirichlet values or J; or a list.

        Returns:
            A function of m's space, or for a `Constant` an array of its shape; or a list of those.

        Raises:
            FormError: If the problem has not been solved with the present values of its data.
        """
        solve = self._last_solve
        if solve is None:
            raise FormError("the problem has no solution to differentiate; call its solve() first.")
        if not solve.tracker.is_current():
            raise FormError(
                "the solution or the problem's data have changed since the last solve; call "
                "solve() again before gradient()."
            )

        adjoint = self._adjoint(solve)
        if isinstance(m, list | tuple):
            return adjoint.gradients(J, m, solve)
        (gradient,) = adjoint.gradients(J, [m], solve)
        return gradient

    @abc.abstractmethod
    def _adjoint(self, solve: SolveRecord) -> Adjoint:
        """The adjoint equation at the last solution."""


def _by_function(
    lagrangian: Sequence[SignedForm], reactions: Sequence[_Reactions], m: Function
) -> Function:
    """The gradient with respect to a function, which may be a part of another function."""
    V = m.function_space
    from_conditions = np.zeros(len(V.layout))
    for bc, values in reactions:
        # Fill g with the indices of its own dofs. The condition's values then show which dofs of g
        # it reads.
        dofs_of_g = _condition_values(bc, np.arange(len(from_conditions))).astype(np.int64)
        np.add.at(from_conditions, dofs_of_g, values)

    whole, _ = m.origin
    total = combine(V.layout, from_conditions, np.add) + _by_dofs(lagrangian, whole)
    gradient = Function(V, name=f"dJ_d{m.name}")
    gradient.x.array[V.dofs] = total[V.dofs]
    return gradient


def _by_constant(
    lagrangian: Sequence[SignedForm], reactions: Sequence[_Reactions], m: Constant
) -> Array:
    """The gradient with respect to a constant. It has the constant's shape."""
    local_gradient = np.zeros(m.value.size)
    for entry, unit_vector in enumerate(np.eye(m.value.size)):
        for sign, form in lagrangian:
            local_gradient[entry] += sign * assemble_scalar(derivative_by_entry(form, m, entry))
        for bc, values in reactions:
            local_gradient[entry] += values @ _condition_values(bc, unit_vector)

    comm = lagrangian[0].form.mesh.comm
    return reduce(comm, local_gradient).reshape(m.value.shape)


def _by_dofs(functionals: Sequence[SignedForm], function: Function) -> Array:
    """Differentiate a sum of functionals with respect to the local dofs of a function.

    The result includes the cells of all ranks.
    """
    function = _on(functionals[0].form.mesh, function)
    V = function.function_space
    vectors = np.zeros((len(functionals), len(V.layout)))
    jobs = [
        (derivative(term.form, function, V), vector_sink(vector, V))
        for term, vector in zip(functionals, vectors, strict=True)
    ]
    assemble(jobs)
    signs = np.array([term.sign for term in functionals])
    return combine(V.layout, signs @ vectors, np.add)


def _reactions_by_condition(
    bcs: Sequence[DirichletBC], reactions: Array, m: Control
) -> Iterator[_Reactions]:
    """The reactions of each condition that reads m. Where conditions overlap, the last one wins."""
    unclaimed = reactions.copy()
    for bc in reversed(bcs):
        dofs, _ = bc.dof_indices()
        if _whole(bc.g) is m:
            yield _Reactions(bc, unclaimed[dofs])
        unclaimed[dofs] = 0


def _condition_values(bc: DirichletBC, data: Array) -> Array:
    """The values that a condition would give its dofs, if its function or constant held `data`."""
    V = bc.function_space
    varied = copy.copy(bc)
    if isinstance(bc.g, Function):
        varied.g = Function(bc.g.function_space)
        varied.g.x.array[:] = data
    else:
        varied.g = Constant(V.mesh, data.reshape(bc.g.value.shape))

    values = np.zeros(len(V.layout))
    varied.set(values)
    dofs, _ = bc.dof_indices()
    return values[dofs]


def _on(msh: Mesh, m: _Control) -> _Control:
    """A function as the forms on a mesh read it: itself, or its lifted twin."""
    is_elsewhere = isinstance(m, Function) and m.function_space.mesh is not msh
    return m.lifted if is_elsewhere else m


def _whole(m: Control) -> Control:
    """The function of which m is a part, or else m itself."""
    return m.origin[0] if isinstance(m, Function) else m


def _controls_in(expressions: object) -> Iterator[Control]:
    """The functions and constants in an expression, or in nested lists of expressions."""
    if isinstance(expressions, list | tuple):
        for expression in expressions:
            yield from _controls_in(expression)
    elif isinstance(expressions, Expr):
        for terminal in traverse_unique_terminals(expressions):
            if isinstance(terminal, Control):
                yield terminal
