"""The model problem in vem-petsc."""

import model
import numpy as np
import ufl

from vem_petsc import fem, mesh
from vem_petsc.element.cell.frames import FramedCells
from vem_petsc.fem.petsc import LinearProblem


def create_mesh(comm, cells):
    """Voronoi polygons on the unit square."""
    return mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), cells)


def renewed(msh):
    """The same polygons as a mesh that is new to the library, which has then cached nothing."""
    rings = msh.topology.connectivity(2, 0)
    cells = np.split(rings.array, rings.offsets[1:-1])
    return mesh.create_mesh(msh.comm, cells, msh.geometry.x[:, :2])


def create_problem(msh, k, times=None, **options):
    """The space, the boundary condition, the compiled forms and the empty matrix."""
    V = fem.functionspace(msh, ("VEM", k))
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, dofs, V)]
    with model.timed({} if times is None else times, "forms"):
        a, L = fem.form(model.forms(V, k))
    return LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_rtol": 1e-10} | options)


def assemble(msh, k, times=None):
    """All the way from the mesh to the matrix and the vector."""
    FramedCells(msh.geometry.cells.polygons)  # These are the patches; pypolydim pays for its own.
    problem = create_problem(msh, k, times)
    problem.assemble()
    return problem


def run(msh, k):
    """Assemble, and then separately assemble and solve. As for DOLFINx, `fem.form` is left out."""
    result, first, second = {}, {}, {}
    msh = renewed(msh)
    with model.timed(result, "assembly"):
        problem = assemble(msh, k, first)
    problem.A.destroy()
    msh = renewed(msh)
    with model.timed(result, "total"):
        FramedCells(msh.geometry.cells.polygons)
        problem = create_problem(msh, k, second)
        uh = problem.solve()
    result["assembly"] -= first["forms"]
    result["total"] -= second["forms"]
    result["iterations"] = problem.solver.getIterationNumber()
    problem.solver.setTolerances(rtol=1e-13)  # The peers' errors come from direct solves.
    problem.solve()
    x = ufl.SpatialCoordinate(msh)
    result["error"] = fem.errornorm(uh, model.exact(x[0], x[1], ufl))
    return result | {"dofs": problem.b.size}
