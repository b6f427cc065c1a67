"""The laws of friction, and the implicit step that applies them.

Each law slows the flow by d|u|/dt = -a - b |u|². The *deceleration* a can stop a flow, and the
*drag* b grows without bound as the water thins. An implicit Euler step has a closed form, so
friction never reverses the flow and never limits the step.
"""

import abc
import math
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import max_value
from ufl.core.expr import Expr

from vem_petsc import fem
from vem_petsc.models.shallow_water.inputs import Data, Mask, expression_of, is_zero, require
from vem_petsc.models.shallow_water.state import State, norm

_THINNEST = 1e-100  # The depth that the laws see where there is no water.


class Friction(abc.ABC):
    """A law of friction."""

    @abc.abstractmethod
    def terms(self, state: State) -> tuple[Expr, Expr]:
        """Check the parameters, and return Coulomb's coefficient μ and the drag b.

        :meta private:
        """


@dataclass(frozen=True)
class Manning(Friction):
    """Manning's friction for water, `gₙ n² |u| u / h^(1/3)`.

    Args:
        n: The roughness, which is about 0.03 s/m^(1/3) for grass.
    """

    n: Data

    def terms(self, state: State) -> tuple[Expr, Expr]:
        n = _parameter(self.n, "Manning's n", state)
        normal_gravity = state.ground.g / state.ground.weight
        return ufl.zero(), normal_gravity * n**2 / _depth(state) ** (4 / 3)


@dataclass(frozen=True)
class Voellmy(Friction):
    """Voellmy's friction for snow and rock, `(μ h (gₙ + κ |u|²) + g |u|² / ξ) u / |u|`.

    κ is the surface's curvature along the flow. Without ξ, this is Coulomb's friction.

    Args:
        mu: The tangent of the friction angle.
        xi: The turbulent coefficient, which is about 2000 m/s² for snow.
    """

    mu: Data
    xi: Data = math.inf

    def terms(self, state: State) -> tuple[Expr, Expr]:
        mu = _parameter(self.mu, "Voellmy's mu", state)
        if isinstance(self.xi, float) and self.xi == math.inf:
            return mu, ufl.zero()
        xi = _parameter(self.xi, "Voellmy's xi", state)
        require(ufl.gt(xi, 0), ufl.dx(domain=state.ground.mesh), "Voellmy's xi must not be zero")
        return mu, state.ground.g / (xi * _depth(state))


def _depth(state: State) -> Expr:
    return max_value(state.ground.weight * state.rise, _THINNEST)


def _parameter(value: Data, name: str, state: State) -> Expr:
    msh = state.ground.mesh
    parameter = expression_of(value, name, msh, 0)
    is_valid = ufl.And(ufl.ge(parameter, 0), ufl.lt(parameter, 1e300))
    require(is_valid, ufl.dx(domain=msh), f"{name} must be finite, and must not be negative")
    return parameter


class Braking:
    """Applies friction to the momentum, as the `relaxation` of a `TransientProblem`.

    Attributes:
        repose: The steepest slope of the level that friction can hold in each cell, or None if the
            law cannot hold anything.
    """

    def __init__(self, state: State, friction: Friction) -> None:
        if not isinstance(friction, Friction):
            raise TypeError(f"friction must be Manning(n) or Voellmy(mu, xi), not {friction!r}.")
        ground = state.ground
        mu, drag = friction.terms(state)
        self._state = state
        self._friction = friction
        self._dt = dt = fem.Constant(ground.mesh, 0.0)

        # The new speed s solves s + dt (a + b s²) = |u|.
        speed = norm(state.velocity)
        load = max_value(ground.g / ground.weight + ground.centripetal(state.velocity), 0)
        rest = max_value(speed - dt * mu * load, 0)
        new_speed = 2 * rest / (1 + ufl.sqrt(1 + 4 * dt * drag * rest))
        slowed = state.momentum * ufl.conditional(ufl.gt(speed, 0), new_speed / speed, 0)

        self._momentum = state.function("momentum", state.order, (ground.dim,))
        self._project = fem.Projection(slowed, self._momentum, degree=2 * state.order)

        self.repose: fem.Function | None = None
        if not is_zero(mu):
            self.repose = state.function("repose", 0)
            self._find_repose = fem.Projection(mu / ground.weight, self.repose)

    def follow_data(self) -> None:
        """Take in any change of the law's parameters."""
        if self.repose is not None:
            self._find_repose.update()

    def check(self) -> None:
        """Refuse parameters that the user has changed to wrong values."""
        self._friction.terms(self._state)

    def __call__(self, dt: float) -> None:
        state = self._state
        is_moving = True if self.repose is None else self._overcomes(self.repose, dt)
        self._dt.value = dt
        self._project()
        for i, momentum in enumerate(state.momentum_dofs()):
            np.multiply(state.cells.dofs(self._momentum, i), is_moving, out=momentum)

    def _overcomes(self, repose: fem.Function, dt: float) -> Mask:
        """Whether each cell as a whole has more momentum than Coulomb's friction can absorb."""
        state = self._state
        means = [state.cells.means(momentum) for momentum in state.momentum_dofs()]
        weights = state.ground.g * state.cells.means(state.rise_dofs())
        return np.linalg.norm(means, axis=0) > dt * repose.x.array * weights
