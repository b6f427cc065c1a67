"""The Laplace-Beltrami equation -Δu = f on the unit sphere.

Two stereographic charts take the unit disk onto the two hemispheres. Each hemisphere is a
subdomain with its own matrix on its own group of ranks, and a Jacobi iteration couples them
along the equator. Constants solve the homogeneous problem, so the solution has zero mean.

    mpirun -n 8 python demo_sphere.py
    mpirun -n 8 python demo_sphere.py --order 3 -ksp_type richardson -ksp_monitor
"""

import math

import runner
import ufl
from runner import comm, integral

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem


def laplace_beltrami(V, exact):
    """The forms of -Δu = f. On a surface, grad and div are the tangential operators."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = -ufl.div(ufl.grad(exact))
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx


def solve_coupled(sphere, k, problem_class):
    """Solve on the whole sphere. The exact solution gives the load and the errors, no more."""
    x = ufl.SpatialCoordinate(sphere)
    exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.exp(x[2]) + x[2]
    V = fem.functionspace(sphere, ("VEM", k))
    problem = problem_class(*laplace_beltrami(V, exact))
    uh = problem.solve()
    return uh, runner.errors(uh, exact) | {"sweeps": getattr(problem, "sweeps", 0)}


# L² errors of Bachini, Manzini and Putti's test case 4, by level, for k = 1 to 4.
PUBLISHED = [
    (2.12e-1, 3.23e-2, 3.85e-3, 3.68e-4),
    (5.52e-2, 3.96e-3, 2.36e-4, 1.15e-5),
    (1.38e-2, 4.88e-4, 1.47e-5, 3.61e-7),
    (3.42e-3, 6.05e-5, 9.02e-7, 1.11e-8),
    (8.78e-4, 7.53e-6, 5.63e-8, 3.44e-10),
]


def solve_published(hemispheres, k):
    """The paper's version: each hemisphere alone, with the exact solution on a rim of chords."""
    dofs = 0
    l2 = 0.0
    h1 = 0.0
    for half in reversed(hemispheres):
        s = surface.chart_coordinate(half)
        exact = ufl.sin(2 * ufl.pi * s[0]) * ufl.sin(2 * ufl.pi * s[1])
        V = fem.functionspace(half, ("VEM", k), gradient_degree=k - 1, value_degree=k - 1)
        g = fem.Function(V)
        g.interpolate(exact)
        rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(half.topology))
        uh = LinearProblem(*laplace_beltrami(V, exact), bcs=[fem.dirichletbc(g, rim)]).solve()

        # The paper measures in the chart, so divide by the area element. The chart is conformal,
        # which leaves the H¹ seminorm as it is.
        density = 4 / (1 + ufl.dot(s, s)) ** 2
        squared = (uh - exact) ** 2 / density * ufl.dx(degree=2 * k + 4)
        l2 += integral(squared)
        h1 += fem.errornorm(uh, exact, "H1") ** 2
        dofs += runner.dofs(V)
    return uh, {"dofs": dofs, "l2": math.sqrt(l2), "h1": math.sqrt(h1), "sweeps": 0}


def create_hemispheres(cells):
    """Two meshes that do not touch."""
    charts = [surface.stereographic(pole) for pole in ("north", "south")]
    return [mesh.create_voronoi(comm, mesh.Disk(), cells, chart=c, curved=False) for c in charts]


def main():
    """Solve for each order on each level, and write the last solution."""
    couplings = ["jacobi", "monolithic", "published"]
    options = runner.parse(__doc__, runner.flag("--coupling", choices=couplings, default="jacobi"))
    coupling = options.coupling
    is_published = coupling == "published"

    def create_mesh(level):
        cells = 100 * 4**level
        return create_hemispheres(cells) if is_published else mesh.create_sphere(comm, cells)

    def solve(msh, k, level):
        if is_published:
            uh, row = solve_published(msh, k)
            if level < len(PUBLISHED) and k <= 4:
                row["published"] = PUBLISHED[level][k - 1]
                row["ratio"] = row["l2"] / row["published"]
        else:
            problem_class = JacobiProblem if coupling == "jacobi" else LinearProblem
            uh, row = solve_coupled(msh, k, problem_class)
        return uh, row | {"cells": 100 * 4**level}

    runner.say("Cells are counted for one hemisphere, dofs for both.")
    columns = {"published": ".2e", "ratio": ".2f"} if is_published else {"sweeps": "d"}
    study = runner.Study(
        options, f"The unit sphere, {coupling} coupling", columns, coupling=coupling
    )
    uh = study.run(create_mesh, solve)
    uh.name = "u"
    study.save("sphere", [uh], "u")


if __name__ == "__main__":
    main()
