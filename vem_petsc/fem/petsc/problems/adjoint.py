"""The gradient of a functional J(u, m) by the adjoint method, where u solves F(u, m; v) = 0.

The adjoint solution p solves (∂F/∂u)ᵀ p = ∂J/∂u at the free dofs, and vanishes at the others. The
gradient is the derivative by m of the Lagrangian J - F(u, m; p). Its derivative by u is left only
at the fixed dofs, where it is the gradient by the Dirichlet values.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.functionals import assemble_scalar, of_rank
from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.assembly.snapshot import Snapshot
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.petsc.problems.block_system import BlockSystem
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import action, derivative, derivative_by_entry
from vem_petsc.integration.loop import assemble
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.utilities.arrays import Array

Control = Function | Constant
_Sum = Sequence[tuple[float, Form]]
_Shares = Sequence[tuple[DirichletBC, Array]]


class Solved:
    """The data of a problem, as they were at the end of a solve.

    Attributes:
        unknowns: The user's functions for the solution.
        bcs: The Dirichlet conditions.
        bounds: The functions and constants among the bounds.
    """

    def __init__(
        self,
        u: Function | Sequence[Function],
        forms: Sequence[Form],
        bcs: Sequence[DirichletBC],
        bounds: object = (),
    ) -> None:
        self.unknowns = [u] if isinstance(u, Function) else list(u)
        self.bcs = list(bcs)
        self.bounds = list(_controls_in(bounds))
        data = [*self.unknowns, *self.bounds, *(bc.g for bc in bcs)]
        inputs = [each for form in forms for each in form.inputs]
        self._snapshot = Snapshot(forms[0].mesh.comm, list(dict.fromkeys([*data, *inputs])))

    @staticmethod
    def checked(solved: "Solved | None") -> "Solved":
        """The record of a solve whose data have not changed since. Collective."""
        if solved is None:
            raise FormError("the problem has no solution to differentiate; call its solve() first.")
        if not solved._snapshot.is_current():
            raise FormError(
                "the solution or the problem's data have changed since the last solve; call "
                "solve() again before gradient()."
            )
        return solved


@dataclass(frozen=True)
class Adjoint:
    """The adjoint equation of a solved problem.

    Attributes:
        statement: How the user has stated the problem.
        u: The solution, on the one space.
        residual: F, as linear forms with their signs.
        is_free: Whether each owned dof has an equation.
        solve: Solves with the transposed Jacobian.
    """

    statement: BlockSystem
    u: Function
    residual: _Sum
    is_free: Array
    solve: Callable[[Array], Array]

    def gradient(
        self,
        functional: ufl.Form | Form,
        controls: Control | Sequence[Control],
        solved: Solved,
        null_space: Sequence[object],
    ) -> Function | Array | list[Function | Array]:
        """The gradient by one control or by each of a list, given the stated null space."""
        J = of_rank(functional, 0)
        V = self.u.function_space
        if J.mesh is not V.mesh:
            raise FormError("the functional must belong to the problem's mesh.")
        given = controls if isinstance(controls, list | tuple) else [controls]
        listed = [self._checked(m, solved, null_space) for m in given]

        slope = self.statement.stacked([_by_dofs([(1.0, J)], u) for u in solved.unknowns])
        p = Function(V)
        with stage("Solve"):
            owned = self.solve(slope[: len(self.is_free)] * self.is_free)
        p.x.array[:] = with_ghosts(V.layout, owned * self.is_free)
        tested = [(-sign, action(form, p)) for sign, form in self.residual]

        results: list[Function | Array] = []
        lagrangian = [(1.0, J), *tested]
        inputs = [each for _, form in lagrangian for each in form.inputs]
        for m in listed:
            whole = _whole(m)
            shares = []
            if reduce(V.mesh.comm, any(_whole(bc.g) is whole for bc in solved.bcs), MPI.LOR):
                reactions = slope + _by_dofs(tested, self.u)
                reactions[len(self.is_free) :] = 0  # Only its owner counts a dof.
                shares = list(_shares(solved.bcs, reactions, whole))
            elif not any(each is whole for each in inputs):
                warn(V.mesh.comm, f"neither J nor the problem reads {m}, so the gradient is zero.")
            if isinstance(m, Constant):
                results.append(_by_constant(lagrangian, shares, m))
            else:
                results.append(_by_function(lagrangian, shares, m))
        return results if isinstance(controls, list | tuple) else results[0]

    def _checked(self, m: object, solved: Solved, null_space: Sequence[object]) -> Control:
        """A control, unless the gradient by it would not be right."""
        if not isinstance(m, Control):
            raise TypeError(
                f"the control must be a fem.Function or a fem.Constant, not {type(m).__name__}."
            )
        if isinstance(m, Function) and m.function_space.mesh is not self.u.function_space.mesh:
            raise FormError("the control must belong to the problem's mesh.")
        roles = {
            "the solution": solved.unknowns,
            "a bound": solved.bounds,
            "part of the null space": _controls_in(null_space),
        }
        for role, holders in roles.items():
            if any(_whole(each) is _whole(m) for each in holders):
                raise FormError(f"{m} is {role}, and so cannot be a control.")
        return m


def _by_function(lagrangian: _Sum, shares: _Shares, m: Function) -> Function:
    """The gradient by a function, which may be a part of another."""
    V = m.function_space
    whole = m.origin[0]
    values = np.zeros(len(V.layout))
    for bc, reactions in shares:
        places = _values_of(bc, np.arange(len(values)))  # Where in g each dof finds its value.
        np.add.at(values, places.astype(np.int64), reactions)
    values = combine(V.layout, values, np.add) + _by_dofs(lagrangian, whole)
    gradient = Function(V, name=f"dJ_d{m.name}")
    gradient.x.array[V.dofs] = values[V.dofs]
    return gradient


def _by_constant(lagrangian: _Sum, shares: _Shares, m: Constant) -> Array:
    """The gradient by a constant."""
    msh = lagrangian[0][1].mesh
    slopes = np.zeros(m.value.size)
    for entry, unit in enumerate(np.eye(m.value.size)):
        for sign, form in lagrangian:
            slopes[entry] += sign * assemble_scalar(derivative_by_entry(form, m, entry))
        for bc, reactions in shares:
            slopes[entry] += reactions @ _values_of(bc, unit)
    return reduce(msh.comm, slopes).reshape(m.value.shape)


def _by_dofs(functionals: _Sum, function: Function) -> Array:
    """The derivatives of a sum by the local dofs of a function, from the cells of all ranks."""
    V = function.function_space
    vectors = np.zeros((len(functionals), len(V.layout)))
    forms = (derivative(form, function, V) for _, form in functionals)
    assemble([(form, vector_sink(each, V)) for form, each in zip(forms, vectors, strict=True)])
    return combine(V.layout, np.array([sign for sign, _ in functionals]) @ vectors, np.add)


def _shares(
    bcs: Sequence[DirichletBC], reactions: Array, m: Control
) -> Iterator[tuple[DirichletBC, Array]]:
    """Each condition that reads m, and the reactions at its dofs that no later one takes."""
    left = reactions.copy()
    for bc in reversed(bcs):
        dofs = bc.dof_indices()[0]
        if _whole(bc.g) is m:
            yield bc, left[dofs]
        left[dofs] = 0


def _values_of(bc: DirichletBC, data: Array) -> Array:
    """What a condition would give its dofs, if its function or its constant held these data."""
    varied = copy.copy(bc)
    V = bc.function_space
    if isinstance(bc.g, Function):
        varied.g = Function(bc.g.function_space)
        varied.g.x.array[:] = data
    else:
        varied.g = Constant(V.mesh, data.reshape(bc.g.value.shape))
    values = np.zeros(len(V.layout))
    varied.set(values)
    return values[bc.dof_indices()[0]]


def _whole(m: Control) -> Control:
    return m.origin[0] if isinstance(m, Function) else m


def _controls_in(given: object) -> Iterator[Control]:
    """The functions and constants in an expression, or in lists of them."""
    if isinstance(given, list | tuple):
        for each in given:
            yield from _controls_in(each)
    elif isinstance(given, ufl.core.expr.Expr):
        yield from (each for each in traverse_unique_terminals(given) if isinstance(each, Control))
