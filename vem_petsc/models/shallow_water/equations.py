"""The shallow water equations as a UFL form.

With the rise d, the weight w (see `ground`), the velocity u and the level η = d + elevation:

    w ∂d/∂t + div(w d u) = source / w
    w ∂(d u)/∂t + P div(w d u ⊗ u) + w g d ∇η = -2 w d (Ω · n) n × u - friction

P projects onto the tangent plane, and n is the normal. On a map or a planet, w = 1 and d is the
depth. Friction is stiff, so `friction.py` adds it after each stage.
"""

from collections.abc import Sequence
from typing import NamedTuple

import ufl
from ufl import avg, dot, grad, max_value, min_value
from ufl.core.expr import Expr

from vem_petsc import fem
from vem_petsc.models.shallow_water.boundaries import Stretch
from vem_petsc.models.shallow_water.fluxes import Edge, Side, without_false_bank
from vem_petsc.models.shallow_water.inputs import is_zero
from vem_petsc.models.shallow_water.state import State, norm

# No wave counts as slower than this share of √(g × the cell's diameter). The steps on dry land then
# stay short enough to notice rain or an inflow that starts later.
_LEAST_SPEED = 0.02
_SPEED_FOR_ROTATION = 3.0  # With this factor, a step turns the flow by at most about 1/4 radian.


class Rates(NamedTuple):
    """The functionals whose integrals in time make the budget."""

    source: ufl.Form
    sink: ufl.Form
    inflow: ufl.Form
    outflow: ufl.Form


class Equations:
    """The weak form, without friction.

    Args:
        state: The unknowns.
        source: The water that is added in a unit of time, per area seen from above.
        rotation: The planet's vector Ω.
        stretches: The parts of the boundary.
        repose: The steepest slope of the level that friction can hold in each cell, if there is
            one.

    Attributes:
        slope: The function that stands for the time derivative of the unknown.
        step: The constant that stands for the length of the step.
        residual: The form F.
        rates: What enters and leaves the mesh.
        discharges: For each stretch's tag, the functional of the water that leaves through it.
        wave_speed: The speed of the fastest wave.
    """

    def __init__(
        self,
        state: State,
        source: Expr,
        rotation: Expr,
        stretches: Sequence[Stretch],
        repose: fem.Function | None,
    ) -> None:
        self._state = state
        self._ground = ground = state.ground
        self._conormal = ufl.FacetNormal(ground.mesh)
        self.slope = fem.Function(state.unknown.function_space)
        self.step = fem.Constant(ground.mesh, 1.0)

        # The test functions are q for the water, and v for the momentum.
        test = ufl.TestFunction(state.unknown.function_space)
        self._q, *components = ufl.split(test)
        self._v = ufl.as_vector(components)

        dx = ufl.dx(domain=ground.mesh, degree=2 * state.order)
        dS = ufl.dS(domain=ground.mesh, degree=2 * state.order + 1)
        self.residual = ground.weight * dot(self.slope, test) * ufl.dx
        self.residual += ground.weight * self._in_cells(rotation) * dx
        self.residual += avg(ground.weight) * self._between_cells(repose) * dS

        # A sink takes at most half of the water in a step, and takes its momentum along.
        supply = source / ground.weight
        gain = max_value(supply, 0)
        loss = min_value(max_value(-supply, 0), ground.weight * state.rise / (2 * self.step))
        if is_zero(source):
            gain = loss = ufl.zero()
        self.residual += ((loss - gain) * self._q + loss * dot(state.full_velocity, self._v)) * dx

        inflow = outflow = ufl.Form([])
        self.discharges: dict[int | None, ufl.Form] = {}
        inside = Side(state.rise, state.level, dot(state.velocity, self._conormal))
        for tag, kind, ds in stretches:
            water, momentum = kind.flux(inside, ground, ds)
            self.residual += ground.weight * self._on_boundary(water, momentum) * ds
            self.discharges[tag] = ground.weight * water * ds
            if not is_zero(water):
                inflow += ground.weight * max_value(-water, 0) * ds
                outflow += ground.weight * max_value(water, 0) * ds
        self.rates = Rates(gain * dx, loss * dx, inflow, outflow)

        size = ufl.CellDiameter(ground.mesh)
        fastest = norm(state.velocity) + ufl.sqrt(ground.g * state.rise)
        least = _LEAST_SPEED * ufl.sqrt(ground.g * size)
        num_polynomials = (state.order + 1) * (state.order + 2) // 2  # The step is divided by this.
        least += _SPEED_FOR_ROTATION * size * norm(rotation) / num_polynomials
        self.wave_speed = max_value(fastest, least)

    def _in_cells(self, rotation: Expr) -> Expr:
        """Transport, gravity and the Coriolis force."""
        state, ground = self._state, self._ground
        d, u = state.rise, state.velocity
        v = ground.tangential(self._v)

        transport = d * dot(u, grad(self._q)) + d * dot(u, grad(v) * u)
        gravity = ground.g * d * dot(grad(state.level), v)
        coriolis = 2 * dot(rotation, ground.normal) * d * dot(ground.turned(u), v)
        return gravity + coriolis - transport

    def _between_cells(self, repose: fem.Function | None) -> Expr:
        """The flux through an interior edge. Each side has its own conormal, as at a crease."""
        state, n = self._state, self._conormal
        across = dot(state.velocity, n)
        left = Side(state.rise("+"), state.level("+"), across("+"))
        right = Side(state.rise("-"), state.level("-"), -across("-"))
        fall = ufl.jump(state.mean_level)
        sides = without_false_bank(left, right, -fall), without_false_bank(right, left, fall)
        edge = Edge(*sides, self._ground.g)
        flux = edge.flux() if repose is None else edge.granular_flux(self._greatest_drop(repose))

        # The velocity along the edge is carried with the water.
        along = state.velocity - across * n
        carried = max_value(flux.water, 0) * along("+") + min_value(flux.water, 0) * along("-")

        q, v = self._q, self._v
        return (
            flux.water * (q("+") - q("-"))
            + dot(flux.left * n("+") + carried, v("+"))
            + dot(flux.right * n("-") - carried, v("-"))
            + max_value(flux.water, 0) * self._stray()("+")
            + max_value(-flux.water, 0) * self._stray()("-")
        )

    def _greatest_drop(self, repose: fem.Function) -> Expr:
        """The drop in level that friction can hold between the centroids of an edge's two cells."""
        x = ufl.SpatialCoordinate(self._ground.mesh)
        centroids = fem.Projection(x, self._state.function("centroids", 0, x.ufl_shape))()
        return 2 * avg(repose * abs(dot(x - centroids, self._conormal)))

    def _on_boundary(self, water: Expr, momentum: Expr) -> Expr:
        """The flux through a boundary. Water that comes in has no velocity along the edge."""
        state, n = self._state, self._conormal
        along = state.full_velocity - dot(state.velocity, n) * n
        return water * self._q + dot(momentum * n + max_value(water, 0) * along, self._v)

    def _stray(self) -> Expr:
        """The velocity's error along the normal, times the test function.

        That part moves no water. But it must leave a cell with the water, or it would grow without
        bound as the cell dries.
        """
        if self._ground.dim == 2:
            return ufl.zero()
        return dot(self._state.full_velocity - self._state.velocity, self._v)
