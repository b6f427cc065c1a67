"""How much memory each class of problem gains over many solves.

    mpirun -n 4 python benchmarks/memory.py

The matrix changes before each solve. One problem is solved again and again, and then a new problem
is made for each solve. The table gives the growth of the largest rank's resident memory, from the
end of the tenth solve to the end of the last.
"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc

WARM_UP = 10


def resident_megabytes() -> float:
    """This rank's memory, as Linux counts it."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def poser(name: str, V: fem.FunctionSpace, kappa: fem.Constant) -> Callable[[], object]:
    """Pose a problem of the class, and return what solves it."""
    u = fem.Function(V)
    u_t = fem.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (kappa * ufl.inner(ufl.grad(w), ufl.grad(v)) + w * v) * ufl.dx
    L = ufl.SpatialCoordinate(V.mesh)[2] * v * ufl.dx
    if name == "EigenProblem":
        eigen = petsc.EigenProblem(a, w * v * ufl.dx)
        return lambda: eigen.solve(1)
    if name == "TransientProblem":
        transient = petsc.TransientProblem(u_t * v * ufl.dx + ufl.action(a, u) - L, u, u_t)
        return lambda: transient.solve(float(transient.time) + 0.1, 0.1)
    if name == "NonlinearProblem":
        return petsc.NonlinearProblem(ufl.action(a, u) - L, u).solve
    return getattr(petsc, name)(a, L).solve


def growth(name: str, V: fem.FunctionSpace, solves: int, is_new: bool) -> float:
    """The megabytes gained by the rank that gains most."""
    kappa = fem.Constant(V.mesh, 1.0)
    solve = poser(name, V, kappa)
    before = 0.0
    for i in range(WARM_UP + solves):
        kappa.value = 1 + i / solves
        solve = poser(name, V, kappa) if is_new else solve
        solve()
        before = resident_megabytes() if i < WARM_UP else before
    return V.mesh.comm.allreduce(resident_megabytes() - before, MPI.MAX)


def main() -> None:
    """Print the table."""
    names = [f"{kind}Problem" for kind in ("Linear", "Jacobi", "Nonlinear", "Transient", "Eigen")]
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--cells", type=int, default=400, help="in each hemisphere")
    parser.add_argument("--solves", type=int, default=200)
    parser.add_argument("--classes", nargs="+", choices=names, default=names)
    arguments = parser.parse_known_args()[0]
    comm = MPI.COMM_WORLD
    V = fem.functionspace(mesh.create_sphere(comm, arguments.cells), ("VEM", 2))
    show = print if comm.rank == 0 else lambda *_, **__: None
    show(f"{V.dofmap.index_map.size_global} unknowns on {comm.size} ranks\n")
    show("| Class | One problem, MB | New problems, MB |\n| --- | --- | --- |")
    for name in arguments.classes:
        same, new = (growth(name, V, arguments.solves, is_new) for is_new in (False, True))
        show(f"| `{name}` | {same:.1f} | {new:.1f} |", flush=True)


if __name__ == "__main__":
    main()
