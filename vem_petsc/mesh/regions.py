"""Regions of the chart plane."""

import math
import numbers
from dataclasses import dataclass

from vem_petsc.errors import MeshError


def checked_count(count: object, what: str) -> int:
    """A user's count as an int."""
    if not isinstance(count, numbers.Integral) or int(count) < 1:
        raise MeshError(f"{what} must be a positive integer, not {count!r}.")
    return int(count)


@dataclass(frozen=True)
class Disk:
    """The disk about the origin, bounded by a true circle."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.radius < math.inf:
            raise MeshError(f"the radius must be positive and finite, not {self.radius}.")


def Polygon(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError


def Sector(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
