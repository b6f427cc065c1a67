"""Nodes and polynomials on the interval [0, 1], which parametrises every edge.

A curved edge is its chord plus a *bulge*: a displacement that vanishes at both ends, stored by
its values at `BULGE_NODES`. That one form holds arcs of up to a half circle to rounding error,
second-order edges exactly, and straight edges run through at an uneven speed.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev, legendre

from vem_petsc.utilities.arrays import Array

_CURVE_DEGREE = 16
_FEW_POINTS = 64
_CHEBYSHEV_NODES = (1 + chebyshev.chebpts2(_CURVE_DEGREE + 1)) / 2

BULGE_NODES = _CHEBYSHEV_NODES[1:-1]
"""Symmetric about 1/2, so reversing an edge reverses the rows of its bulge."""


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss points and weights, exact to degree 2 count - 1."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def lobatto(degree: int) -> Array:
    """The degree + 1 Gauss-Lobatto nodes, both ends included."""
    inner = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    return np.concatenate([[0.0], (2 + inner - inner[::-1]) / 4, [1.0]])


def lagrange(nodes: Array, t: Array, derivative: int = 0) -> Array:
    """The Lagrange polynomials of `nodes`, or a derivative, at `t`: (*t.shape, nodes)."""
    series = _lagrange_series(tuple(nodes), derivative)
    return chebyshev.chebvander(2 * np.asarray(t, float) - 1, len(series) - 1) @ series


@functools.cache
def _lagrange_series(nodes: tuple[float, ...], derivative: int) -> Array:
    series = np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))
    return chebyshev.chebder(series, derivative, scl=2)


def bulge_basis(t: Array, derivative: int = 0) -> Array:
    """The weights that interpolate a bulge, or a derivative, at `t`: (*t.shape, nodes)."""
    if np.ndim(t) == 1 and len(t) <= _FEW_POINTS:
        return _kept_bulge_basis(tuple(t), derivative)
    return lagrange(_CHEBYSHEV_NODES, t, derivative)[..., 1:-1]


@functools.lru_cache(maxsize=128)
def _kept_bulge_basis(t: tuple[float, ...], derivative: int) -> Array:
    return bulge_basis(np.array([t]), derivative)[0]


def arc_bulges(starts: Array, ends: Array) -> Array:
    """The bulges (n, nodes, 2) of the shorter arcs about the origin between points (n, 2)."""
    start, end = (p[:, :1] + 1j * p[:, 1:] for p in (starts, ends))
    turn = 1j * np.angle(end / start)
    bulge = start * (np.expm1(turn * BULGE_NODES) - BULGE_NODES * np.expm1(turn))
    return np.stack([bulge.real, bulge.imag], axis=-1)
