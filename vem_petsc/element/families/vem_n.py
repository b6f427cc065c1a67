"""Virtual elements for H(curl), which are to polygons what Nédélec's are to triangles.

A quarter turn in the chart makes a circulation a flux, and a curl a divergence. So this is the
mixed element with another pull-back. Its tangential component is continuous, also across creases
and where three or more cells meet, and it needs no orientation.
"""

from dataclasses import dataclass
from typing import ClassVar

from vem_petsc.element.families.mappings import COVARIANT, PullBack, Transformation
from vem_petsc.element.families.vem_rt import VEMRT


@dataclass(frozen=True)
class VEMN(VEMRT):
    """The element of order `degree`, which holds the gradients of the scalar one of that order."""

    name: ClassVar[str] = "VEM-N"
    pull_back: ClassVar[PullBack] = COVARIANT
    transformation: ClassVar[Transformation] = Transformation.CIRCULATIONS
    mass_share: ClassVar[float] = 1 / 3  # On a square at order 1, that gives Nédélec's matrix.
