"""Cook's membrane: a tapered panel of nearly incompressible rubber, bent by a shear.

The panel is in plane strain, with E = 250 and ν = 0.4999. Its left side is clamped, and a total
force of 100 pulls its right side upwards. Elements that lock are far too stiff here. The table
has the `rise` of the upper right corner, and its `ratio` to the converged value 7.771.

    python demo_elasticity.py
    mpirun -n 3 python demo_elasticity.py --poisson 0.3 --levels 4 -ksp_converged_reason
"""

import numpy as np
import runner
import ufl
from runner import comm
from ufl import div, grad, inner, sym

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

CORNERS = [(0, 0), (48, 44), (48, 60), (0, 44)]
YOUNG = 250.0
POISSON = 0.4999
RISE = 7.771


def solve(msh, k, poisson):
    """The displacement is a vector, with a virtual element for each component."""
    V = fem.functionspace(msh, ("VEM", k, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu = YOUNG / (2 * (1 + poisson))
    lame = 2 * mu * poisson / (1 - 2 * poisson)
    a = (2 * mu * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * ufl.dx

    left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 48))
    ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, right, 1))
    L = inner(fem.Constant(msh, (0.0, 100 / 16)), v) * ds(1)
    clamped = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, left), V)

    uh = LinearProblem(a, L, bcs=[clamped], u=fem.Function(V, name="displacement")).solve()
    rise = fem.evaluate(uh, [CORNERS[2]])[0, 1]
    return uh, {
        "dofs": runner.dofs(V),
        "rise": rise,
        "ratio": rise / RISE if poisson == POISSON else None,
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    ratio = runner.number(above=-1, below=0.5)
    poisson = runner.flag("--poisson", type=ratio, default=POISSON, metavar="NU", help="below 0.5")
    options = runner.parse(__doc__, poisson, orders=(1, 2, 3))
    title = f"Cook's membrane, ν = {options.poisson:g}"
    columns = {"rise": ".4f", "ratio": ".4f"}
    study = runner.Study(options, title, columns, norms={}, poisson=options.poisson)
    uh = study.run(
        lambda level: mesh.create_voronoi(comm, mesh.Polygon(CORNERS), 100 * 4**level),
        lambda msh, k, level: solve(msh, k, options.poisson),
    )
    study.save("elasticity", [uh], "Displacement")


if __name__ == "__main__":
    main()
