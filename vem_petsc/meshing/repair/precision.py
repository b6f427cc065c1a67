"""How far rounding may have moved the points of a mesh before it came here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# Points that were scaled or moved since they were rounded show no trace of it. So any point may
# be off by this fraction of the size of the mesh.
_UNTRACED = 4e-6
# Yet a fine mesh may have fine gaps. A distance that is more than these fractions of the width
# of the cells is real: one for rounding that is assumed, and one for rounding that shows.
_ASSUMED = 1e-2
_SHOWN = 1e-1
_DIGITS = (6, 7, 8)
_SINGLE = 4 * float(np.finfo(np.float32).eps)
_SAMPLE = 256
_DECIMAL = 1e-6  # The unit of C's "%f", the usual format of OBJ, OFF and PLY files.


@dataclass(frozen=True)
class Precision:
    """What all ranks know of the points.

    Round numbers, as in a drawing, fit any precision without having been rounded. So a precision
    counts only if the coordinates use its last digit freely.

    Attributes:
        size: The diagonal of the box round the mesh.
        is_single: Whether every coordinate is a single precision number, or the print of one.
        digits: The decimal digits that hold every coordinate, or infinity if they are many.
        unit: What every coordinate was rounded to a multiple of, or 0.
        tolerance: The user's, or None.
    """

    size: float
    is_single: bool
    digits: float
    unit: float
    tolerance: float | None

    @staticmethod
    def of(comm: MPI.Comm, points: Array, corners: Array, tolerance: float | None) -> "Precision":
        """Look at each rank's share of the points, and at the corners of its cells."""
        bounds = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in corners.T]
        extents = reduce(comm, bounds, MPI.MAX).sum(axis=1).clip(0)

        def holds(test: Callable[..., Array], *arguments: float) -> bool:
            is_true = all(test(x, *arguments).all() for x in (points[:_SAMPLE], points))
            return bool(reduce(comm, is_true, MPI.LAND))

        def vary(counts: Array, base: int) -> bool:
            """Whether the last digits take most values. Those of round numbers do not."""
            tally = np.bincount(np.rint(counts).astype(np.int64).ravel() % base, minlength=base)
            return bool(np.count_nonzero(reduce(comm, tally)) > base / 2)

        with np.errstate(all="ignore"):
            digits = next((n for n in _DIGITS if holds(_has_digits, n)), np.inf)
            # Any number of seven digits may be the print of a single, so that would say nothing.
            is_single = holds(_is_single) or (digits > 7 and holds(_prints_single))
            is_single = is_single and vary(points.astype(np.float32).view(np.int32), 8)
            if digits < np.inf and not vary(points / _last_digit(points, digits), 10):
                digits = np.inf
            is_decimal = holds(_is_multiple, _DECIMAL) and vary(points / _DECIMAL, 10)
        size = float(np.linalg.norm(extents))
        return Precision(size, is_single, digits, _DECIMAL * is_decimal, tolerance)

    @property
    def limit(self) -> float:
        """The distance beyond which nothing may be joined."""
        return np.inf if self.tolerance is None else self.tolerance

    def reach(self, places: Array, widths: Array) -> Array:
        """The distance within which points are one, at places (n, dim) in cells of some widths."""
        largest = np.abs(places).max(axis=1)
        units = np.maximum(_last_digit(largest, self.digits), self.unit)
        shown = np.maximum(self.is_single * _SINGLE * largest, 2 * units)
        assumed = np.minimum(_UNTRACED * self.size, _ASSUMED * widths)
        reach = np.maximum(assumed, np.minimum(shown, _SHOWN * widths))
        return np.minimum(reach, self.limit)


def _last_digit(x: Array, digits: float) -> Array:
    """The unit of the last of so many digits. A power of ten counts among the numbers below it."""
    return 10.0 ** (np.ceil(np.log10(np.maximum(np.abs(x), 1e-200))) - digits)


def _is_multiple(x: Array, unit: Array | float) -> Array:
    units = x / unit
    return (np.abs(units - np.rint(units)) < 1e-6) & (np.abs(units) < 1e10)


def _has_digits(x: Array, digits: int) -> Array:
    return _is_multiple(x, _last_digit(x, digits))


def _is_single(x: Array) -> Array:
    return x == x.astype(np.float32)


def _prints_single(x: Array) -> Array:
    """Whether each number is a single precision one, rounded to nine digits or to fewer."""
    errors = np.abs(x - x.astype(np.float32))
    found = np.zeros(x.shape, bool)
    ninth = _last_digit(x, 9)
    for unit in (ninth * 10**n for n in range(4)):
        found |= _is_multiple(x, unit) & (errors <= 0.51 * unit)
    return found
