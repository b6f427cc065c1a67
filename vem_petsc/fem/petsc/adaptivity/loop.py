"""Solve, estimate and refine, until the error is small enough."""

import math
import numbers
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vem_petsc.errors import FormError, format_point
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.adaptivity.estimation import Stationary, check_estimable, estimate_error
from vem_petsc.fem.petsc.adaptivity.planning import Plan
from vem_petsc.fem.petsc.backward_error import EPSILON, norms
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, check_tags
from vem_petsc.parallel.collective import collective, user_code, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_GROWTH = 2.5  # The factor by which a round may multiply the cells.
_AIM = 0.8  # A round aims at this share of the tolerance, since its gain is only predicted.
_FULL = 0.85  # Beyond this share of max_dofs, one more round would hardly change the mesh.
_NOISE, _SMALL = 100 * EPSILON, 1e-6  # Estimates, relative to the solution's scale.
_ROUNDS, _LEAST_GAIN = 3, 0.8  # So many rounds must bring a small estimate down to this share.


@dataclass(frozen=True)
class Adaptation:
    """What `adapt` returns.

    Attributes:
        u: The last solution; for lists of forms, a list.
        mesh: Its mesh.
        tags: The tags on that mesh.
        estimate: Its estimated error in the energy norm.
        indicators: Each cell's share of that, as `estimate` gives it.
        history: The number of unknowns and the estimate on each mesh.
    """

    u: Any
    mesh: Mesh
    tags: tuple[MeshTags, ...]
    estimate: float
    indicators: Function
    history: list[tuple[int, float]]


def adapt(
    setup: Callable[..., Stationary],
    msh: Mesh,
    *tags: MeshTags,
    tolerance: float | None = None,
    max_dofs: float | None = None,
) -> Adaptation:
    """Refine a mesh where the error is large, until its estimate meets a tolerance.

    Each solve starts from the last solution. The rounds also end at `max_dofs`, and where rounding
    ends the gains. There is then a warning, unless `max_dofs` was all that was asked for.

    Args:
        setup: Called as `setup(msh, *tags)` for each mesh, it returns a `LinearProblem`, a
            `JacobiProblem` or a `NonlinearProblem` on that mesh.
        msh: The first mesh.
        *tags: Tags on it, which go along.
        tolerance: The absolute error, in the norm of `estimate`.
        max_dofs: The most unknowns that a refined mesh may have.
    """
    _check_arguments(setup, msh, tags, tolerance, max_dofs)
    comm = msh.comm
    goal = tolerance or 0.0
    limit = max_dofs or math.inf
    history: list[tuple[int, float]] = []
    last: Function | None = None
    plan: Plan | None = None
    while True:
        problem = _posed(setup, msh, tags)
        if last is not None:
            problem._start_from(last)
        u = problem.solve()
        last = problem._u
        found = estimate_error(problem)
        V = last.function_space
        del problem  # Free its matrices before the next ones are made.
        errors = found.indicators.x.array
        dofs = V.layout.size_global
        history.append((dofs, error := float(norms(comm, errors)[0])))
        _show(comm, history)
        result = Adaptation(u, msh, tags, error, found.indicators, history)
        if tolerance is not None and error <= tolerance:
            return result
        if _has_stalled(history, found.scale):
            cause = "rounding, or the tolerance of the solver, ends the gains"
            break

        plan = Plan(msh, errors, min(family.degree for family in V.families), plan)
        if norms(comm, plan.stuck)[0] > max(goal, error / math.sqrt(2)):
            cause = f"rounding allows no smaller cells near {_worst_place(msh, plan.stuck)}"
            break
        finer = _refined(plan, V, tags, math.sqrt(error**2 - (_AIM * goal) ** 2), limit)
        if finer is None:
            if tolerance is None:
                return result
            cause = f"a finer mesh would have more than max_dofs = {max_dofs}"
            break
        msh, tags = finer
    missed = "" if tolerance is None else f", above the tolerance of {tolerance:.3g}"
    state = f"{dofs} unknowns with an estimate of {error:.3g}{missed}"
    warn(comm, f"adapt stopped at {state}: {cause}.")
    return result


def _check_arguments(
    setup: Any, msh: Any, tags: Sequence[MeshTags], tolerance: Any, max_dofs: Any
) -> None:
    if not callable(setup) or not isinstance(msh, Mesh):
        raise TypeError("adapt takes a function that poses the problem on a mesh, and then a mesh.")
    check_tags(msh, tags, "adapt has tolerance= and max_dofs= as keywords")
    with collective(msh.comm):
        if tolerance is None and max_dofs is None:
            raise ValueError("give adapt a tolerance, or max_dofs, or both.")
        for name, value in ("tolerance", tolerance), ("max_dofs", max_dofs):
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 < value < math.inf):
                raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    check_same(msh.comm, tolerance=tolerance, max_dofs=max_dofs)


def _posed(setup: Callable[..., Stationary], msh: Mesh, tags: Sequence[MeshTags]) -> Stationary:
    with user_code(msh.comm):
        problem = setup(msh, *tags)
        check_estimable(problem)
        if problem._u.function_space.mesh is not msh:
            raise FormError("setup must pose its problem on the mesh that it is given.")
    return problem


def _refined(
    plan: Plan, V: FunctionSpace, tags: tuple[MeshTags, ...], excess: float, limit: float
) -> tuple[Mesh, tuple[MeshTags, ...]] | None:
    """The next mesh and its tags, or None if the limit on the unknowns leaves no room."""
    dofs = V.layout.size_global
    growth = _GROWTH
    if dofs > _FULL * limit:
        return None
    if limit < math.inf:  # Equal steps, the last of which ends just below the limit.
        room = 0.97 * limit / dofs
        growth = room ** (1 / max(round(math.log(room, _GROWTH)), 1))
    per_entity = np.sum([family.dof_counts for family in V.families], axis=0)
    count = plan.choose(growth - 1, excess)
    while count:
        msh, carried = plan.apply(count, tags)
        new = per_entity @ [msh.topology.index_map(dim).size_global for dim in range(3)]
        if new <= limit:
            return msh, carried
        count = plan.shortened(count, 0.95 * (limit - dofs) / (new - dofs))
    return None


def _has_stalled(history: Sequence[tuple[int, float]], scale: float) -> bool:
    """Whether the estimate is mere noise, or is small and no longer falls."""
    *before, error = (estimate for _, estimate in history[-1 - _ROUNDS :])
    is_level = len(before) == _ROUNDS and error > _LEAST_GAIN * max(before)
    return error <= (_SMALL if is_level else _NOISE) * scale


def _worst_place(msh: Mesh, errors: Array) -> str:
    """A corner of the cell with the largest error."""
    cells = np.argsort(errors)[-1:]
    places = msh.geometry.first_corners(cells)
    own = list(zip(errors[cells].tolist(), places.tolist(), strict=True))
    return format_point(max(pair for pairs in msh.comm.allgather(own) for pair in pairs)[1])


def _show(comm: MPI.Comm, history: Sequence[tuple[int, float]]) -> None:
    """A line for each round, on a terminal."""
    if comm.rank == 0 and sys.stderr and sys.stderr.isatty():
        dofs, error = history[-1]
        line = f"adapt: round {len(history):2d}, {dofs:9d} unknowns, estimate {error:.3e}"
        print(line, file=sys.stderr, flush=True)
