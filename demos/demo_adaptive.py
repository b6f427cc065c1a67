"""Two problems on which uniform meshes waste their unknowns, solved by `adapt`.

The corner: -Δu = 0 on (-1, 1)² less a quadrant, with u = r^(2/3) sin(2θ/3). Its gradient is
infinite at the origin, so on uniform meshes the H¹ order is 2/3 whatever k is.

The front: -Δu + u = f on the unit sphere, with u = tanh(20 (n·x - 0.3)). It jumps from -1 to 1
across a circle that crosses the seam between the two charts.

`adapt` needs only a function that poses the problem on any mesh. It estimates each cell's error
from those forms, splits the worst cells, and restores the order k. Here it gets as many unknowns as
the finest uniform mesh has; in your own program, give it `tolerance=` instead.

    python demo_adaptive.py
    mpirun -n 4 python demo_adaptive.py --order 4 --levels 6
"""

import numpy as np
import refinement
import runner
import ufl
from runner import comm
from ufl import div, dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def l_shape():
    """The corner's domain, in 12 squares."""
    if comm.rank > 0:
        return mesh.create_mesh(comm, [], [])

    # The nodes of a grid of 4 by 4 squares are numbered row by row. Its lower right is left out.
    lower_left_nodes = [5 * j + i for j, i in np.ndindex(4, 4) if i < 2 or j > 1]
    squares = np.add.outer(lower_left_nodes, [0, 1, 6, 5])
    nodes, cells = np.unique(squares, return_inverse=True)
    points = np.column_stack([nodes % 5, nodes // 5]) / 2 - 1
    return mesh.create_mesh(comm, cells.reshape(-1, 4), points)


def corner(msh):
    """The corner's solution. The branch cut of the angle lies in the missing quadrant."""
    x, y = ufl.SpatialCoordinate(msh)
    angle = ufl.atan2(-x - y, y - x) + 3 * ufl.pi / 4
    return (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)


def pose_corner(msh, k):
    """Laplace's equation, with the solution on the boundary."""
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    g = fem.Function(V)
    g.interpolate(corner(msh))
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    a = inner(grad(u), grad(v)) * dx
    L = fem.Constant(msh, 0.0) * v * dx
    return LinearProblem(a, L, bcs=[fem.dirichletbc(g, boundary)])


def front(msh):
    """The solution on the sphere."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.tanh(20 * (0.8 * x[0] + 0.6 * x[2] - 0.3))


def pose_front(msh, k):
    """Diffusion and reaction, with the load whose solution is the front."""
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = front(msh)
    a = (inner(grad(u), grad(v)) + u * v) * dx
    L = (exact - div(grad(exact))) * v * dx
    return LinearProblem(a, L)


def main():
    """Refine both problems in both ways."""
    options = runner.parse(__doc__, orders=(1, 2, 3), levels=5)
    runs = []
    for name, pose, exact, first in (
        ("corner", pose_corner, corner, l_shape()),
        ("front", pose_front, front, mesh.create_sphere(comm, 12, size="even")),
    ):
        meshes = [first]
        while len(meshes) < options.levels:
            meshes.append(mesh.refine(meshes[-1]))

        def errors(uh, k, exact=exact):
            return runner.errors(uh, exact(uh.function_space.mesh))

        rows = refinement.compare(options, f"adaptive_{name}", f"The {name}", pose, errors, meshes)
        runs += [run | {"problem": name} for run in rows]
    runner.save_json(options, runs)


if __name__ == "__main__":
    main()
