"""Which components the bilinear forms of one matrix couple, and how."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from vem_petsc.element.derivatives import DIVERGENCE, GRADIENT, VALUE
from vem_petsc.forms.form import Form
from vem_petsc.forms.regions import InteriorEdges
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components


@dataclass
class Couplings:
    """Pairs of components, one of the test and one of the trial function.

    Attributes:
        inside: The pairs that are coupled within cells.
        across: Those that are coupled across edges, with a mask of the edges that have two cells.
        diffusing: The components with a diffusion of their own.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
        divergences: The pairs in which the divergence of a flux multiplies the other's value.
    """

    inside: set[tuple[int, int]] = field(default_factory=set)
    across: dict[tuple[int, int], Array] = field(default_factory=dict)
    diffusing: set[int] = field(default_factory=set)
    is_elastic: bool = False
    divergences: set[tuple[int, int]] = field(default_factory=set)

    @staticmethod
    def of(forms: Iterable[Form]) -> "Couplings":
        """The couplings of some forms on the same spaces."""
        couplings = Couplings()
        for form in forms:
            couplings._add(form)
        return couplings

    def moved(self, row: int, column: int) -> "Couplings":
        """The couplings as a block of a larger matrix, starting at these components."""
        return Couplings(
            {(row + i, column + j) for i, j in self.inside},
            {(row + i, column + j): edges for (i, j), edges in self.across.items()},
            {row + i for i in self.diffusing if row == column},
            self.is_elastic,
            {(row + i, column + j) for i, j in self.divergences},
        )

    def include(self, other: "Couplings") -> bool:
        """Add other couplings to these, and return whether any pair was new on this rank."""
        is_new = not other.inside <= self.inside
        self.inside, self.diffusing = self.inside | other.inside, self.diffusing | other.diffusing
        self.is_elastic |= other.is_elastic
        self.divergences = self.divergences | other.divergences
        for pair, edges in other.across.items():
            known = self.across.get(pair, np.zeros_like(edges))
            is_new |= bool((edges & ~known).any())
            self.across = self.across | {pair: edges | known}
        return is_new

    def groups(self, size: int) -> Array:
        """A label for each of `size` components. Coupled components get the same label."""
        pairs = np.array([*self.inside, *self.across], np.int64).reshape(-1, 2)
        return components(size, *pairs.T)[1]

    def _add(self, form: Form) -> None:
        for integral in form.integrals:
            region = integral.region
            for integrand in integral.integrands.values():
                self.is_elastic |= integrand.is_elastic
                for v, u in integrand.slots:
                    pair = v.component, u.component
                    if v.side == u.side:
                        self.inside.add(pair)
                    elif isinstance(region, InteriorEdges):
                        none = np.zeros(len(neighbours(form.mesh).edges), bool)
                        self.across.setdefault(pair, none)[region.edges] = True
                    terms = integrand.blocks.get((v, u), {}) if region.measure == "dx" else {}
                    if pair[0] == pair[1] and any((axis, axis) in terms for axis in GRADIENT):
                        self.diffusing.add(pair[0])
                    if (DIVERGENCE, VALUE) in terms or (VALUE, DIVERGENCE) in terms:
                        self.divergences.add(pair)
