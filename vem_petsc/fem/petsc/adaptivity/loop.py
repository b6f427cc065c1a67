"""The adaptive loop: solve, estimate and refine, until the error is small enough."""

import itertools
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

_GROWTH = 2.5  # The factor by which a round may multiply the number of cells.
_AIM = 0.8  # A round aims at this fraction of the tolerance, since its gain is only predicted.

# These are fractions of max_dofs.
_FULL = 0.85  # Beyond this size, one more round would hardly change the mesh.
_LAST_SIZE = 0.97  # The size at which the last round aims.

# These are estimates, relative to the scale of the solution.
_NOISE = 100 * EPSILON  # An estimate up to this size is only rounding.
_SMALL = 1e-6  # An estimate up to this size ends the loop if it has stopped falling.

# An estimate has stopped falling if _STALL_ROUNDS rounds have not reduced it to _STALL_FRACTION of
# its size.
_STALL_ROUNDS = 3
_STALL_FRACTION = 0.8


@dataclass(frozen=True)
class Adaptation:
    """What `adapt` returns.

    Attributes:
        u: The last solution, as the problem's `solve` returns it: a `Function`, or a list of them.
        mesh: The mesh of that solution.
        tags: The tags on that mesh.
        estimate: The estimated error of the solution in the energy norm.
        indicators: The error of each cell, as the function `estimate` gives it.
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
    """Refine a mesh where the error is large, until the estimate meets a tolerance.

    Each solve starts from the last solution. The loop also stops at `max_dofs`, or when rounding
    prevents further gains. In both cases it warns, unless it stops at `max_dofs` and no tolerance
    was given.

    Args:
        setup: A function that is called as `setup(msh, *tags)` for each mesh. It returns a
            `LinearProblem`, a `JacobiProblem` or a `NonlinearProblem` on that mesh.
        msh: The first mesh.
        *tags: Tags on the first mesh, which are carried to each refined mesh.
        tolerance: The absolute error to reach, in the norm of `estimate`.
        max_dofs: The most unknowns that a refined mesh may have.
    """
    _check_arguments(setup, msh, tags, tolerance, max_dofs)
    comm = msh.comm
    goal = tolerance or 0.0
    history: list[tuple[int, float]] = []
    solution: Function | None = None
    plan: Plan | None = None

    while True:
        problem = _pose(setup, msh, tags)
        if solution is not None:
            problem._start_from(solution)
        u = problem.solve()
        solution = problem._u  # One function, even where u is a list.
        estimate = estimate_error(problem)
        del problem  # Free its matrices before the next ones are made.

        V = solution.function_space
        num_dofs = V.layout.size_global
        cell_errors = estimate.indicators.x.array
        error = _norm(comm, cell_errors)
        history.append((num_dofs, error))
        _show_progress(comm, history)

        result = Adaptation(u, msh, tags, error, estimate.indicators, history)
        if tolerance is not None and error <= tolerance:
            return result
        if _has_stalled(history, estimate.scale):
            cause = "rounding, or the tolerance of the solver, ends the gains"
            break

        order = min(family.degree for family in V.families)
        plan = Plan(msh, cell_errors, order, previous=plan)
        # Stop if the error in the cells that cannot be split exceeds the goal, and makes up more
        # than half of the squared error.
        if _norm(comm, plan.stuck_errors) > max(goal, error / math.sqrt(2)):
            cause = f"rounding allows no smaller cells near {_worst_place(msh, plan.stuck_errors)}"
            break

        excess = math.sqrt(error**2 - (_AIM * goal) ** 2)
        finer = _refined(plan, V, tags, excess, max_dofs or math.inf)
        if finer is None:
            if tolerance is None:
                return result
            cause = f"a finer mesh would have more than max_dofs = {max_dofs}"
            break
        msh, tags = finer

    state = f"{num_dofs} unknowns with an estimate of {error:.3g}"
    if tolerance is not None:
        state += f", above the tolerance of {tolerance:.3g}"
    warn(comm, f"adapt stopped at {state}: {cause}.")
    return result


def _check_arguments(
    setup: object,
    msh: object,
    tags: Sequence[MeshTags],
    tolerance: float | None,
    max_dofs: float | None,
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


def _pose(setup: Callable[..., Stationary], msh: Mesh, tags: Sequence[MeshTags]) -> Stationary:
    """Call the user's function for the problem on a mesh, and check what it returns."""
    with user_code(msh.comm):
        problem = setup(msh, *tags)
        check_estimable(problem)
        if problem._u.function_space.mesh is not msh:
            raise FormError("setup must pose its problem on the mesh that it is given.")
    return problem


def _norm(comm: MPI.Comm, cell_errors: Array) -> float:
    (norm,) = norms(comm, cell_errors)
    return float(norm)


def _refined(
    plan: Plan, V: FunctionSpace, tags: tuple[MeshTags, ...], excess: float, max_dofs: float
) -> tuple[Mesh, tuple[MeshTags, ...]] | None:
    """The next mesh and its tags, or None if `max_dofs` leaves no room for one.

    `excess` is the error that the refinement should remove.
    """
    num_dofs = V.layout.size_global
    if num_dofs > _FULL * max_dofs:
        return None

    growth = _GROWTH
    if max_dofs < math.inf:  # Grow by equal factors, to end just below max_dofs.
        room = _LAST_SIZE * max_dofs / num_dofs
        rounds_left = max(round(math.log(room, _GROWTH)), 1)
        growth = room ** (1 / rounds_left)

    dofs_per_entity = np.sum([family.dof_counts for family in V.families], axis=0)
    num_classes = plan.choose(growth - 1, excess)
    while num_classes:
        msh, new_tags = plan.apply(num_classes, tags)
        num_entities = [msh.topology.index_map(dim).size_global for dim in range(3)]
        new_num_dofs = dofs_per_entity @ num_entities
        if new_num_dofs <= max_dofs:
            return msh, new_tags
        # The mesh is too large. Try again with a little less than the fraction that would fit.
        fraction = 0.95 * (max_dofs - num_dofs) / (new_num_dofs - num_dofs)
        num_classes = plan.shortened(num_classes, fraction)
    return None


def _has_stalled(history: Sequence[tuple[int, float]], scale: float) -> bool:
    """Whether the last estimate is mere noise, or is small and has stopped falling."""
    *earlier, error = (estimate for _, estimate in history[-1 - _STALL_ROUNDS :])
    has_stopped_falling = len(earlier) == _STALL_ROUNDS and error > _STALL_FRACTION * max(earlier)
    return error <= (_SMALL if has_stopped_falling else _NOISE) * scale


def _worst_place(msh: Mesh, errors: Array) -> str:
    """A corner of the cell with the largest error on any rank, for a message."""
    worst_cell = np.argsort(errors)[-1:]  # This is empty on a rank without cells.
    corners = msh.geometry.first_corners(worst_cell)
    local = list(zip(errors[worst_cell].tolist(), corners.tolist(), strict=True))
    _, corner = max(itertools.chain.from_iterable(msh.comm.allgather(local)))
    return format_point(corner)


def _show_progress(comm: MPI.Comm, history: Sequence[tuple[int, float]]) -> None:
    """Print a line for the last round, if the output is a terminal."""
    if comm.rank == 0 and sys.stderr and sys.stderr.isatty():
        dofs, error = history[-1]
        line = f"adapt: round {len(history):2d}, {dofs:9d} unknowns, estimate {error:.3e}"
        print(line, file=sys.stderr, flush=True)
