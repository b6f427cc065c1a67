"""Estimate how far rounding may have moved the points of a mesh before they were given to us.

Rounding is *evident* if the coordinates show it: they are all single precision numbers, or all
have few decimal digits. Points that were scaled or moved after they were rounded show no trace, so
a smaller amount of rounding is always *assumed*.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_ASSUMED_ERROR = 4e-6  # Any point may be off by this fraction of the size of the mesh.
_SINGLE_ERROR = 4 * float(np.finfo(np.float32).eps)  # Relative to the largest coordinate.

# A fine mesh may have fine gaps. So the assumed and the evident rounding are capped at these
# fractions of the width of the cells.
_MAX_ASSUMED = 1e-2
_MAX_EVIDENT = 1e-1

_DIGITS = (6, 7, 8)  # The numbers of significant digits that are looked for.
_DECIMAL = 1e-6  # The last digit of C's "%f", the usual format of OBJ, OFF and PLY files.
_SAMPLE = 256  # Each test looks at this many points first, which is usually enough to fail it.


@dataclass(frozen=True)
class Precision:
    """The precision of the points, which is the same on all ranks.

    Round numbers, as in a drawing, fit any precision without having been rounded. So a precision
    counts only if the coordinates' last digit at that precision takes most of its possible values.

    Attributes:
        size: The diagonal of the mesh's bounding box.
        is_single: Whether every coordinate is a single precision number, or was printed from one.
        digits: The number of significant digits in the coordinates, or infinity if there are many.
        unit: The step to whose multiples all coordinates were rounded, or 0 if none is evident.
        tolerance: The user's tolerance, or None.
    """

    size: float
    is_single: bool
    digits: float
    unit: float
    tolerance: float | None

    @staticmethod
    def of(comm: MPI.Comm, points: Array, corners: Array, tolerance: float | None) -> "Precision":
        """Examine each rank's share of the points, and the corners of its faces. Collective."""
        bounds = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in corners.T]
        extents = reduce(comm, bounds, MPI.MAX).sum(axis=1).clip(0)
        size = float(np.linalg.norm(extents))

        with np.errstate(all="ignore"):
            digits = _significant_digits(comm, points)
            is_single = _was_single(comm, points, digits)
            if digits < np.inf and not _last_digits_vary(comm, points / _unit(points, digits), 10):
                digits = np.inf
            unit = _DECIMAL if _has_six_decimals(comm, points) else 0.0
        return Precision(size, is_single, digits, unit, tolerance)

    @property
    def limit(self) -> float:
        """The distance beyond which nothing may be joined."""
        return np.inf if self.tolerance is None else self.tolerance

    def uncertainty(self, places: Array, widths: Array) -> Array:
        """The distance (n,) within which two points may be rounded copies of one point.

        Args:
            places: (n, dim), where the points are.
            widths: (n,), the size of the cells there.
        """
        largest = np.abs(places).max(axis=1)
        evident = 2 * np.maximum(_unit(largest, self.digits), self.unit)
        if self.is_single:
            evident = np.maximum(_SINGLE_ERROR * largest, evident)
        evident = np.minimum(evident, _MAX_EVIDENT * widths)

        assumed = np.minimum(_ASSUMED_ERROR * self.size, _MAX_ASSUMED * widths)
        return np.minimum(np.maximum(assumed, evident), self.limit)


def _significant_digits(comm: MPI.Comm, points: Array) -> float:
    """The fewest significant digits in `_DIGITS` that suffice for every coordinate, or infinity."""
    for digits in _DIGITS:
        if _all_pass(comm, points, _has_digits, digits):
            return digits
    return np.inf


def _was_single(comm: MPI.Comm, points: Array, digits: float) -> bool:
    """Whether the points were once in single precision. They have `digits` significant digits."""
    fits = _all_pass(comm, points, _is_single)
    # Any number of up to seven digits may have been printed from a single precision number.
    if not fits and digits > 7:
        fits = _all_pass(comm, points, _is_printed_single)
    if not fits:
        return False
    bits = points.astype(np.float32).view(np.int32)
    return _last_digits_vary(comm, bits, 8)


def _has_six_decimals(comm: MPI.Comm, points: Array) -> bool:
    """Whether the points were rounded to multiples of `_DECIMAL`."""
    if not _all_pass(comm, points, _is_multiple, _DECIMAL):
        return False
    return _last_digits_vary(comm, points / _DECIMAL, 10)


def _all_pass(comm: MPI.Comm, points: Array, test: Callable[..., Array], *arguments: float) -> bool:
    """Whether `test(coordinates, *arguments)` is true for every coordinate on every rank."""
    passes = test(points[:_SAMPLE], *arguments).all() and test(points, *arguments).all()
    return bool(reduce(comm, bool(passes), MPI.LAND))


def _last_digits_vary(comm: MPI.Comm, whole_numbers: Array, base: int) -> bool:
    """Whether the numbers end in over half the digits of the base. Round numbers do not."""
    last_digits = np.rint(whole_numbers).astype(np.int64).ravel() % base
    histogram = reduce(comm, np.bincount(last_digits, minlength=base))
    return bool(np.count_nonzero(histogram) > base / 2)


def _unit(x: Array, digits: float) -> Array:
    """The place value of the last significant digit.

    An exact power of ten gets the same place value as the numbers just below it.
    """
    exponents = np.ceil(np.log10(np.maximum(np.abs(x), 1e-200)))
    return 10.0 ** (exponents - digits)


def _is_multiple(x: Array, unit: Array | float) -> Array:
    """Whether each number is a whole multiple of a unit. False if it is too large to tell."""
    multiples = x / unit
    is_whole = np.abs(multiples - np.rint(multiples)) < 1e-6
    return is_whole & (np.abs(multiples) < 1e10)


def _has_digits(x: Array, digits: int) -> Array:
    return _is_multiple(x, _unit(x, digits))


def _is_single(x: Array) -> Array:
    return x == x.astype(np.float32)


def _is_printed_single(x: Array) -> Array:
    """Whether each number is a single precision number that was rounded to six to nine digits."""
    errors = np.abs(x - x.astype(np.float32))
    ninth_digit = _unit(x, 9)
    is_printed = np.zeros(x.shape, bool)
    for num_omitted in range(4):
        unit = ninth_digit * 10**num_omitted
        is_printed |= _is_multiple(x, unit) & (errors <= 0.51 * unit)
    return is_printed
