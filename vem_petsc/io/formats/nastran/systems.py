"""The coordinate systems of a Nastran deck.

A card CORD2R, CORD2C or CORD2S defines a rectangular, cylindrical or spherical system. Its fields
are its label, the label of a parent system, and three points in the parent's coordinates: the
origin, a point on the z axis, and a point in the xz plane. Label 0 is the *basic* system, which is
Cartesian.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.coordinates import from_cylindrical, from_spherical
from vem_petsc.io.formats.nastran.cards import Cards
from vem_petsc.io.parsing.limits import check_depth
from vem_petsc.utilities.arrays import Array

_CARD_NAMES = ("CORD2R", "CORD2C", "CORD2S")
_BASIC = 0


class _Definition(NamedTuple):
    """The name of a system's card, the label of its parent, and its three points (3, 3)."""

    card_name: bytes
    parent: int
    points: Array


class CoordinateSystems:
    """The systems that the cards of a deck define."""

    def __init__(self, cards: Cards) -> None:
        positions = cards.named(*_CARD_NAMES)
        labels, parents = cards.integer_fields(positions, 0, 2).T.tolist()
        points = cards.real_fields(positions, 2, 9).reshape(-1, 3, 3)
        definitions = map(_Definition, cards.names[positions], parents, points)
        self._definitions = dict(zip(labels, definitions, strict=True))

    def to_basic(self, label: int, points: Array, depth: int = 0) -> Array:
        """Convert points (n, 3) from the system `label` to the basic system."""
        if label == _BASIC:
            return points
        check_depth(depth, "its coordinate systems")
        if label not in self._definitions:
            raise MeshError(
                f"the coordinate system {label} is no {', '.join(_CARD_NAMES)}; others, such as "
                "CORD1R, are not supported."
            )

        system = self._definitions[label]
        if system.card_name == b"CORD2C":
            points = from_cylindrical(*points.T)
        elif system.card_name == b"CORD2S":
            points = from_spherical(*points.T)

        origin, on_z_axis, in_xz_plane = self.to_basic(system.parent, system.points, depth + 1)
        z_axis = on_z_axis - origin
        y_axis = np.cross(z_axis, in_xz_plane - origin)
        if not y_axis.any():
            raise MeshError(f"the three points of the coordinate system {label} are on one line.")
        axes = np.stack([np.cross(y_axis, z_axis), y_axis, z_axis])
        unit_axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        return origin + points @ unit_axes
