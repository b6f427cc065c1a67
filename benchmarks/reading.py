"""How the CPU time of reading and repairing a mesh grows with its cells.

    python benchmarks/reading.py [--cells 10000 100000 1000000] [--cases arrays clean.msh ...]

The whole call adds the topology and the geometry. User time leaves out the system's, which is
mostly that of clearing fresh memory.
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
from vem_petsc.meshing import from_arrays as creation

CASES = ["arrays", "clean.msh", "clean.vtu", "faulty.off", "separate.obj"]
PARTS = ["read and repair, user", "read and repair", "whole call, user", "whole call"]


def grid(n):
    """The unit square in n × n squares."""
    j, i = np.divmod(np.arange((n + 1) ** 2), n + 1)
    starts = np.flatnonzero((i < n) & (j < n))
    return starts[:, None] + [0, 1, n + 2, n + 1], np.stack([i / n, j / n, 0.0 * i], axis=1)


def prepare(case, count, folder):
    """A function that makes a mesh of about `count` cells."""
    n = round(count**0.5)
    cells, points = grid(n)
    if case == "arrays":
        return functools.partial(mesh.create_mesh, MPI.COMM_SELF, cells, points[:, :2])
    if case == "faulty.off":
        # Half of the cells are clockwise, and one in eight swallows the next, so nodes hang.
        row, column = np.divmod(np.arange(n * n), n)
        wide = np.flatnonzero((row % 2 == 0) & (column % 4 == 0) & (column < n - 1))
        cells[wide, 1:3] += 1
        cells = np.delete(cells, wide + 1, axis=0)
        cells[::2] = cells[::2, ::-1]
    if case == "separate.obj":  # No two cells share a point.
        cells, points = np.arange(cells.size).reshape(-1, 4), points[cells.ravel()]

    path = folder / case
    if path.suffix == ".off":
        with path.open("w") as file:
            file.write(f"OFF\n{len(points)} {len(cells)} 0\n")
            np.savetxt(file, points, "%.17g")
            np.savetxt(file, cells, "4 %d %d %d %d")
    else:
        meshio.write_points_cells(
            path, points, [("quad", cells)], file_format="gmsh" if "msh" in case else None
        )
    return functools.partial(io.read_mesh, path, MPI.COMM_SELF)


def cpu():
    """User seconds, and user and system seconds."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return np.array([usage.ru_utime, usage.ru_utime + usage.ru_stime])


def seconds(function, repeats):
    """The least times of some calls, for each of `PARTS`."""
    times, marks, build = [], [], creation.build_mesh
    with mock.patch.object(creation, "build_mesh", lambda *a: marks.append(cpu()) or build(*a)):
        for _ in range(repeats):
            start = cpu()
            function()
            times.append([*(marks[-1] - start), *(cpu() - start)])
    return np.min(times, axis=0)


def main():
    """Print each case's times, and the ratio of each to the one before."""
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
            table = np.transpose([seconds(call, options.repeats) for call in calls])
        for part, times in zip(PARTS, table, strict=True):
            ratios = ", ".join(f"{b / a:.1f}" for a, b in itertools.pairwise(times))
            row = "".join(f"{t:9.3f} s" for t in times)
            print(f"{case:14}{part:26}{row}   {ratios}", flush=True)


if __name__ == "__main__":
    main()
