"""Explicit steps on two ranks, against two separate jobs with as many cells on each core.

Run as a script, this file is one such job. It prints the seconds of a step for each cell on a rank.
"""

import math
import subprocess
import sys

import with_vem_petsc as ours
from mpi4py import MPI

_STEPS = 2000  # At k = 0. Separate jobs must run for long enough to overlap.


def together_and_apart(n, k):
    """The seconds of a step for each cell on a core: on two ranks, and in two jobs at once."""
    job = [sys.executable, __file__, str(n), str(k)]
    together = _start(["mpirun", "-n", "2", *job])
    seconds_together = _seconds_of(together)
    apart = [_start(job) for _ in range(2)]
    seconds_apart = max(map(_seconds_of, apart))
    return [
        {"seconds": each * 2 * n**2, "error": 0.0} for each in (seconds_together, seconds_apart)
    ]


def _start(command):
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def _seconds_of(process):
    output, _ = process.communicate()
    return float(output)


def main():
    """Time the steps with about 2 n² triangles on each rank."""
    comm = MPI.COMM_WORLD
    n, k = map(int, sys.argv[1:3])
    n = round(n * math.sqrt(comm.size))
    seconds = ours.water_step(n, k, comm, _STEPS // (1 + 3 * k))["seconds"]
    if comm.rank == 0:
        print(seconds * comm.size / (2 * n**2))


if __name__ == "__main__":
    main()
