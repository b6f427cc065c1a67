"""What the default scheme chooses, and what it costs, on one rank.

Each row assembles a matrix and a load vector twice: untuned, and with ℓ = k - 1 and a quadrature
of degree 2k given explicitly. Times are the least CPU time of three runs, compilation included.
"""

import itertools
import time

import numpy as np
import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh, surface
from vem_petsc.fem import petsc

ROUNDS = itertools.count(1)


def ripples(s):
    """The surface of test case 3, with a = 2."""
    square = ufl.dot(s, s)
    return ufl.sqrt(2 - square + 2 * ufl.cos(5 * ufl.pi / 2 * square) ** 2)


def assemble(V, diffusivity, dx):
    """The CPU time of an assembly, and the compiled bilinear form."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    kappa = diffusivity(x)
    exact = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1])
    kappa *= 1 + 1e-9 * next(ROUNDS)  # So the forms are new, and are compiled.
    start = time.process_time()
    a = fem.form((kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * dx)
    petsc.assemble_matrix(a)
    petsc.assemble_vector((exact - ufl.div(kappa * ufl.grad(exact))) * v * dx)
    return time.process_time() - start, a


def mean_degrees(a):
    """The means over the cells of ℓ and of the quadrature's degree."""
    chosen = []
    for piece in a.pieces():
        degrees = [(*each.gradients.values(), each.quadrature) for each in piece.degrees.values()]
        chosen.append(np.array(degrees)[a.mesh.geometry.cells.charts[piece.region.cells]])
    return np.concatenate(chosen).mean(axis=0)


def main():
    """Print a row for each problem and order."""
    comm = MPI.COMM_SELF
    square = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
    rippled = mesh.create_voronoi(comm, mesh.Sector(np.pi / 2), 6400, chart=surface.monge(ripples))
    problems = {
        "plane, 1 + xy": (mesh.create_voronoi(comm, square, 6400), lambda x: 1 + x[0] * x[1]),
        "sphere": (mesh.create_sphere(comm, 3200), lambda x: 1),
        "ripples": (rippled, lambda x: 1),
    }
    print("6400 cells     k  mean ℓ  mean degree  seconds  over explicit")
    for name, (msh, diffusivity) in problems.items():
        for k in (1, 2, 4):
            V, W = (fem.functionspace(msh, ("VEM", k), gradient_degree=g) for g in (None, k - 1))
            untuned = explicit = np.inf
            for _ in range(3):
                explicit = min(explicit, assemble(W, diffusivity, ufl.dx(degree=2 * k))[0])
                seconds, a = assemble(V, diffusivity, ufl.dx)
                untuned = min(untuned, seconds)
            ell, degree = mean_degrees(a)
            print(f"{name:14}{k:2}{ell:8.1f}{degree:13.1f}{untuned:9.3f}{untuned / explicit:15.2f}")


if __name__ == "__main__":
    main()
