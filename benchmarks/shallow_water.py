"""Shallow water by discontinuous elements with Rusanov's flux, for us and for DOLFINx.

A hump of water spreads in a box with walls, or on a sphere. The state is the depth and then the
components of the momentum.
"""

import time

import numpy as np
import ufl

GRAVITY = 9.81
WARM_UP = 3
"""The calls before those that are timed."""


def initial_state(x, dim):
    """A hump with some flow, at the points x (3, n)."""
    depth = 1 + 0.2 * np.exp(-10 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))
    swirl = [-0.1 * x[1], 0.1 * x[0], 0 * x[0]]
    return np.array([depth, *swirl[:dim]])


def residual(w, k):
    """All terms but the time derivative."""
    V = w.function_space
    dim = w.ufl_shape[0] - 1
    v = ufl.TestFunction(V)
    n = ufl.FacetNormal(V.mesh)
    degree = {"quadrature_degree": 2 * k + 1}

    def flux(state):
        h = state[0]
        q = ufl.as_vector([state[1 + i] for i in range(dim)])
        stress = ufl.outer(q, q) / h + GRAVITY * h**2 / 2 * ufl.Identity(dim)
        return ufl.as_tensor([q, *(stress[i, :] for i in range(dim))])

    def speed(side):
        outflow = sum(w(side)[1 + i] * n(side)[i] for i in range(dim))
        return abs(outflow / w(side)[0]) + ufl.sqrt(GRAVITY * w(side)[0])

    damping = ufl.max_value(speed("+"), speed("-")) * ufl.jump(w)
    across = (flux(w("+")) * n("+") - flux(w("-")) * n("-") + damping) / 2
    F = ufl.dot(across, ufl.jump(v)) * ufl.dS(metadata=degree)
    if k > 0:
        F -= ufl.inner(flux(w), ufl.grad(v)) * ufl.dx(metadata=degree)
    if dim == 2:
        on_wall = GRAVITY * w[0] ** 2 / 2 * (n[0] * v[1] + n[1] * v[2])
        F += on_wall * ufl.ds(metadata=degree)
    return F


def time_residuals(b, w, assemble, count=20):
    """The mean seconds of so many calls that fill the vector b for a changing state w.

    In place of an error, the result has the residual's product with the state.
    """
    values = w.x.array.copy()
    seconds = []
    for call in range(WARM_UP + count, 0, -1):
        w.x.array[:] = (1 + call / 100) * values
        start = time.perf_counter()
        b.zeroEntries()
        assemble()
        seconds.append(time.perf_counter() - start)
    return {"seconds": np.mean(seconds[WARM_UP:]), "error": abs(b.array_r @ w.x.array)}
