"""The integrals of a compiled form, and their division into groups of cells with equal degrees."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.forms.degrees.selection import Degrees, DegreeSelector
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.forms.regions import Region
from vem_petsc.utilities.arrays import Array, group_rows


@dataclass(frozen=True)
class Integral:
    """An integral over this rank's part of a region.

    Attributes:
        region: The cells, edges or points.
        integrands: The integrand in each chart.
        selectors: The selector of the degrees in each chart.
        degree: The degree of the quadrature, if the user has given one.
        stabilization: The factor that scales the stabilisation.
    """

    region: Region
    integrands: dict[int, Integrand]
    selectors: dict[int, DegreeSelector]
    degree: int | None
    stabilization: float

    @property
    def equations(self) -> set[int]:
        """The components of the test function that occur in the integral."""
        components = set()
        for integrand in self.integrands.values():
            components |= {test.component for test, *_ in integrand.blocks}
        return components

    @property
    def is_zero(self) -> bool:
        """Whether the integral has no terms."""
        return not any(integrand.slots for integrand in self.integrands.values())

    def with_integrands(self, change: Callable[[Integrand], Integrand]) -> "Integral":
        """The integral of changed integrands, with the same projections and quadrature."""
        integrands = {chart: change(integrand) for chart, integrand in self.integrands.items()}
        return dataclasses.replace(self, integrands=integrands)

    def with_selectors(self, selectors: dict[int, DegreeSelector]) -> "Integral":
        """The same integral, with another selector of the degrees in each chart."""
        return Integral(self.region, self.integrands, selectors, self.degree, self.stabilization)


@dataclass(frozen=True)
class DegreeGroup:
    """A part of an integral, on which all the cells of a chart have the same degrees.

    Attributes:
        region: The part of the integral's region.
        integrands: The integrand in each chart.
        degrees: The degrees in each chart.
    """

    region: Region
    integrands: dict[int, Integrand]
    degrees: dict[int, Degrees]

    def take(self, rows: Array) -> "DegreeGroup":
        """The group that has only some of the region's entities."""
        return dataclasses.replace(self, region=self.region.take(np.sort(rows)))

    @property
    def polynomial_degree(self) -> int:
        """The highest degree of any projection, or 1 if the integrands have no projections."""
        highest = 1
        for degrees in self.degrees.values():
            for order, gradient_degree in degrees.gradients.items():
                highest = max(highest, order, gradient_degree)
        return highest


def common_degree_groups(
    integrals: Sequence[Integral], region: Region
) -> Iterator[list[DegreeGroup]]:
    """Divide the common region of some integrals into parts on which no degree varies.

    For each part, the result has a list with one group for each integral.
    """
    # For each chart and each integral, ℓ and the quadrature's degree: (2, cells) or (2, 1).
    selected: dict[int, list[Array]] = {}
    for chart in region.charts:
        selected[chart] = [integral.selectors[chart]() for integral in integrals]

    if all(degrees.shape[1] == 1 for in_chart in selected.values() for degrees in in_chart):
        uniform = {chart: np.hstack(in_chart).T for chart, in_chart in selected.items()}
        yield _degree_groups(integrals, region, uniform)
        return

    cell_charts = region.geometry.cells.charts
    table = np.empty((len(integrals), 2, len(cell_charts)), np.int64)
    for chart, in_chart in selected.items():
        for row, degrees in zip(table, in_chart, strict=True):
            np.copyto(row, degrees, where=cell_charts == chart)
    table = table[:, :, region.cells]

    for rows in group_rows(table.reshape(2 * len(integrals), -1).T):
        in_every_chart = dict.fromkeys(selected, table[:, :, rows[0]])
        yield _degree_groups(integrals, region.take(rows), in_every_chart)


def _degree_groups(
    integrals: Sequence[Integral], region: Region, selected: Mapping[int, Array]
) -> list[DegreeGroup]:
    """Each integral's group, given ℓ and the quadrature's degree (integrals, 2) in each chart."""
    groups = []
    for i, integral in enumerate(integrals):
        degrees = {}
        for chart, table in selected.items():
            gradient_degree, quadrature = table[i].tolist()
            degrees[chart] = integral.selectors[chart].record(gradient_degree, quadrature)
        groups.append(DegreeGroup(region, integral.integrands, degrees))
    return groups
