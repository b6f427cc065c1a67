"""Bounds on the dofs of an unknown, as in an obstacle problem.

A solution has F = 0 at each dof between its bounds, F ≥ 0 at a lower one, and F ≤ 0 at an upper.
"""

import numbers
from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.petsc.backward_error import EPSILON
from vem_petsc.fem.petsc.checks.conditioning import place
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

Bound = float | Constant | Function | None
"""A bound on a whole space, or on one of a list of unknowns."""

_BALANCED = 1e-8  # A net force this small beside its terms does not move a free body.


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest value of each owned dof. Infinite ones do not bind."""

    lower: Array
    upper: Array

    @staticmethod
    def of(parts: list[tuple[FunctionSpace, Bound, Bound]], is_free: Array) -> "Bounds":
        """The present values of the bounds on some subspaces, which make up a whole one."""
        V = parts[0][0].whole
        values = np.empty((2, len(V.layout)))
        for W, *pair in parts:
            for row, given, unbounded in zip(values, pair, (-np.inf, np.inf), strict=True):
                row[W.dofs] = _values(W, given, unbounded)
                row[_scaled_moments(W)] = unbounded
        lower, upper = values[:, : len(is_free)]
        is_crossed = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
        if reduce(V.mesh.comm, bool(is_crossed.any()), MPI.LOR):
            raise FormError(f"the bounds leave no value {place(V, is_crossed)}.")
        return Bounds(np.where(is_free, lower, -np.inf), np.where(is_free, upper, np.inf))

    @staticmethod
    def of_petsc(snes: PETSc.SNES) -> "Bounds | None":
        """The bounds that were given to one of PETSc's own methods, as far as petsc4py tells."""
        vectors = snes.getAttr("bounds")
        try:
            lower, upper = (each.array_r for each in vectors or snes.getVariableBounds())
        except (AttributeError, PETSc.Error, ValueError):  # There are none, or none that it tells.
            return None
        return Bounds(
            np.where(lower > PETSc.NINFINITY, lower, -np.inf),
            np.where(upper < PETSc.INFINITY, upper, np.inf),
        )

    @property
    def is_finite(self) -> Array:
        """Whether each dof has a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def clip(self, x: Array) -> Array:
        """The nearest values that are allowed."""
        return np.clip(x, self.lower, self.upper)

    def active(self, x: Array, residual: Array, slack: float = 0.0) -> Array:
        """Whether the residual presses each dof against a bound, which is at most `slack` away."""
        is_low = x <= self.lower + slack
        is_high = x >= self.upper - slack
        return (is_low & (residual > 0)) | (is_high & (residual < 0))

    def shortened(self, x: Array, step: Array) -> Array:
        """A step to x - step that ends at the bounds, or by rounding just beyond them."""
        allowed = self.clip(x - step)
        return np.where(allowed == x - step, step, (x - allowed) * (1 + 4 * EPSILON))

    def first_contact(self, x: Array, residual: Array, free: NullSpace) -> Array:
        """Move x along the null vectors on which a net force acts, until a bound stops it."""
        pieces = free.found.pieces
        for z in free.found.vectors:
            force = pieces.products(z[None], residual[None])[:, 0, 0]
            size = pieces.products(np.abs(z)[None], np.abs(residual)[None])[:, 0, 0]
            motion = -z * (np.sign(force) * (np.abs(force) > _BALANCED * size))[pieces.labels]
            room = np.where(motion > 0, self.upper - x, x - self.lower)
            with np.errstate(all="ignore"):
                distance = -pieces.largest(np.where(motion != 0, -room / np.abs(motion), -np.inf))
            step = -motion * np.where(np.isfinite(distance), distance, 0) * (1 + 1e-12)
            x = self.clip(x - step)
        return x


def _values(V: FunctionSpace, given: Bound, unbounded: float) -> Array | float:
    """A bound's value at each of a subspace's local dofs."""
    if given is None:
        return unbounded
    if isinstance(given, Function):
        W = given.function_space
        if W.mesh is not V.mesh or not W.has_dofs_of(V):
            raise FormError("a bound must be a number, None, or a Function of the unknown's space.")
        return given.x.array[W.dofs]
    if not isinstance(given, numbers.Real | Constant) or np.ndim(getattr(given, "value", given)):
        raise TypeError("a bound must be a number, None, or a Function of the unknown's space.")
    if V.has_tangent_fields and np.isfinite(float(given)):
        raise FormError(
            "a number cannot bound a tangent field; give a Function with infinite entries there."
        )
    return float(given)


def _scaled_moments(V: FunctionSpace) -> Array:
    """The local dofs that hold a multiple of a higher moment, which may far exceed all values."""
    is_thin = V.mesh.geometry.framed.is_thin
    dofs = []
    for each in V.maps:
        scales = np.where(is_thin, each.family.moment_scale(True), each.family.moment_scale(False))
        dofs.append(each.entity_dofs[2][scales > 1, 1:].ravel())
    return np.concatenate(dofs)
