"""Cells in batches: of one shape and one chart, and few enough for the processor's cache."""

import functools
from collections.abc import Iterator

import numpy as np

from vem_petsc.arrays import Array, group_rows, offsets_of
from vem_petsc.element.kernels.linalg import to_lanes
from vem_petsc.element.kernels.simd import WIDTH
from vem_petsc.element.projectors import Element
from vem_petsc.mesh.geometry import Geometry

_MANY_NODES = 256  # Cells with more have large matrices, so a batch takes only one group of them.


class Batch:
    """Cells that the kernels take together.

    Attributes:
        count: The number of cells.
        cells: The cells, the last of them repeated to fill whole groups of lanes.
        frames: The coordinates of each cell in which `shapes` and all its points are given.
        sides: For a boundary integral (cells, n), which of its own sides are meant in each cell.
    """

    def __init__(self, geometry: Geometry, cells: Array, sides: Array | None = None) -> None:
        self.geometry, self.count = geometry, len(cells)
        padded = np.minimum(np.arange(len(cells) + -len(cells) % WIDTH), len(cells) - 1)
        self.cells, self.sides = cells[padded], None if sides is None else sides[padded]
        self.chart = int(geometry.cells.charts[cells[0]])
        polygons = geometry.cells.polygons
        self.frames = geometry.framed.frames.in_lanes(self.cells)
        self.shapes = geometry.framed.shapes(self.cells)
        self.origins = self.spread(polygons.corners[polygons.offsets[self.cells]])
        self._elements: dict[tuple[int, int], Element] = {}

    @staticmethod
    def spread(rows: Array) -> Array:
        """Rows (cells, n) as n arrays that broadcast against values at points."""
        return to_lanes(rows).swapaxes(0, 1)[:, :, None]

    def element(self, degree: int, gradient_degree: int) -> Element:
        """The element on these cells, with the projectors that it has computed so far."""
        key = degree, gradient_degree
        if key not in self._elements:
            is_bent = bool(self.geometry.framed.is_bent[self.cells[0]])
            self._elements[key] = Element(self.shapes, self.frames, *key, is_bent)
        return self._elements[key]

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Points and weights; an element's own if they serve, since it has its basis there."""
        for element in self._elements.values():
            if element.max_degree == degree // 2 and degree % 2 == 0:
                return element.points, element.weights
        return self.shapes.quadrature(degree)

    @functools.cached_property
    def diameters(self) -> Array:
        """(1, ...), the greatest distance in space between two corners or midpoints of sides."""
        outline = self.frames.to_chart(self.shapes.on_sides(np.array([0.0, 0.5])))
        coordinates = (outline + self.origins).transpose(1, 3, 2, 0)
        x = self.geometry.locate(self.cells, coordinates.reshape(len(self.cells), -1, 2))
        longest = np.zeros(len(x))
        for shift in range(1, x.shape[1] // 2 + 1):
            longest = np.maximum(longest, ((x - np.roll(x, shift, 1)) ** 2).sum(2).max(1))
        return self.spread(np.sqrt(longest)[:, None])

    @property
    def nbytes(self) -> int:
        """The memory that the shapes and the projectors take."""
        holders = [self.shapes, *self._elements.values()]
        values = [value for holder in holders for value in vars(holder).values()]
        arrays = [a for v in values for a in (v if isinstance(v, list | tuple) else [v])]
        return sum(getattr(array, "nbytes", 0) for array in arrays)


def plan_batches(
    geometry: Geometry, entities: Array, degree: int, on_sides: bool = False
) -> Iterator[tuple[Array, Array | None]]:
    """The arguments of each `Batch` for some cells, or sides, and polynomials of `degree`."""
    polygons, framed = geometry.cells.polygons, geometry.framed
    is_curved = np.zeros(len(polygons), bool)
    is_curved[polygons.owners[polygons.curved]] = True
    kinds = is_curved + 2 * framed.is_thin + 4 * framed.is_bent
    patches = np.diff(geometry.patch_offsets)
    keys = np.stack([polygons.sizes, patches, kinds, geometry.cells.charts], axis=1)
    if on_sides:
        # A cell's sides go together. Otherwise each would bring a matrix for the whole cell.
        entities = np.sort(entities)
        cells, counts = np.unique(polygons.owners[entities], return_counts=True)
        keys, firsts = np.column_stack([keys[cells], counts]), offsets_of(counts)
    else:
        cells, keys = entities, keys.take(entities, axis=0)
    for rows in group_rows(keys):
        first = cells[rows[0]]
        groups = max(2, int(2048 / max(degree, 1) ** 2.5 / patches[first]))
        size = WIDTH * (1 if degree * polygons.sizes[first] > _MANY_NODES else groups)
        for start in range(0, len(rows), size):
            part, sides = rows[start : start + size], None
            if on_sides:
                chosen = entities[firsts[part, None] + np.arange(counts[part[0]])]
                sides = chosen - polygons.offsets[cells[part], None]
            yield cells[part], sides


def batches(geometry: Geometry, cells: Array, degree: int) -> Iterator[Batch]:
    """The batches of some cells, made one at a time."""
    return (Batch(geometry, *plan) for plan in plan_batches(geometry, cells, degree))
