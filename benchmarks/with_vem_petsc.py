"""The model problem in vem-petsc."""

import model
import ufl

from vem_petsc import fem, mesh
from vem_petsc.element.patches import cut_into_patches
from vem_petsc.fem.petsc import LinearProblem


def create_mesh(comm, cells):
    """Voronoi polygons on the unit square."""
    return mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), cells)


def create_problem(msh, k, **options):
    """The space, the boundary condition, the compiled forms and the empty matrix."""
    V = fem.functionspace(msh, ("VEM", k))
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, dofs, V)]
    return LinearProblem(*model.forms(V, k), bcs=bcs, petsc_options={"ksp_rtol": 1e-10} | options)


def assemble(msh, k):
    """All the way from the mesh to the matrix and the vector."""
    cut_into_patches(msh.geometry.cells.polygons)  # pypolydim pays for its triangles too.
    problem = create_problem(msh, k)
    problem.assemble()
    return problem


def run(msh, k):
    """Assemble, and then separately assemble and solve."""
    result = {}
    with model.timed(result, "assembly"):
        problem = assemble(msh, k)
    problem.A.destroy()
    with model.timed(result, "total"):
        cut_into_patches(msh.geometry.cells.polygons)
        problem = create_problem(msh, k)
        uh = problem.solve()
    x = ufl.SpatialCoordinate(msh)
    result["error"] = fem.errornorm(uh, model.exact(x[0], x[1], ufl))
    return result | {"dofs": problem.b.size, "iterations": problem.solver.getIterationNumber()}
