"""The problem that every library solves: -div((1 + xy) ∇u) + u = f on the unit square.

The solution is u = sin 2πx sin 2πy, and every integral has a quadrature of degree 2k.
"""

import contextlib
import math
import time

import ufl

W = 2 * math.pi


def load(x, y, functions):
    """The load, written with the sin and cos of `math`, numpy or UFL."""
    sx, sy = functions.sin(W * x), functions.sin(W * y)
    cx, cy = functions.cos(W * x), functions.cos(W * y)
    return (1 + 2 * W**2 * (1 + x * y)) * sx * sy - W * (y * cx * sy + x * sx * cy)


def exact(x, y, functions):
    """The solution."""
    return functions.sin(W * x) * functions.sin(W * y)


def forms(V, k):
    """The bilinear and the linear form, for us and for DOLFINx."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    dx = ufl.dx(metadata={"quadrature_degree": 2 * k})
    a = ((1 + x[0] * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * dx
    return a, load(x[0], x[1], ufl) * v * dx


@contextlib.contextmanager
def timed(times, name):
    """Add the seconds that a block takes to `times[name]`."""
    start = time.perf_counter()
    yield
    times[name] = times.get(name, 0.0) + time.perf_counter() - start
