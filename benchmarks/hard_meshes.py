"""The default multigrid's iterations where the coefficients or the cells are awkward.

The arguments are mesh files. Each is refined until multigrid takes it, and solved for k = 1 to 4.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

# isort: split
import model
import ufl

from vem_petsc import MeshError, fem, io, mesh, surface
from vem_petsc.fem.petsc import LinearProblem


def iterations(msh, k):
    """The iterations to 1e-10 for -Δu + u = x, or "LU" if multigrid gave up."""
    V = fem.functionspace(msh, ("VEM", k))
    while V.dofmap.index_map.size_global <= 4000:
        V = fem.functionspace(mesh.refine(V.mesh), ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    bcs = [fem.dirichletbc(0.0, rim, V)]
    options = {"ksp_rtol": 1e-10, "pc_mg_type": "multiplicative"}  # A tuned multigrid is kept.
    problem = LinearProblem(a, x[0] * v * ufl.dx, bcs=bcs, petsc_options=options)
    problem.solve()
    return model.iterations(problem)


def report(name, msh):
    """Print one line."""
    counts = [iterations(msh, k) for k in (1, 2, 3, 4)]
    if msh.comm.rank == 0:
        print(f"{name:32}", *(f"{count:>4}" for count in counts), flush=True)


def ripples(amplitude):
    """The chart of test case 3."""
    return surface.monge(
        lambda s: ufl.sqrt(2 - s**2 + amplitude * ufl.cos(2.5 * ufl.pi * s**2) ** 2)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for amplitude in (0.5, 2):
        region = mesh.Sector(ufl.pi / 2)
        chart = ripples(amplitude)
        report(
            f"case 3, a = {amplitude}",
            mesh.create_voronoi(MPI.COMM_WORLD, region, 6400, chart=chart),
        )
    for path in map(Path, sys.argv[1:]):
        try:
            report(path.name, io.read_mesh(path, MPI.COMM_WORLD).mesh)
        except MeshError as error:
            print(error)
