"""Flow in fractures: six in a plane of rock, and three that cross in space.

The first is the regular network of Flemisch et al. (2018). The unit square has conductivity 1, a
unit inflow on the left, and the pressure 1 on the right. A fracture is a line of interior edges.
Water runs along it, which adds ∫ ∂p/∂t ∂v/∂t to the form. The table has the pressure at three
points on the line x = 1/2; the published values are 1.18448, 1.16068 and 1.14565, and `distance` is
the largest difference from them.

In the second the rock is tight, and the mesh is the fractures alone: three squares, each of which
crosses the others. The flux u = -∇p is an unknown. Four sheets meet on each crossing line, where
their fluxes add up to zero without any term in the form. The exact pressure has a kink on one of
the lines, where water passes from one fracture into another. The table has the L² errors, and the
inflow that the sources and the boundary leave unaccounted for.

    python demo_fractures.py
    mpirun -n 3 python demo_fractures.py --order 4 --levels 2
"""

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import div, dot, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

# Each pair of fractures is a cross: where its lines meet, and from where to where they run.
CROSSES = [(1 / 2, 0, 1), (3 / 4, 1 / 2, 1), (5 / 8, 1 / 2, 3 / 4)]
PUBLISHED = {"bottom": (0.0, 1.18448), "middle": (0.5, 1.16068), "top": (1.0, 1.14565)}


def fractures(msh):
    """Tags for the edges that lie on a fracture."""
    found = []
    for middle, start, end in CROSSES:
        for across, along in (0, 1), (1, 0):

            def on_line(x, i=across, j=along, middle=middle, start=start, end=end):
                return np.isclose(x[i], middle) & (x[j] > start - 1e-9) & (x[j] < end + 1e-9)

            found.append(mesh.locate_entities(msh, 1, on_line))
    return mesh.meshtags(msh, 1, np.concatenate(found), 1)


def solve_network(msh, k):
    """The pressure in the rock, and a row of the table."""
    V = fem.functionspace(msh, ("VEM", k))
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
    ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, left, 1))
    dS = ufl.Measure("dS", domain=msh, subdomain_data=fractures(msh))

    # The derivative along an edge is the same from both sides, so either will do.
    t = ufl.perp(ufl.FacetNormal(msh))
    a = dot(grad(p), grad(v)) * ufl.dx + (dot(grad(p), t) * dot(grad(v), t))("+") * dS(1)
    bc = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, right), V)
    ph = LinearProblem(a, v * ds(1), bcs=[bc], u=fem.Function(V, name="pressure")).solve()

    heights, published = np.transpose(list(PUBLISHED.values()))
    values = fem.evaluate(ph, [(0.5, y) for y in heights])
    run = {"dofs": runner.dofs(V), "distance": np.abs(values - published).max()}
    return ph, run | dict(zip(PUBLISHED, values, strict=True))


def crossing_squares(n):
    """The coordinate planes in the cube [-1, 1]³, with n by n faces each. Rank 0 gives them all."""
    ids = np.arange((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    planes = [ids.take(n // 2, axis) for axis in range(3)]
    faces = [np.stack([p[:-1, :-1], p[1:, :-1], p[1:, 1:], p[:-1, 1:]], axis=-1) for p in planes]
    used, faces = np.unique(faces, return_inverse=True)
    points = 2 * np.column_stack(np.unravel_index(used, ids.shape)) / n - 1
    share = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, faces.reshape(-1, 4)[share], points[share])


def solve_crossing(msh, k):
    """The pressure and the flux in the fractures, and a row of the table."""
    W = fem.functionspace(msh, [("VEM-RT", k), ("DG", k - 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    exact = ufl.sin(2 * x[0]) * (ufl.exp(x[2]) + abs(x[1]) - abs(x[2])) + x[1] ** 3
    source = -div(grad(exact))

    a = (dot(u, v) - p * div(v) - q * div(u)) * ufl.dx
    L = -source * q * ufl.dx(degree=12) - exact * dot(v, n) * ufl.ds  # The pressure is a load.
    uh, ph = LinearProblem(a, L).solve().split()
    uh.name = "flux"
    ph.name = "pressure"
    return [uh, ph], {
        "dofs": runner.dofs(W),
        "flux": fem.errornorm(uh, -grad(exact)),
        "pressure": fem.errornorm(ph, exact),
        "lost": abs(integral(source * ufl.dx(degree=12) - dot(uh, n) * ufl.ds)),
    }


def main():
    """Solve both for each order on each level, and write the last solutions."""
    options = runner.parse(__doc__, orders=(1, 2, 3))
    square = mesh.CellType.quadrilateral
    columns = dict.fromkeys(PUBLISHED, ".5f") | {"distance": ".1e"}
    network = runner.Study(options, "A network of six fractures", columns, norms={})
    ph = network.run(
        lambda level: mesh.create_unit_square(comm, 8 * 2**level, 8 * 2**level, square),
        lambda msh, k, level: solve_network(msh, k),
    )
    network.save("fractures", [ph], "Pressure")

    norms = {"flux": "u", "pressure": "p"}
    crossing = runner.Study(options, "\nThree crossing fractures", {"lost": ".1e"}, norms)
    fields = crossing.run(
        lambda level: crossing_squares(4 * 2**level), lambda msh, k, level: solve_crossing(msh, k)
    )
    crossing.save("crossing_fractures", fields, "Flux")
    runner.save_json(options, network.runs, crossing=crossing.runs)


if __name__ == "__main__":
    main()
