"""Which components the bilinear forms of one matrix couple, and how."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from vem_petsc.element.derivatives import DIVERGENCE, GRADIENT, VALUE
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.forms.regions import Region
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components


@dataclass
class Couplings:
    """The coupled pairs (component of the test function, component of the trial function).

    Attributes:
        inside: The pairs that are coupled within cells.
        across: The pairs that are coupled across edges. Each pair has the sorted pairs of cells
            that couple it, as the numbers 2³² a + b.
        diffusing: The components that have a diffusion term in their diagonal block.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
        divergences: The pairs with a term that multiplies a flux's divergence by a value.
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
            for integral in form.integrals:
                for integrand in integral.integrands.values():
                    couplings._add(integrand, integral.region)
        return couplings

    def shifted(self, row: int, column: int) -> "Couplings":
        """The couplings as a block of a larger matrix, starting at components (row, column)."""
        is_on_diagonal = row == column
        return Couplings(
            inside={(row + i, column + j) for i, j in self.inside},
            across={(row + i, column + j): cells for (i, j), cells in self.across.items()},
            diffusing={row + i for i in self.diffusing} if is_on_diagonal else set(),
            is_elastic=self.is_elastic,
            divergences={(row + i, column + j) for i, j in self.divergences},
        )

    def add_diagonal(self, size: int) -> None:
        """Couple each of `size` components with itself."""
        self.inside |= {(component, component) for component in range(size)}

    def include(self, other: "Couplings") -> bool:
        """Add other couplings to these, and return whether that needs new entries on this rank."""
        is_new = not other.inside <= self.inside
        self.inside = self.inside | other.inside
        self.diffusing = self.diffusing | other.diffusing
        self.is_elastic |= other.is_elastic
        self.divergences = self.divergences | other.divergences

        for pair, cells in other.across.items():
            is_new |= self._add_across(pair, cells)
        return is_new

    def groups(self, size: int) -> Array:
        """A label for each of `size` components. Coupled components get the same label."""
        pairs = np.array([*self.inside, *self.across], np.int64).reshape(-1, 2)
        _, labels = components(size, *pairs.T)
        return labels

    def among(self, components: Sequence[int]) -> "Couplings":
        """The couplings between some components, which are numbered by their positions."""
        new = {component: position for position, component in enumerate(components)}

        def kept(pairs: Iterable[tuple[int, int]]) -> dict[tuple[int, int], tuple[int, int]]:
            return {(i, j): (new[i], new[j]) for i, j in pairs if i in new and j in new}

        return Couplings(
            inside=set(kept(self.inside).values()),
            across={pair: self.across[old] for old, pair in kept(self.across).items()},
            diffusing={new[component] for component in self.diffusing if component in new},
            is_elastic=self.is_elastic,
            divergences=set(kept(self.divergences).values()),
        )

    def _add_across(self, pair: tuple[int, int], cells: Array) -> bool:
        """Add some numbers of pairs of cells, and return whether any is new."""
        known = self.across.get(pair, cells[:0])
        self.across = self.across | {pair: np.union1d(known, cells) if len(known) else cells}
        return len(self.across[pair]) > len(known)

    def _add(self, integrand: Integrand, region: Region) -> None:
        self.is_elastic |= integrand.is_elastic
        for test, trial in integrand.slots:
            pair = test.component, trial.component
            if test.side == trial.side:
                self.inside.add(pair)
            elif region.cell_pairs is not self.across.get(pair):
                self._add_across(pair, region.cell_pairs)

            if region.measure != "dx":
                continue
            terms = integrand.blocks.get((test, trial), {})
            has_diffusion = any((axis, axis) in terms for axis in GRADIENT)
            if has_diffusion and test.component == trial.component:
                self.diffusing.add(test.component)
            if (DIVERGENCE, VALUE) in terms or (VALUE, DIVERGENCE) in terms:
                self.divergences.add(pair)
