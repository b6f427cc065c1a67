"""An aquifer drains into a branching river, which carries the rain out of the catchment.

The head h lives on all cells, and the river's level s on the edges that follow its course:

    -div(T grad h) = R           in the aquifer, which loses C (h - s) along the river,
    -d/dl (K ds/dl) = C (h - s)  along the river, with s = 0 at its mouth.

The discharges of three reaches balance at each junction, without any term in the form. Lengths are
in metres and times in days. The table has the highest head, and the discharge -K ds/dl at the mouth
over all the rain, which tends to 1. The seepage into the river equals the rain on every mesh, and
`lost` is their relative difference.

    python demo_river.py
    mpirun -n 3 python demo_river.py --order 2 --levels 3
"""

import numpy as np
import runner
import shapely
import ufl
from runner import comm, integral
from ufl import dot, ds, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

TRANSMISSIVITY = 100.0  # T
RECHARGE = 1e-3  # R
LEAKANCE = 2.0  # C
CONVEYANCE = 4e6  # K

CATCHMENT = shapely.Polygon(
    [(0, -300), (1200, -1300), (3000, -1400), (4200, -400), (4000, 900), (2400, 1500), (900, 1100)]
    + [(0, 300)]
)
REACHES = [
    [(0, 0), (500, 100), (1000, -50), (1600, 0), (2300, -150), (3000, -50), (3600, -250)],
    [(1000, -50), (1400, -550), (2000, -850), (2700, -950)],
    [(1600, 0), (2000, 500), (2600, 750), (3300, 700)],
    [(2000, 500), (2050, 1050)],
]


def solve(aquifer, k):
    """The head and the level, and a row of the table."""
    river, *_ = mesh.create_submesh(aquifer, 1, mesh.locate_edges_along(aquifer, REACHES))
    H = fem.functionspace(aquifer, ("VEM", k))
    S = fem.functionspace(river, ("VEM", k))
    W = ufl.MixedFunctionSpace(H, S)
    (h, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    a = TRANSMISSIVITY * dot(grad(h), grad(v)) * dx(aquifer)
    a += (CONVEYANCE * dot(grad(s), grad(r)) + LEAKANCE * (h - s) * (v - r)) * dx(river)
    mouth = fem.locate_dofs_geometrical(S, lambda x: x[0] < 1e-6)
    bc = fem.dirichletbc(0.0, mouth, S)
    head = fem.Function(H, name="head")
    level = fem.Function(S, name="level")
    LinearProblem(a, RECHARGE * v * dx(aquifer), bcs=[bc], u=[head, level]).solve()

    # On a curve, ds sums over the ends. The sources have no discharge, and are left out.
    rain = RECHARGE * CATCHMENT.area
    is_mouth = ufl.conditional(ufl.SpatialCoordinate(river)[0] < 1, 1, 0)
    discharge = -CONVEYANCE * dot(grad(level), ufl.FacetNormal(river))
    return [head, level], {
        "dofs": runner.dofs(H) + runner.dofs(S),
        "highest": comm.allreduce(head.x.array.max(initial=-np.inf), max),
        "discharge": integral(is_mouth * discharge * ds(river)) / rain,
        "lost": 1 - integral(LEAKANCE * (head - level) * dx(river)) / rain,
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    options = runner.parse(__doc__, orders=(1, 2, 3), levels=2)
    columns = {"highest": ".4f", "discharge": ".6f", "lost": ".1e"}
    study = runner.Study(options, "An aquifer and its river", columns, norms={})
    head, level = study.run(
        lambda level: mesh.create_voronoi(comm, CATCHMENT, 200 * 4**level, lines=REACHES),
        lambda aquifer, k, _: solve(aquifer, k),
    )
    panels = [("Head in the aquifer (m)", head), ("Level of the river (m)", level)]
    runner.save(options, "river", [(0.0, [head, level])], panels)


if __name__ == "__main__":
    main()
