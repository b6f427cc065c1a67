"""Writing and reading a checkpoint, beside solving for what it holds. Run it on a quiet machine."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import tempfile
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

# isort: split
import with_vem_petsc as ours

from vem_petsc import fem, io, mesh

COMM = MPI.COMM_WORLD
UNKNOWNS_A_SQUARE = {1: 1, 2: 4, 4: 13}


def timed(call):
    """The seconds that all ranks need for a call, and its result."""
    COMM.Barrier()
    start = time.perf_counter()
    result = call()
    COMM.Barrier()
    return time.perf_counter() - start, result


def one_round(unknowns, k, path):
    """The seconds to solve, to write the mesh and the solution, and to read both."""

    def write():
        with io.Checkpoint(COMM, path, "w") as file:
            file.write_function(uh)

    def read():
        with io.Checkpoint(COMM, path) as file:
            V = fem.functionspace(file.read_mesh().mesh, ("VEM", k))
            file.read_function(fem.Function(V, name=uh.name))

    n = round((unknowns / UNKNOWNS_A_SQUARE[k]) ** 0.5)
    msh = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    solving, uh = timed(lambda: ours.create_problem(msh, k).solve())
    return solving, timed(write)[0], timed(read)[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder) / "run.h5")
        for k in UNKNOWNS_A_SQUARE:
            one_round(1000, k, path)  # It loads the kernels.
            rounds = [[one_round(size, k, path) for size in (1e5, 1e6)] for _ in range(3)]
            small, large = np.median(rounds, axis=0)
            if COMM.rank == 0:
                shares = large[1:] / large[0]
                growths = large[1:] / small[1:]
                print(
                    f"k = {k}: a million unknowns are written in {shares[0]:.2f} and read in "
                    f"{shares[1]:.2f} of the solve's {large[0]:.1f} s, which is {growths[0]:.1f} "
                    f"and {growths[1]:.1f} times as long as for a tenth of them; "
                    f"{path.stat().st_size / 1e6:.0f} MB",
                    flush=True,
                )
        COMM.Barrier()
