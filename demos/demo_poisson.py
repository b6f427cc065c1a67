"""Heat conduction, -div(κ grad u) = f, in a plate of two materials that Gmsh has meshed.

The file's physical groups give the materials and three kinds of boundary condition:

    ceramic, steel   κ = 1 and κ = 10
    left             u = g                       (Dirichlet)
    walls            κ ∂u/∂n = q                 (Neumann)
    hole             κ ∂u/∂n = α (ambient - u)   (Robin)

The data come from an exact solution, which has a kink where the materials meet. The last
column is the heat that leaves through the hole.

    python demo_poisson.py
    mpirun -n 3 python demo_poisson.py --order 2 --levels 4 -ksp_monitor
"""

import runner
import ufl
from runner import comm, integral
from ufl import div, dot, grad

from vem_petsc import fem, io, mesh
from vem_petsc.fem.petsc import LinearProblem

CONDUCTIVITIES = {"ceramic": 1.0, "steel": 10.0}
ALPHA = 5.0


def solve(msh, cell_tags, facet_tags, ids, k):
    """The temperature and the conductivity, and a row of the table."""
    # A function of ("DG", 0) has one value for each cell.
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)), name="conductivity")
    for material, value in CONDUCTIVITIES.items():
        kappa.x.array[cell_tags.find(ids[material])] = value

    # Both u and κ ∂u/∂n are continuous across the interface x = 1.
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    exact = ufl.sin(ufl.pi * (1 - x[0])) * ufl.exp(x[1]) / kappa + ufl.cos(2 * x[1])
    f = -div(kappa * grad(exact))
    q = kappa * dot(grad(exact), n)
    ambient = exact + q / ALPHA

    # Neumann and Robin conditions are integrals over tagged edges.
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    walls = ds(ids["walls"])
    hole = ds(ids["hole"])
    a = kappa * dot(grad(u), grad(v)) * ufl.dx + ALPHA * u * v * hole
    L = f * v * ufl.dx + q * v * walls + ALPHA * ambient * v * hole

    # A Dirichlet condition fixes the dofs on tagged edges.
    g = fem.Function(V)
    g.interpolate(exact)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facet_tags.find(ids["left"])))

    uh = LinearProblem(a, L, bcs=[bc], u=fem.Function(V, name="temperature")).solve()
    run = {
        **runner.errors(uh, exact),
        "heat": integral(ALPHA * (uh - ambient) * hole),
    }
    return [uh, kappa], run


def main():
    """Solve for each order on each refinement of the file's mesh, and write the last solution."""
    options = runner.parse(__doc__)
    data = io.read_mesh(runner.MESHES / "plate.msh", comm)
    ids = {name: group.tag for name, group in data.physical_groups.items()}
    levels = [(data.mesh, data.cell_tags, data.facet_tags)]
    while len(levels) < options.levels:
        levels.append(mesh.refine(*levels[-1]))

    study = runner.Study(options, "A plate of two materials", {"heat": ".6f"})
    fields = study.run(
        lambda level: levels[level][0], lambda _, k, level: solve(*levels[level], ids, k)
    )
    study.save("poisson", fields, "Temperature")


if __name__ == "__main__":
    main()
