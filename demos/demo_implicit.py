"""The Laplace-Beltrami equation -Δu + u = f on Dziuk's surface, (x - z²)² + y² + z² = 1.

The surface is given as the zeros of a function. Flat triangles only say how it is connected:
`level_set=` lifts each onto the exact surface, so the error falls as h^(k+1) for every order k.
With --flat the triangles stay flat, and the error of the geometry holds all orders at h².

    python demo_implicit.py
    mpirun -n 4 python demo_implicit.py --order 4 --levels 4
"""

import numpy as np
import runner
import scipy.spatial
import ufl
from runner import comm

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def dziuk(x):
    """Zero on the surface. It need not be a distance."""
    return (x[0] - x[2] ** 2) ** 2 + x[1] ** 2 + x[2] ** 2 - 1


def solution_and_load(msh):
    """The solution u = xy, and its load from the normal n and the mean curvature H = div n.

    On the lifted mesh, `-div(grad(u)) + u` gives the same. This form also holds on flat triangles.
    """
    x = ufl.variable(ufl.SpatialCoordinate(msh))
    gradient = ufl.diff(dziuk(x), x)
    n = gradient / ufl.sqrt(ufl.dot(gradient, gradient))
    curvature = ufl.tr(ufl.diff(n, x))
    exact = x[0] * x[1]
    return exact, 2 * n[0] * n[1] + curvature * (x[1] * n[0] + x[0] * n[1]) + exact


def solve(msh, k):
    """Solve at order k, and measure the errors."""
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact, f = solution_and_load(msh)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    uh = LinearProblem(a, f * v * ufl.dx, u=fem.Function(V, name="u")).solve()
    return uh, runner.errors(uh, exact)


def triangles(level):
    """The triangles and points of a subdivided icosahedron, bent like the surface."""
    golden = (1 + np.sqrt(5)) / 2
    corners = [(0, a, b * golden) for a in (1, -1) for b in (1, -1)]
    points = np.vstack([np.roll(corners, shift, axis=1) for shift in range(3)])
    points /= np.hypot(1, golden)
    cells = scipy.spatial.ConvexHull(points).simplices  # They run either way, which does no harm.
    for _ in range(level + 2):
        edges = np.unique(np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
        middles = points[edges].sum(axis=1)
        points = np.vstack([points, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
        cells = scipy.spatial.ConvexHull(points).simplices
    x, y, z = points.T
    return cells, np.column_stack([x + z**2, y, z])


def create_mesh(level, level_set):
    """Rank 0 gives all the triangles."""
    cells, points = triangles(level) if comm.rank == 0 else ([], np.zeros((0, 3)))
    return mesh.create_mesh(comm, cells, points, level_set=level_set)


def main():
    """Solve for each order on each level, and write the last solution."""
    flat = runner.flag("--flat", action="store_true", help="do not lift the triangles")
    options = runner.parse(__doc__, flat)
    kind, level_set = ("flat", None) if options.flat else ("lifted", dziuk)
    study = runner.Study(options, f"Dziuk's surface, {kind} triangles", geometry=kind)
    uh = study.run(lambda level: create_mesh(level, level_set), lambda msh, k, level: solve(msh, k))
    study.save("implicit", [uh], f"u on {kind} triangles", view=(15, -70))


if __name__ == "__main__":
    main()
