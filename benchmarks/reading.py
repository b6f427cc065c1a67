"""How the CPU time of reading and repairing a mesh grows with its cells.

    python benchmarks/reading.py [--cells 10000 100000 1000000] [--cases arrays clean.msh ...]

Reading and repair end where the cells are distributed. The whole call also builds the topology and
the geometry. Both are given as user time, and as user and system time together. System time is
mostly spent in clearing fresh memory.
"""

import argparse
import functools
import itertools
import resource
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import meshio
import numpy as np
from mpi4py import MPI

from vem_petsc import io, mesh
from vem_petsc.meshing import from_raw

CASES = ["arrays", "clean.msh", "clean.vtu", "faulty.off", "separate.obj"]
PARTS = ["read and repair, user", "read and repair", "whole call, user", "whole call"]


def grid(n):
    """The cells (n², 4) and the points ((n + 1)², 3) of the unit square in n × n squares."""
    j, i = np.divmod(np.arange((n + 1) ** 2), n + 1)
    points = np.stack([i / n, j / n, np.zeros(len(i))], axis=1)
    lower_left = np.flatnonzero((i < n) & (j < n))
    cells = lower_left[:, None] + [0, 1, n + 2, n + 1]
    return cells, points


def with_faults(cells, n):
    """The cells of `grid(n)` with hanging nodes, and with every second cell clockwise."""
    # One cell in eight takes the place of its right neighbour too, so that nodes hang on it.
    row, column = np.divmod(np.arange(n * n), n)
    wide = np.flatnonzero((row % 2 == 0) & (column % 4 == 0) & (column < n - 1))
    cells[wide, 1:3] += 1
    cells = np.delete(cells, wide + 1, axis=0)

    cells[::2] = cells[::2, ::-1]
    return cells


def save(path, cells, points):
    """Write quadrilaterals in the format of the path's suffix."""
    if path.suffix == ".off":
        with path.open("w") as file:
            file.write(f"OFF\n{len(points)} {len(cells)} 0\n")
            np.savetxt(file, points, "%.17g")
            np.savetxt(file, cells, "4 %d %d %d %d")
    else:
        file_format = "gmsh" if path.suffix == ".msh" else None
        meshio.write_points_cells(path, points, [("quad", cells)], file_format=file_format)


def prepare(case, count, folder):
    """A function that makes the mesh of a case, with about `count` cells."""
    n = round(count**0.5)
    cells, points = grid(n)
    if case == "arrays":
        return functools.partial(mesh.create_mesh, MPI.COMM_SELF, cells, points[:, :2])

    if case == "faulty.off":
        cells = with_faults(cells, n)
    if case == "separate.obj":  # No two cells share a point.
        points = points[cells.ravel()]
        cells = np.arange(cells.size).reshape(-1, 4)
    save(folder / case, cells, points)
    return functools.partial(io.read_mesh, folder / case, MPI.COMM_SELF)


def cpu_seconds():
    """The process's user time so far, and its user and system time together."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return np.array([usage.ru_utime, usage.ru_utime + usage.ru_stime])


def best_seconds(make_mesh, repeats):
    """The least time of several calls, for each of `PARTS`."""
    build_mesh = from_raw.build_mesh
    repair_ends = []

    def timed_build_mesh(*arguments):
        repair_ends.append(cpu_seconds())
        return build_mesh(*arguments)

    times = []
    with mock.patch.object(from_raw, "build_mesh", timed_build_mesh):
        for _ in range(repeats):
            start = cpu_seconds()
            make_mesh()
            end = cpu_seconds()
            times.append([*(repair_ends[-1] - start), *(end - start)])
    return np.min(times, axis=0)


def main():
    """Print each case's times, and the ratio of each time to that of the next smaller mesh."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*repaired the mesh")

    print(f"{'cells':40}" + "".join(f"{count:11,}" for count in options.cells) + "   ratios")
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            calls = (prepare(case, count, Path(folder)) for count in options.cells)
            table = np.transpose([best_seconds(call, options.repeats) for call in calls])
        for part, times in zip(PARTS, table, strict=True):
            ratios = ", ".join(f"{new / old:.1f}" for old, new in itertools.pairwise(times))
            row = "".join(f"{t:9.3f} s" for t in times)
            print(f"{case:14}{part:26}{row}   {ratios}", flush=True)


if __name__ == "__main__":
    main()
