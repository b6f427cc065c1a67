"""Count JacobiProblem's sweeps for -Δu = f on the unit sphere, cut up in several ways.

Each entry is the number of sweeps with the default Krylov method / with Richardson's.

    python benchmarks/sweeps.py
"""

import numpy as np
import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem

comm = MPI.COMM_WORLD
CELLS = (150, 600, 2400)
ORDERS = (1, 4)


def caps(sphere, count):
    """Tag each cell with the nearest of some evenly spread points."""
    z = 1 - (2 * np.arange(count) + 1) / count
    turn = np.exp(2.39996j * np.arange(count))
    sites = np.array([np.sqrt(1 - z**2) * turn.real, np.sqrt(1 - z**2) * turn.imag, z])
    centres = fem.functionspace(sphere, ("DG", 0)).tabulate_dof_coordinates()
    return mesh.meshtags(sphere, 2, np.arange(len(centres)), (centres @ sites).argmax(axis=1))


def measure(sphere, k, count):
    """The sweeps of both methods, and their largest distance from the monolithic solution."""
    V = fem.functionspace(sphere, ("VEM", k))
    x = ufl.SpatialCoordinate(sphere)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = -ufl.div(ufl.grad(ufl.exp(x[0] + x[2]))) * v * ufl.dx
    whole = LinearProblem(a, L).solve().x.array
    sweeps = []
    distance = 0.0
    for kind in ("fgmres", "richardson"):
        tags = caps(sphere, count) if count else None
        problem = JacobiProblem(a, L, subdomains=tags, petsc_options={"ksp_type": kind})
        distance = max(distance, np.abs(problem.solve().x.array - whole).max(initial=0))
        sweeps.append(problem.sweeps)
    return "{} / {}".format(*sweeps), comm.allreduce(distance, MPI.MAX)


def main():
    """Print a Markdown table."""
    say = print if comm.rank == 0 else lambda *words, **options: None
    cubed = [mesh.create_cubed_sphere(comm, n // 6) for n in CELLS]
    cases = {
        "2 hemispheres": ([mesh.create_sphere(comm, n // 2) for n in CELLS], None),
        "2, cells 4 : 1": ([mesh.create_sphere(comm, (4 * n // 5, n // 5)) for n in CELLS], None),
        "6 faces of the cubed sphere": (cubed, None),
        "24, by tags": (cubed, 24),
        "100, by tags": (cubed, 100),
    }
    say("| Subdomains | k |", *(f"{n} cells |" for n in CELLS))
    say("| --- " * (2 + len(CELLS)) + "|")
    largest = 0.0
    for name, (meshes, count) in cases.items():
        for k in ORDERS:
            entries, distances = zip(*(measure(each, k, count) for each in meshes), strict=True)
            say(f"| {name} | {k} |", *(f"{entry} |" for entry in entries), flush=True)
            largest = max(largest, *distances)
    say(f"The largest difference from LinearProblem's solution is {largest:.1e}.")


if __name__ == "__main__":
    main()
