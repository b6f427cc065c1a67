"""Charts: the faults that are found in them, and the accuracy that they allow."""

import math
import re

import numpy as np
import pytest
import ufl
from support import area, mass, solve_dirichlet, stiffness

from vem_petsc import MeshError, fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem


def square(comm, chart, n=4):
    return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral, chart=chart)


def distance(s):
    return ufl.sqrt((s[0] - 0.37) ** 2 + (s[1] - 0.61) ** 2)


# These charts are regular at every vertex. Each entry has the chart, the expected message, and a
# function that gives a point's distance from the fault.
FAULTY = {
    "fold": (lambda s: ((s[0] - 0.37) ** 2, s[1], 0), "degenerate", lambda x, y: x - 0.37),
    "stall": (lambda s: ((s[0] - 0.37) ** 3, s[1], 0), "degenerate", lambda x, y: x - 0.37),
    "cusp": (
        lambda s: (s[0], (s[1] - 0.61) ** 2, (s[1] - 0.61) ** 3),
        "degenerate",
        lambda x, y: y - 0.61,
    ),
    "sharp fold": (lambda s: (abs(s[0] - 0.37), s[1], 0), "folds back", lambda x, y: x - 0.37),
    "branch point": (
        lambda s: ((s[0] - 0.37) ** 2 - (s[1] - 0.61) ** 2, 2 * (s[0] - 0.37) * (s[1] - 0.61), 0),
        "degenerate",
        lambda x, y: math.hypot(x - 0.37, y - 0.61),
    ),
    "pole": (lambda s: (s[0], s[1], 1 / (s[0] - 0.37)), "no finite", lambda x, y: x - 0.37),
    "spike": (
        lambda s: (s[0], s[1], ufl.ln(distance(s))),
        "no finite",
        lambda x, y: math.hypot(x - 0.37, y - 0.61),
    ),
    "hole": (
        lambda s: (s[0], s[1], ufl.ln(distance(s) - 1e-4)),
        "undefined|no finite",
        lambda x, y: max(0, math.hypot(x - 0.37, y - 0.61) - 1e-4),
    ),
    "gap": (
        lambda s: (s[0], s[1], ufl.sqrt((s[0] - 0.37) ** 2 - 1e-4)),
        "undefined",
        lambda x, y: max(0, abs(x - 0.37) - 1e-2),
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", FAULTY)
def test_a_fault_between_the_vertices_is_found_and_placed(comm, name):
    function, fault, distance_from_fault = FAULTY[name]
    for n in (1, 4, 40):
        with pytest.raises(MeshError, match=fault) as caught:
            square(comm, surface.Chart(function), n)
        point = re.search(r"s = \((.*?), (.*?)\)", str(caught.value)).groups()
        assert abs(distance_from_fault(*map(float, point))) < 1e-6


def test_a_fault_at_a_vertex_gives_the_vertex(comm):
    with pytest.raises(MeshError, match=r"undefined at s = \(1, 1\)"):
        square(comm, surface.monge(lambda s: ufl.sqrt(1.9 - ufl.dot(s, s))))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda s: (s[0], s[1], 30 * abs(s[0] - 0.37)), math.hypot(1, 30)),
        (lambda s: (s[0], s[1], 2 * distance(s)), math.sqrt(5)),
        (lambda s: (ufl.cos(40 * s[0]), ufl.sin(40 * s[0]), s[1]), 40),
        (lambda s: (1e-9 * s[0], 1e-9 * s[1], 0), 1e-18),
        (lambda s: np.array([s[1], 2 * s[0], 7]), 2),
    ],
    ids=["crease", "cone", "scroll", "tiny", "array"],
)
def test_harmless_charts_are_accepted(comm, function, expected):
    assert area(square(comm, surface.Chart(function))) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "height",
    [
        lambda s: math.sin(s[0]),
        lambda s: math.sqrt(2 - s[0] ** 2),
        lambda s: np.sin(s[0]),
        lambda s: np.exp(-np.dot(s, s)),
        lambda s: s[0] if s[0] > 0 else 0,
        lambda s: max(s[0], s[1]),
        lambda s: s[2],
        lambda s: None,
        lambda x, y: x * y,
    ],
)
def test_a_chart_that_is_not_ufl_is_told_so(height):
    with pytest.raises(MeshError, match=r"ufl\.sin, not math\.sin or numpy\.sin"):
        surface.monge(height)


def test_only_a_conformal_chart_has_a_constant_conductivity():
    sphere = surface.stereographic("south", 0.3)
    stretched = surface.Chart(lambda s: (s[0] ** 2 - s[1] ** 2, (2 + 1e-12) * s[0] * s[1], 0))
    assert [node.value for node in sphere._metric.conductivity] == [1, 0, 0, 1]
    assert all(node.symbols for node in stretched._metric.conductivity)


def test_a_chart_needs_three_components():
    with pytest.raises(MeshError, match=r"\(x, y, z\)"):
        surface.Chart(lambda s: (s[0], s[1]))


@pytest.mark.parametrize(("k", "cells", "bound"), [(3, 400, 3e-6), (8, 100, 1e-8)])
def test_a_chart_with_a_full_metric_gives_a_spherical_harmonic(comm, k, cells, bound):
    chart = surface.monge(lambda s: ufl.sqrt(1 - ufl.dot(s, s)))
    msh = mesh.create_voronoi(comm, mesh.Disk(0.8), cells, chart=chart)
    x, y, z = ufl.SpatialCoordinate(msh)
    uh = solve_dirichlet(fem.functionspace(msh, ("VEM", k)), x * y * z, load=12 * x * y * z)
    assert fem.errornorm(uh, x * y * z) < bound


def test_the_error_on_the_sphere_falls_exponentially_up_to_the_highest_order(comm):
    sphere = mesh.create_sphere(comm, 30)
    errors = []
    x, y, z = ufl.SpatialCoordinate(sphere)
    for k in (2, 4, 6, 8, 10, 12):
        V = fem.functionspace(sphere, ("VEM", k))
        problem = LinearProblem(stiffness(V) + mass(V), x * y * z * ufl.TestFunction(V) * ufl.dx)
        errors.append(fem.errornorm(problem.solve(), x * y * z / 13) * 13)
    assert min(np.divide(errors[:-1], errors[1:])) > 20
    assert errors[-1] < 1e-10
    with pytest.raises(ValueError, match="from 1 to 12"):
        fem.functionspace(sphere, ("VEM", 13))
