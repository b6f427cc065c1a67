"""The problems that every library solves on the unit square, with u = sin 2πx sin 2πy.

The first is -div((1 + xy) ∇u) + u = f. Every integral has a quadrature of degree 2k.
"""

import contextlib
import math
import time

import ufl
from petsc4py import PETSc

W = 2 * math.pi


def load(x, y, functions):
    """The load, written with the sin and cos of `math`, numpy or UFL."""
    sx = functions.sin(W * x)
    sy = functions.sin(W * y)
    cx = functions.cos(W * x)
    cy = functions.cos(W * y)
    return (1 + 2 * W**2 * (1 + x * y)) * sx * sy - W * (y * cx * sy + x * sx * cy)


def exact(x, y, functions):
    """The solution."""
    return functions.sin(W * x) * functions.sin(W * y)


def solution(V):
    """The same in UFL; for a space of vectors, in both components."""
    u = exact(*ufl.SpatialCoordinate(V.mesh), ufl)
    return ufl.as_vector([u, u]) if V.value_shape else u


def forms(V, k):
    """The bilinear and the linear form, for us and for DOLFINx."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    a = ((1 + x[0] * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * _dx(k)
    return a, load(x[0], x[1], ufl) * v * _dx(k)


def elasticity(V, k):
    """Those of a body with λ = 1.5 and μ = 1."""

    def stress(u):
        return 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(2)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(u), ufl.grad(v)) * _dx(k)
    return a, -ufl.inner(ufl.div(stress(solution(V))), v) * _dx(k)


def step(w, k):
    """The right side of a time step."""
    v = ufl.TestFunction(w.function_space)
    return (w * v - 0.1 * ufl.inner(ufl.grad(w), ufl.grad(v))) * _dx(k)


STEP_ENERGY = 0.25 - 0.1 * W**2 / 2
"""That form's value if both w and v are the solution."""


def residual(u, k):
    """That of -div((1 + u²) ∇u) + u = f."""
    v = ufl.TestFunction(u.function_space)
    e = solution(u.function_space)
    f = e - ufl.div((1 + e**2) * ufl.grad(e))
    return ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) + (u - f) * v) * _dx(k)


def _dx(k):
    return ufl.dx(metadata={"quadrature_degree": 2 * k})


def time_steps(b, w, assemble, skipped=3, count=10):
    """The mean seconds of the 4th to the 13th call that fill the vector b for a changing w."""
    result = {}
    values = w.x.array.copy()
    for factor in range(skipped + count, 0, -1):
        w.x.array[:] = factor * values
        with timed(result, "seconds" if factor <= count else "first calls"):
            b.zeroEntries()
            assemble()
    error = abs(b.array_r @ values / STEP_ENERGY - 1)
    return {"seconds": result["seconds"] / count, "error": error}


def solve_exactly(A, b, uh):
    """Solve by Cholesky's method, to check an assembly, and free the matrix."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.solve(b, uh.x.petsc_vec)
    ksp.destroy(), A.destroy()


def iterations(problem):
    """Those of a problem's last solve, or "LU" if they are as few as only a factorisation takes."""
    count = problem.solver.getIterationNumber()
    return count if count > 3 else "LU"


@contextlib.contextmanager
def timed(times, name):
    """Add the seconds that a block takes to `times[name]`."""
    start = time.perf_counter()
    yield
    times[name] = times.get(name, 0.0) + time.perf_counter() - start
