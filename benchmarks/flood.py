"""Floods: Thacker's bowl for the race with ANUGA, and the memory of a million cells.

Run as a script, this file prints the peak memory and the time of a step, for rain on rough ground.
"""

import argparse
import math
import resource
import time

import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh, surface
from vem_petsc.models import Manning, Outflow, ShallowWater

SQUARES = mesh.CellType.quadrilateral


def thacker(n):
    """One period on n² squares at order 1. The mesh and the forms are timed too."""
    start = time.perf_counter()
    msh = mesh.create_rectangle(MPI.COMM_SELF, [(-2, -2), (2, 2)], (n, n), SQUARES)
    x = ufl.SpatialCoordinate(msh)
    bed = 0.1 * (ufl.dot(x, x) - 1)
    level = 0.05 * (2 * x[0] - 0.5)
    frequency = math.sqrt(0.2 * 9.81)
    flow = ShallowWater(msh, 1, bed=bed, progress=False)
    flow.set_state(level=level, velocity=(0, frequency / 2))
    flow.solve(2 * math.pi / frequency)
    seconds = time.perf_counter() - start

    exact = ufl.max_value(level - bed, 0)
    error, volume = (
        fem.assemble_scalar(f * ufl.dx(degree=6)) for f in (abs(flow.depth - exact), exact)
    )
    return {"seconds": seconds, "error": error / volume}


def coarsest_thacker(tolerance):
    """The least n, in steps of 4, for which our error is within a tolerance."""
    n = 40
    while thacker(n)["error"] > tolerance:
        n += 4
    return n


def hills(x):
    """The height of the ground, on a map of 10 km."""
    return 0.02 * x[0] + 30 * ufl.sin(x[0] / 300) * ufl.cos(x[1] / 200)


def main():
    """Take some steps at order 0, with the depth and the velocity read after each."""
    flags = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    flags.add_argument("--side", type=int, default=1000, help="the squares along a side")
    flags.add_argument("--surface", action="store_true", help="on the slopes, and not on the map")
    options = flags.parse_known_args()[0]

    chart = surface.Chart(lambda s: ufl.as_vector([s[0], s[1], hills(s)]))
    counts = options.side, options.side
    msh = mesh.create_rectangle(
        MPI.COMM_SELF,
        [(0, 0), (1e4, 1e4)],
        counts,
        SQUARES,
        chart=chart if options.surface else None,
    )
    if options.surface:
        ground = {"gravity": (0, 0, -9.81)}
    else:
        ground = {"bed": hills(ufl.SpatialCoordinate(msh))}
    flow = ShallowWater(msh, 0, friction=Manning(0.03), source=1e-5, boundaries=Outflow(), **ground)

    fields = flow.depth, flow.velocity
    clock = []
    flow.solve(150, callback=lambda t: clock.append(time.perf_counter()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"{len(fields[0].x.array):,} cells: {peak:.2f} GB at the peak, and "
        f"{clock[-1] - clock[-2]:.2f} s for the last of {len(clock)} steps"
    )


if __name__ == "__main__":
    main()
