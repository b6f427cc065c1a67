"""Virtual elements for H(curl), which are to polygons what Nédélec's are to triangles.

A quarter turn in the chart takes a circulation to a flux, and a curl to a divergence. So this is
the element of `vem_rt` with the covariant Piola map in place of the contravariant one. The
tangential component of a function is continuous, also across creases and where three or more cells
meet. The surface needs no orientation.
"""

from dataclasses import dataclass
from typing import ClassVar

from vem_petsc.element.families.mappings import COVARIANT, PullBack, Transformation
from vem_petsc.element.families.vem_rt import VEMRT


@dataclass(frozen=True)
class VEMN(VEMRT):
    """The element of order `degree`, which holds the gradients of the scalar VEM of that order."""

    name: ClassVar[str] = "VEM-N"
    pull_back: ClassVar[PullBack] = COVARIANT
    transformation: ClassVar[Transformation] = Transformation.CIRCULATIONS
    mass_share: ClassVar[float] = 1 / 3  # At order 1 on a square, it gives Nédélec's matrix.
