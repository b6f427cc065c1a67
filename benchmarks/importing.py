"""Time the import of `fem.petsc`, and the way from there to a first small solution.

Each round starts a new process for vem-petsc and one for DOLFINx. A first round, which is not
counted, fills the caches of Python's bytecode, of our kernels and of DOLFINx's forms.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile

ELEMENTS = {"vem_petsc": "VEM", "dolfinx": "Lagrange"}
STAGES = "Import", "Import and first solve"

PROGRAM = """
import time

start = time.perf_counter()
from mpi4py import MPI
import {package}.fem.petsc
print(time.perf_counter() - start)

import ufl
from {package} import fem, mesh

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(msh, ("{element}", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
L = ufl.SpatialCoordinate(msh)[0] * v * ufl.dx
fem.petsc.LinearProblem(a, L, petsc_options_prefix="first_").solve()
print(time.perf_counter() - start)
"""


def seconds_of(package, bytecode_directory):
    """The time that a new process takes to reach the end of each stage."""
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": bytecode_directory,
    }
    program = PROGRAM.format(package=package, element=ELEMENTS[package])
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    return [float(line) for line in output.splitlines()]


def main():
    """Print our time over DOLFINx's, as the median of the rounds with its range."""
    flags = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    flags.add_argument("--rounds", type=int, default=7)
    options = flags.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        _, *rounds = [
            [seconds_of(package, directory) for package in ELEMENTS]
            for _ in range(options.rounds + 1)
        ]

    print(f"{'':24}{'ours / peer':17}{'ms, ours':>10}{'peer':>10}")
    for stage, label in enumerate(STAGES):
        ratios = [ours[stage] / peer[stage] for ours, peer in rounds]
        medians = [statistics.median(pair[side][stage] for pair in rounds) for side in (0, 1)]
        print(
            f"{label:24}{statistics.median(ratios):5.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
            f"{1e3 * medians[0]:10.0f}{1e3 * medians[1]:10.0f}"
        )


if __name__ == "__main__":
    main()
