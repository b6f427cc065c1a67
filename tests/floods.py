"""Shallow flows with known answers, for the tests and for the manual's figures.

`python -m floods` prints the figures, with this folder on the path.
"""

import numpy as np
import scipy
import ufl
from mpi4py import MPI
from support import integral
from ufl import conditional, dot, dx, max_value, min_value

from vem_petsc import fem, mesh, surface
from vem_petsc.models import Manning, Outflow, ShallowWater, Voellmy

G = 9.81
DOWN = (0, 0, -G)
SHAPES = "triangles", "squares", "polygons"


def box(comm, low, high, counts, shape="squares", chart=None):
    """A mesh of a rectangle. It has as many polygons as it would have squares."""
    if shape == "polygons":
        (x0, y0), (x1, y1) = low, high
        region = mesh.Polygon([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])
        return mesh.create_voronoi(comm, region, int(np.prod(counts)), chart=chart)
    kind = mesh.CellType.triangle if shape == "triangles" else mesh.CellType.quadrilateral
    return mesh.create_rectangle(comm, [low, high], counts, kind, chart=chart)


def largest(function):
    return max(function.function_space.mesh.comm.allgather(np.abs(function.x.array).max(initial=0)))


def relative_l1_error(depth, exact):
    return integral(abs(depth - exact) * dx(degree=6)) / integral(exact * dx(degree=6))


def relative_imbalance(flow):
    budget = flow.budget
    return abs(budget.imbalance) / (budget.initial + budget.source + budget.inflow)


def ritter(comm, shape):
    """The error of the depth 5 s after a dam of depth 1 has broken, on 1,600 cells."""
    msh = box(comm, (-50, 0), (50, 1), (400, 2 if shape == "triangles" else 4), shape)
    x = ufl.SpatialCoordinate(msh)
    flow = ShallowWater(msh, 1)
    flow.set_state(depth=conditional(x[0] < 0, 1.0, 0.0))
    flow.solve(5)
    in_fan = (2 - x[0] / (5 * np.sqrt(G))) / 3
    return relative_l1_error(flow.depth, min_value(max_value(in_fan, 0), 1) ** 2)


def thacker(comm, n, order=1):
    """The error of the depth after a plane surface has circled once in a parabolic bowl."""
    msh = box(comm, (-2, -2), (2, 2), (n, n))
    x = ufl.SpatialCoordinate(msh)
    bed = 0.1 * (dot(x, x) - 1)
    level = 0.05 * (2 * x[0] - 0.5)
    frequency = np.sqrt(0.2 * G)
    flow = ShallowWater(msh, order, bed=bed)
    flow.set_state(level=level, velocity=(0, frequency / 2))
    flow.solve(2 * np.pi / frequency)
    return relative_l1_error(flow.depth, max_value(level - bed, 0))


def catchment(comm, order, rows):
    """The discharges of the tilted V-catchment at 30, 45, 60, 90, 120 and 180 min, and its flow.

    The channel is cut 1 m into the planes, so that it does not spill onto them.
    """
    msh = box(comm, (-810, 0), (810, 1000), (81, rows))
    x = ufl.SpatialCoordinate(msh)
    is_channel = abs(x[0]) < 10
    bed = conditional(is_channel, -1, 0.05 * (abs(x[0]) - 10)) + 0.02 * x[1]
    outlet = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] < 1) & (abs(x[0]) < 11))
    rain = fem.Constant(msh, 3e-6)
    flow = ShallowWater(
        msh,
        order,
        bed=bed,
        friction=Manning(conditional(is_channel, 0.15, 0.015)),
        source=rain,
        boundaries={7: Outflow()},
        facet_tags=mesh.meshtags(msh, 1, outlet, 7),
    )
    discharges = []
    for minutes in 30, 45, 60, 90, 120, 180:
        rain.value = 3e-6 if minutes <= 90 else 0
        flow.solve(60 * minutes)
        discharges.append(flow.discharge(7))
    return discharges, flow


def chute(comm, order):
    """How far a pile's centre is from a point mass after 5 s on a chute, as a share of its path."""
    radius, mu = 100.0, 0.3

    def position(s):
        angle = s[0] / radius
        return ufl.as_vector([radius * ufl.sin(angle), s[1], radius * (1 - ufl.cos(angle))])

    msh = box(comm, (-76, -6), (-16, 6), (80, 16), chart=surface.Chart(position))
    s = surface.chart_coordinate(msh)
    flow = ShallowWater(msh, order, gravity=DOWN, friction=Voellmy(mu))
    flow.set_state(depth=0.1 * max_value(1 - ((s[0] + 70) ** 2 + s[1] ** 2) / 9, 0))

    def centre():
        return integral(flow.depth * s[0] * dx) / integral(flow.depth * dx)

    def motion(t, state):
        arc, speed = state
        load = G * np.cos(arc / radius) + speed**2 / radius
        return speed, -G * np.sin(arc / radius) - mu * load

    start = centre()
    end = scipy.integrate.solve_ivp(motion, (0, 5), [start, 0], rtol=1e-10).y[0, -1]
    flow.solve(5)
    return (centre() - end) / (end - start)


def williamson(comm, order, cells, t_end):
    """The L² errors of the depth and the velocity of a steady flow about a tilted axis."""
    msh = mesh.create_sphere(comm, cells)
    x = ufl.SpatialCoordinate(msh)
    axis = ufl.as_vector([0.6, 0, 0.8])
    rate, speed = 2, 0.4
    velocity = speed * ufl.cross(axis, x)
    depth = 2 - (rate * speed + speed**2 / 2) * dot(axis, x) ** 2
    flow = ShallowWater(msh, order, gravity=1, rotation=rate * axis)
    flow.set_state(depth=depth, velocity=velocity)
    flow.solve(t_end)
    return np.array([fem.errornorm(flow.depth, depth), fem.errornorm(flow.velocity, velocity)])


def main():
    """Print the manual's figures."""
    comm = MPI.COMM_WORLD

    def show(label, values):
        if comm.rank == 0:
            print(f"{label:50}", *(f"{value:10.4g}" for value in values), flush=True)

    show("Ritter, on triangles, squares and polygons", [ritter(comm, shape) for shape in SHAPES])
    show("Thacker, on 30², 60² and 120² squares", [thacker(comm, n) for n in (30, 60, 120)])
    for order in 0, 1:
        discharges, flow = catchment(comm, order, 50)
        show(f"Catchment and its imbalance, k = {order}", [*discharges, relative_imbalance(flow)])
    show("Chute, k = 0, 1, 2", [chute(comm, order) for order in range(3)])
    for order in range(4):
        coarse, fine = (williamson(comm, order, cells, 0.25) for cells in (400, 1600))
        show(f"Williamson's errors and orders, k = {order}", [*fine, *np.log2(coarse / fine)])


if __name__ == "__main__":
    main()
