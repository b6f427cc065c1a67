"""From a field's values at points of each cell to the cell's degrees of freedom."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.element.families.family import Family
from vem_petsc.kernels import linalg
from vem_petsc.submesh.support import Support
from vem_petsc.utilities.arrays import Array

Samples = Sequence[Sequence[Array] | Array]
"""For each set of a stencil's points, the values of every entry. They broadcast to the points."""


class Stencil:
    """The points whose values give a family's dofs in a batch of cells.

    Attributes:
        support: The support of the fields that the stencil serves.
        points: The set of points on the sides, followed by the set of quadrature points for the
            moments. A family may lack either set.
    """

    def __init__(self, batch: Batch, family: Family, support: Support | None = None) -> None:
        self.batch = batch
        self.family = family
        self.support = support
        self.points: list[CellPoints] = []
        self._weights = np.zeros(0)

        t, degree = family.sampling(batch.shapes)
        if len(t):
            self.points.append(SidePoints(batch, t))

        _, _, num_moments = family.dof_counts
        if num_moments:
            relative, self._weights = batch.shapes.quadrature(degree)
            self.points.append(CellPoints(batch, relative))

    def dofs(self, samples: Samples, entries: Sequence[int]) -> Array:
        """The dofs (cells, dofs) of one component.

        `entries` lists the entries of the value that belong to the component. Usually there is one.
        A tangent field has all its entries in one component. A symmetric tensor may have two
        mirrored entries, which are averaged.
        """
        values = []
        for points, all_entries in zip(self.points, samples, strict=True):
            shape = points.coordinates.shape[1:]
            chosen = np.array([np.broadcast_to(all_entries[i], shape) for i in entries], float)
            for entry_values in chosen:
                points.require_finite(entry_values, "the interpolated function")

            if self.family.is_tangent:
                values.append(points.metric.mapped(points, self.family.pull_back.to_chart, chosen))
            else:
                values.append(chosen.mean(axis=0))

        return linalg.from_lanes(self._interpolant(values))[: self.batch.count]

    def _interpolant(self, values: Sequence[Array]) -> Array:
        return self.family.interpolant(self.points, values, self._weights)


class SideStencil(Stencil):
    """The nodes of the one chosen side of each cell. It gives only the dofs on that side."""

    def __init__(self, batch: Batch, family: Family, support: Support | None) -> None:
        self.batch = batch
        self.family = family
        self.support = support
        self.points = [SidePoints(batch, family.nodes)]

    def _interpolant(self, values: Sequence[Array]) -> Array:
        return values[0]
