"""Bounds on the dofs of an unknown, as in an obstacle problem.

The solution has F = 0 at each dof that lies between its bounds, F ≥ 0 at a dof on its lower bound,
and F ≤ 0 at a dof on its upper bound.
"""

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
"""A lower or an upper bound on a space or a subspace. None means no bound."""

StatedBounds = Sequence[Bound | Sequence[Bound]]
"""A problem's argument `bounds`: (lower, upper), of which each may be a list over the subspaces."""

_BALANCED = 1e-8  # A net force below this share of its terms' sizes does not move a free body.
_OVERSHOOT = 1 + 1e-12  # Lengthens a motion, so that rounding cannot prevent contact.


class _SubspaceBounds(NamedTuple):
    """The bounds on a subspace, as the user has given them. `_values` checks their types."""

    space: FunctionSpace
    lower: object
    upper: object


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest value of each owned dof. An infinite value is no bound."""

    lower: Array
    upper: Array

    @staticmethod
    def of_petsc(snes: PETSc.SNES) -> "Bounds | None":
        """The bounds that the user has set on a SNES, or None if petsc4py returns no bounds."""
        vectors = snes.getAttr("bounds")
        try:
            lower, upper = (vector.array_r for vector in vectors or snes.getVariableBounds())
        except (AttributeError, PETSc.Error, ValueError):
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
        """The nearest values that are within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def active(self, x: Array, residual: Array, slack: float = 0.0) -> Array:
        """Whether the residual presses each dof against a bound that is at most `slack` away."""
        is_at_lower = x <= self.lower + slack
        is_at_upper = x >= self.upper - slack
        return (is_at_lower & (residual > 0)) | (is_at_upper & (residual < 0))

    def shortened(self, x: Array, step: Array) -> Array:
        """Shorten the step from x to x - step at each dof that would cross a bound.

        Such a dof ends just beyond its bound, so that rounding cannot leave it short of contact.
        """
        target = x - step
        allowed = self.clip(target)
        return np.where(allowed == target, step, (x - allowed) * (1 + 4 * EPSILON))

    def first_contact(self, x: Array, residual: Array, null_space: NullSpace) -> Array:
        """Move x along each null vector on which a net force acts, until a bound stops it.

        Each connected piece of the mesh moves by itself.
        """
        pieces = null_space.found.pieces
        for z in null_space.found.vectors:
            net_force = pieces.products(z[None], residual[None])[:, 0, 0]
            force_size = pieces.products(np.abs(z)[None], np.abs(residual)[None])[:, 0, 0]
            is_pushed = np.abs(net_force) > _BALANCED * force_size
            motion = -z * (np.sign(net_force) * is_pushed)[pieces.labels]

            # A piece moves as far as the dof with the least room allows.
            room = np.where(motion > 0, self.upper - x, x - self.lower)
            with np.errstate(all="ignore"):
                dof_distances = np.where(motion != 0, room / np.abs(motion), np.inf)
                distance = -pieces.largest(-dof_distances)
            distance = np.where(np.isfinite(distance), distance, 0)
            x = self.clip(x + motion * distance * _OVERSHOOT)
        return x


BoundsReader = Callable[[], Bounds]
"""Gives the bounds for the present values of the functions and constants that state them."""


def bounds_reader(
    bounds: StatedBounds | None, V: FunctionSpace, is_free: Array
) -> BoundsReader | None:
    """Check a problem's argument `bounds`, and return its reader, or None if nothing is bounded.

    The dofs that are not `is_free` have Dirichlet conditions, and get no bounds.
    """
    if bounds is None:
        return None
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper) of numbers, functions or None.")
    lower, upper = bounds
    if lower is None and upper is None:
        return None

    if isinstance(lower, list | tuple) or isinstance(upper, list | tuple):
        count = V.num_sub_spaces
        lowers = lower if isinstance(lower, list | tuple) else [lower] * count
        uppers = upper if isinstance(upper, list | tuple) else [upper] * count
        if count == 0 or len(lowers) != count or len(uppers) != count:
            raise FormError(f"a list of bounds needs one for each of the {count} parts.")
        parts = [_SubspaceBounds(V.sub(i), lowers[i], uppers[i]) for i in range(count)]
    else:
        parts = [_SubspaceBounds(V, lower, upper)]

    read = functools.partial(_read_bounds, V.whole, parts, is_free)
    read()  # A wrong bound is refused at once, and not only at the first solve.
    return read


def is_variational_inequality(snes: PETSc.SNES) -> bool:
    """Whether a SNES uses one of PETSc's own methods for bounds."""
    return snes.getType().startswith("vi")


def _read_bounds(V: FunctionSpace, parts: Sequence[_SubspaceBounds], is_free: Array) -> Bounds:
    """The present values of the bounds on the subspaces that make up V. Collective."""
    lower = np.empty(len(V.layout))
    upper = np.empty(len(V.layout))
    for part in parts:
        lower[part.space.dofs] = _values(part.space, part.lower, -np.inf)
        upper[part.space.dofs] = _values(part.space, part.upper, np.inf)
        unbounded_dofs = _scaled_moments(part.space)
        lower[unbounded_dofs] = -np.inf
        upper[unbounded_dofs] = np.inf
    lower = lower[: len(is_free)]
    upper = upper[: len(is_free)]

    is_infeasible = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if reduce(V.mesh.comm, bool(is_infeasible.any()), MPI.LOR):
        raise FormError(f"the bounds leave no value {place(V, is_infeasible)}.")
    return Bounds(np.where(is_free, lower, -np.inf), np.where(is_free, upper, np.inf))


def _values(V: FunctionSpace, bound: object, unbounded: float) -> Array | float:
    """A bound's value at each of a subspace's local dofs. None has the value `unbounded`."""
    if bound is None:
        return unbounded
    if isinstance(bound, Function):
        W = bound.function_space
        if W.mesh is not V.mesh or not W.has_dofs_of(V):
            raise FormError("a bound must be a number, None, or a Function of the unknown's space.")
        return bound.x.array[W.dofs]

    if not isinstance(bound, numbers.Real | Constant) or np.ndim(getattr(bound, "value", 0)) > 0:
        raise TypeError("a bound must be a number, None, or a Function of the unknown's space.")
    value = float(bound)
    if V.has_tangent_fields and np.isfinite(value):
        raise FormError(
            "a number cannot bound a tangent field; give a Function with infinite entries there."
        )
    return value


def _scaled_moments(V: FunctionSpace) -> Array:
    """The local dofs that are scaled-up higher moments. They may far exceed the nodal values."""
    is_thin = V.mesh.geometry.framed.is_thin
    dofs = [np.zeros(0, np.int32)]
    for dofmap in V.maps:
        family = dofmap.family
        scales = np.where(is_thin, family.moment_scale(True), family.moment_scale(False))
        moments = dofmap.entity_dofs[2]
        if moments.shape[1] > 1:
            cells = slice(None) if dofmap.support is None else dofmap.support.entities[2]
            dofs.append(moments[scales[cells] > 1, 1:].ravel())
    return np.concatenate(dofs)
