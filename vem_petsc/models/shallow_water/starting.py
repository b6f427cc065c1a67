"""Fill a state from the user's depth or level, and velocity."""

import ufl
from ufl.core.expr import Expr

from vem_petsc import fem
from vem_petsc.models.shallow_water.inputs import Floats, refuse_cells, require
from vem_petsc.models.shallow_water.state import State

_NEGATIVE = "the depth must not be negative"


def fill(
    state: State, bed: Floats, depth: Expr | None, level: Expr | None, velocity: Expr | None
) -> None:
    """Set the state's unknown. If the data are refused, the state stays as it is.

    Args:
        state: The state.
        bed: The dofs of the bed's elevation.
        depth: The depth, if it is given.
        level: The level, if it is given. Without either, the state keeps its depth.
        velocity: The velocity, or None for water at rest.
    """
    ground, cells = state.ground, state.cells
    rise = state.function("rise", state.order)
    dofs = cells.dofs(rise)
    if depth is not None:
        fem.Projection(depth / ground.weight, rise, weight=ground.weight)()
        _check_depth(state, depth, cells.means(dofs))
    elif level is not None:
        fem.Projection(level - ground.datum, rise, weight=ground.weight)()
        dofs -= bed
    else:
        dofs[:] = state.rise_dofs()
    dofs[:, cells.means(dofs) <= 0] = 0

    momentum = state.function("momentum", state.order, (ground.dim,))
    if velocity is not None:
        fem.Projection(rise * ground.tangential(velocity), momentum, weight=ground.weight)()

    state.rise_dofs()[:] = dofs
    for i, component in enumerate(state.momentum_dofs()):
        component[:] = cells.dofs(momentum, i)


def _check_depth(state: State, depth: Expr, means: Floats) -> None:
    """Refuse a negative depth. A function that interpolates a shore may dip within a cell."""
    if not isinstance(depth, fem.Function):
        require(ufl.ge(depth, 0), ufl.dx(domain=state.ground.mesh), _NEGATIVE)
    refuse_cells(state.mean_level.function_space, means < -state.dry_rise, _NEGATIVE)
