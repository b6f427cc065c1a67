"""How far rounding may have moved the points of a mesh before it came here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI

# Points that were scaled or moved since they were rounded show no trace of it. So any point may
# be off by this much of the size of the mesh.
_UNTRACED = 4e-6
# Yet a fine mesh may have fine gaps. A distance that is more than these fractions of the width
# of the cells is real: one for rounding that is assumed, and one for rounding that shows.
_ASSUMED, _SHOWN = 1e-2, 1e-1
_DIGITS = (6, 7, 8)
_SINGLE = 4 * float(np.finfo(np.float32).eps)
_SAMPLE = 256


@dataclass(frozen=True)
class Precision:
    """What all ranks know of the points.

    Attributes:
        size: The diagonal of the box round the mesh.
        is_single: Whether every coordinate is a single precision number.
        digits: The decimal digits that hold every coordinate, or infinity if they are many.
        tolerance: The user's, or None.
    """

    size: float
    is_single: bool
    digits: float
    tolerance: float | None

    @staticmethod
    def of(comm: MPI.Comm, points: Array, corners: Array, tolerance: float | None) -> "Precision":
        """Look at each rank's share of the points, and at the corners of its cells."""
        bounds = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in corners.T]
        extents = reduce(comm, bounds, MPI.MAX).sum(axis=1).clip(0)

        def holds(test: Callable[..., Array], *arguments: int) -> bool:
            return all(test(x, *arguments).all() for x in (points[:_SAMPLE], points))

        with np.errstate(all="ignore"):
            digits = next((n for n in _DIGITS if holds(_has_digits, n)), np.inf)
            is_double = not holds(lambda x: x == x.astype(np.float32))
        digits, is_double = reduce(comm, [float(digits), is_double], MPI.MAX)
        return Precision(float(np.linalg.norm(extents)), not is_double, digits, tolerance)

    @property
    def limit(self) -> float:
        """The distance beyond which nothing may be joined."""
        return np.inf if self.tolerance is None else self.tolerance

    def reach(self, places: Array, widths: Array) -> Array:
        """The distance within which points are one, at places (n, dim) among cells so wide."""
        largest = np.abs(places).max(axis=1)
        shown = np.maximum(
            self.is_single * _SINGLE * largest, 2 * _last_digit(largest, self.digits)
        )
        assumed = np.minimum(_UNTRACED * self.size, _ASSUMED * widths)
        reach = np.maximum(assumed, np.minimum(shown, _SHOWN * widths))
        return np.minimum(reach, self.limit)


def _last_digit(x: Array, digits: float) -> Array:
    """The unit of the last of so many digits. A power of ten counts among the numbers below it."""
    return 10.0 ** (np.ceil(np.log10(np.maximum(np.abs(x), 1e-200))) - digits)


def _has_digits(x: Array, digits: int) -> Array:
    units = x / _last_digit(x, digits)
    return np.abs(units - np.rint(units)) < 1e-6
