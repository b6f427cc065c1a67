"""Shallow flows drawn from seeds, with every order, cell shape, unit and starting time."""

import numpy as np
import pytest
import ufl
from floods import SHAPES, box, relative_imbalance
from support import integral
from ufl import conditional, dx, min_value

from vem_petsc import fem, surface
from vem_petsc.models import Discharge, Level, Manning, Outflow, ShallowWater, Voellmy, Wall

# The seeds that also run on several ranks have every order and every shape among them.
PARALLEL_SEEDS = 2, 3, 5, 8
SEEDS = [
    pytest.param(seed, marks=pytest.mark.parallel if seed in PARALLEL_SEEDS else ())
    for seed in range(12)
]


def random_flow(comm, seed, length, duration, start):
    """A wave that runs over rough ground, in some units of length and time, from a given time."""
    random = np.random.default_rng(seed)
    order = seed % 4
    shape = SHAPES[seed // 4 % 3]
    is_tilted = random.random() < 0.5
    a, b, c = random.uniform(2, 7, 3)
    speed = length / duration
    g = 9.81 * speed / duration

    def height(s):
        return 0.15 * length * ufl.sin(a * s[0] / length + c) * ufl.cos(b * s[1] / length)

    chart = surface.Chart(lambda s: ufl.as_vector([s[0], s[1], height(s)])) if is_tilted else None
    msh = box(comm, (0, 0), (length, length), (4, 4), shape, chart)
    x = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, start)
    frictions = [None, Manning(0.05 * duration / length ** (1 / 3)), Voellmy(0.2, 100 * g)]
    boundaries = [Wall(), Outflow(), Level(0.05 * length), Discharge(0.1 * length**2 * speed)]
    flow = ShallowWater(
        msh,
        order,
        gravity=(0, 0, -g) if is_tilted else g,
        bed=0 if is_tilted else height(x),
        friction=frictions[random.integers(3)],
        source=0.2 * speed * ufl.sin(20 * (t - start) / duration + 6 * x[1] / length),
        boundaries=boundaries[random.integers(4)],
        time=t,
    )
    flow.set_state(depth=conditional(x[0] < 0.43 * length, 0.2 * length, 0))
    return flow


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_flow_keeps_its_budget_and_its_sign_in_any_units(comm, seed):
    length, duration, start = [(1e-3, 1e-2, 0), (1e4, 3600, 1e6), (2, 1, -5)][seed % 3]
    budgets = []
    for units in (1, 1, 0), (length, duration, start):
        flow = random_flow(comm, seed, *units)
        flow.solve(units[2] + 0.15 * units[1])
        assert relative_imbalance(flow) < 1e-13
        assert integral(min_value(flow.depth, 0) * dx(degree=15)) == 0
        assert integral(flow.depth * dx) == pytest.approx(flow.budget.volume, rel=1e-4)
        budget = flow.budget
        budgets.append(np.array([budget.volume, budget.sink, budget.outflow]) / units[0] ** 3)
    assert budgets[1] == pytest.approx(budgets[0], rel=1e-3, abs=1e-6)
