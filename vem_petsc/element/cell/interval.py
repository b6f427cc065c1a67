"""Nodes and polynomials on the interval [0, 1], which parametrises every edge.

A curved edge is its chord plus a *bulge*: a polynomial displacement that vanishes at both ends. A
bulge is stored by its values at `BULGE_NODES`. This one representation holds arcs of up to a half
circle to rounding error, second-order edges exactly, and straight edges that are traversed at an
uneven speed.
"""

import functools

import numpy as np
import scipy
from numpy.polynomial import chebyshev, legendre

from vem_petsc.utilities.arrays import Array

_BULGE_DEGREE = 16
_CHEBYSHEV_NODES = (1 + chebyshev.chebpts2(_BULGE_DEGREE + 1)) / 2
_MAX_CACHED_POINTS = 64  # `bulge_basis` remembers its results for up to this many parameters.

BULGE_NODES = _CHEBYSHEV_NODES[1:-1]
"""The inner Chebyshev points. By their symmetry, reversing an edge reverses its bulge's rows."""


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """The points and the weights of the Gauss rule that is exact to degree 2 `count` - 1."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def gauss_jacobi(count: int) -> tuple[Array, Array]:
    """The rule that is exact for 1 - t times any polynomial of degree 2 `count` - 1."""
    points, weights = scipy.special.roots_jacobi(count, 1, 0)
    return (points + 1) / 2, weights / (2 * (1 - points))


@functools.cache
def lobatto(degree: int) -> Array:
    """The `degree` + 1 Gauss-Lobatto nodes, both ends included."""
    roots = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    inner = (2 + roots - roots[::-1]) / 4  # The mean with the mirror image restores the symmetry.
    return np.concatenate([[0.0], inner, [1.0]])


def lagrange(nodes: Array, t: Array, derivative: int = 0) -> Array:
    """The values (*t.shape, nodes) at `t` of the Lagrange polynomials, or of a derivative."""
    series = _lagrange_series(tuple(nodes), derivative)
    vandermonde = chebyshev.chebvander(2 * np.asarray(t, float) - 1, len(series) - 1)
    return vandermonde @ series


@functools.cache
def _lagrange_series(nodes: tuple[float, ...], derivative: int) -> Array:
    """The Chebyshev coefficients (terms, nodes) of a derivative of the Lagrange polynomials."""
    vandermonde = chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1)
    return chebyshev.chebder(np.linalg.inv(vandermonde), derivative, scl=2)


def bulge_basis(t: Array, derivative: int = 0) -> Array:
    """The weights (*t.shape, nodes) that interpolate a bulge, or its derivative, at `t`."""
    if np.ndim(t) == 1 and len(t) <= _MAX_CACHED_POINTS:
        return _cached_bulge_basis(tuple(t), derivative)
    return _bulge_basis(t, derivative)


def _bulge_basis(t: Array, derivative: int) -> Array:
    return lagrange(_CHEBYSHEV_NODES, t, derivative)[..., 1:-1]


@functools.lru_cache(maxsize=128)
def _cached_bulge_basis(t: tuple[float, ...], derivative: int) -> Array:
    return _bulge_basis(np.array(t), derivative)


def arc_bulges(starts: Array, ends: Array) -> Array:
    """The bulges (n, nodes, 2) of the shorter arcs about the origin between points (n, 2)."""
    # With complex numbers, an arc is start exp(iθt), and its chord is start (1 + t (exp(iθ) - 1)).
    start = starts[:, :1] + 1j * starts[:, 1:]
    end = ends[:, :1] + 1j * ends[:, 1:]
    i_theta = 1j * np.angle(end / start)
    bulge = start * (np.expm1(i_theta * BULGE_NODES) - BULGE_NODES * np.expm1(i_theta))
    return np.stack([bulge.real, bulge.imag], axis=-1)
