"""Flow through rock with six fractures: the regular network of Flemisch et al. (2018).

The unit square has conductivity 1, a unit inflow on the left, and the pressure 1 on the right.
A fracture is a line of interior edges. Water runs along it, which adds ∫ ∂p/∂t ∂v/∂t to the form.
The table has the pressure at three points on the line x = 1/2; the published values are 1.18448,
1.16068 and 1.14565, and `distance` is the largest difference from them.

    python demo_fractures.py
    mpirun -n 3 python demo_fractures.py --order 4 --levels 2
"""

import common
import numpy as np
import ufl
from common import comm
from ufl import dot, grad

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


def solve(msh, k):
    """The pressure, and a row of the table."""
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
    run = {"dofs": V.dofmap.index_map.size_global, "distance": np.abs(values - published).max()}
    return ph, run | dict(zip(PUBLISHED, values, strict=True))


def main():
    """Solve for each order on each level, and write the last solution."""
    options = common.parse(common.parser(__doc__, orders=(1, 2, 3)))
    common.say(f"A network of six fractures, {comm.size} rank(s).")
    table = common.Table(dict.fromkeys(PUBLISHED, ".5f") | {"distance": ".1e"}, has_errors=False)
    counts = [8 * 2**level for level in range(options.levels)]
    meshes = [mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral) for n in counts]
    ph = table.fill(options, meshes, lambda msh, k, _: solve(msh, k))
    table.save(options.output / "fractures", [ph], "Pressure")


if __name__ == "__main__":
    main()
