"""NGSolve's side of race.py and surfaces.py. This file runs in NGSolve's own environment.

Each line of the input names a function and its arguments, and gets a line of JSON.
"""

import json
import math
import sys
import time

import ngsolve as ng
import numpy as np
from netgen import occ
from scipy.sparse.linalg import LinearOperator, eigsh


def sphere(waves, order, cells):
    """Mesh the sphere with about so many triangles, and solve."""
    start = time.perf_counter()
    surface = occ.Sphere((0, 0, 0), 1).faces[0]
    width = math.sqrt(4 * math.pi / cells / 0.433)
    msh = ng.Mesh(occ.OCCGeometry(surface).GenerateMesh(maxh=width))
    msh.Curve(order)

    w = waves * math.pi
    x = ng.x
    y = ng.y
    z = ng.z
    exact = ng.sin(w * x) * ng.sin(w * y) * ng.exp(z) + z
    point = x, y, z
    slopes = [exact.Diff(a) for a in point]
    radial = sum(a * slope for a, slope in zip(point, slopes, strict=True))
    bends = [[slope.Diff(b) for b in point] for slope in slopes]
    twice = sum(point[i] * point[j] * bends[i][j] for i in range(3) for j in range(3))
    load = (exact - sum(bends[i][i] for i in range(3)) + 2 * radial + twice).Compile()

    V = ng.H1(msh, order=order)
    u, v = V.TnT()
    a = ng.BilinearForm((ng.grad(u).Trace() * ng.grad(v).Trace() + u * v) * ng.ds, symmetric=True)
    L = ng.LinearForm(load * v * ng.ds)
    uh = ng.GridFunction(V)
    a.Assemble(), L.Assemble()
    uh.vec.data = a.mat.Inverse(V.FreeDofs(), inverse="sparsecholesky") * L.vec
    seconds = time.perf_counter() - start
    squared = ng.Integrate((uh - exact) ** 2 * ng.ds(bonus_intorder=2 * order + 4), msh)
    return {"seconds": seconds, "error": math.sqrt(squared), "dofs": V.ndof}


def spectrum(path, exact, order, size):
    """From a STEP file to its first eigenvalues, by ARPACK with NGSolve's own factors."""
    start = time.perf_counter()
    faces = occ.Glue(occ.OCCGeometry(path).shape.faces)
    msh = ng.Mesh(occ.OCCGeometry(faces).GenerateMesh(maxh=size, curvaturesafety=0.1))
    msh.Curve(order)

    V = ng.H1(msh, order=order)
    u, v = V.TnT()
    a = ng.BilinearForm(ng.grad(u).Trace() * ng.grad(v).Trace() * ng.ds, symmetric=True).Assemble()
    m = ng.BilinearForm(u * v * ng.ds, symmetric=True).Assemble()
    shifted = a.mat.CreateMatrix()
    shifted.AsVector().data = a.mat.AsVector() + m.mat.AsVector()
    inverse = shifted.Inverse(inverse="sparsecholesky")
    A, M, solve = map(as_operator, (a.mat, m.mat, inverse))
    values, _ = eigsh(A, len(exact) + 1, M, sigma=-1, OPinv=solve, tol=1e-10)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "error": np.abs(np.sort(values)[1:] / exact - 1).max()}


def as_operator(matrix):
    """A matrix of NGSolve's, for SciPy."""
    x = matrix.CreateRowVector()
    y = matrix.CreateColVector()

    def product(values):
        x.FV().NumPy()[:] = values
        y.data = matrix * x
        return y.FV().NumPy().copy()

    return LinearOperator(matrix.shape, product, dtype=float)


if __name__ == "__main__":
    ng.SetNumThreads(1)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        run = {"sphere": sphere, "spectrum": spectrum}[name]
        print(json.dumps(run(*arguments)), flush=True)
