"""Cells in batches: of one shape and one chart, and few enough for the processor's cache."""

import weakref
from collections.abc import Callable, Iterator

import numpy as np

from vem_petsc.arrays import Array, group_rows
from vem_petsc.element.kernels.linalg import to_lanes
from vem_petsc.element.kernels.simd import WIDTH
from vem_petsc.element.projectors import Element
from vem_petsc.mesh.geometry import CellGeometry

_MANY_NODES = 256  # Cells with more have large matrices, so a batch takes only one group of them.


class Batch:
    """Cells that the kernels take together. A cell may come more than once.

    Attributes:
        count: The number of cells.
        cells: The cells, the last of them repeated to fill whole groups of lanes.
        frames: The coordinates of each cell in which `shapes` and all its points are given.
        sides: For an integral over edges (cells, n), which of its own sides are meant in each cell.
    """

    def __init__(self, geometry: CellGeometry, cells: Array, sides: Array | None = None) -> None:
        self.geometry, self.count = geometry, len(cells)
        self.cells, self.sides = padded(cells), None if sides is None else padded(sides)
        self.chart = int(geometry.cells.charts[cells[0]])
        polygons = geometry.cells.polygons
        self.frames = geometry.framed.frames.in_lanes(self.cells)
        self.shapes = geometry.framed.shapes(self.cells)
        self.origins = self.spread(polygons.corners[polygons.offsets[self.cells]])
        self._elements: dict[tuple[int, int], Element] = {}
        self._kept: dict[Callable[[Batch], Array], Array] = {}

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

    def kept(self, measure: Callable[["Batch"], Array]) -> Array:
        """What a function gives for these cells. It is called once."""
        if measure not in self._kept:
            self._kept[measure] = measure(self)
        return self._kept[measure]

    @property
    def nbytes(self) -> int:
        """The memory that the shapes and the projectors take."""
        holders = [self.shapes, *self._elements.values()]
        values = [value for holder in holders for value in vars(holder).values()]
        arrays = [a for v in values for a in (v if isinstance(v, list | tuple) else [v])]
        return sum(getattr(array, "nbytes", 0) for array in arrays)


class BatchCache:
    """The batches, with their projectors, of the forms that are assembled again and again."""

    def __init__(self, geometry: CellGeometry) -> None:
        self._geometry = weakref.proxy(geometry)  # It owns the cache.
        self._batches: dict[bytes, tuple[Batch, int]] = {}
        self._total = 0

    def get(self, cells: Array, sides: Array | None = None) -> Batch:
        """The batch of some cells, which is a new one unless it has been stored."""
        found = self._batches.get(_key(cells, sides, len(cells)))
        return found[0] if found else Batch(self._geometry, cells, sides)

    def store(self, batch: Batch, is_wanted: bool, budget: float) -> None:
        """Keep a batch after its use, if it is wanted or was kept before, and there is room."""
        key = _key(batch.cells, batch.sides, batch.count)
        if is_wanted or key in self._batches:
            self._total -= self._batches.pop(key, (batch, 0))[1]
            if self._total + (size := batch.nbytes) <= budget:
                self._batches[key] = batch, size
                self._total += size


def _key(cells: Array, sides: Array | None, count: int) -> bytes:
    return cells[:count].tobytes() + (b"" if sides is None else b"|" + sides[:count].tobytes())


def padded(rows: Array) -> Array:
    """Rows, the last of them repeated to fill whole groups of lanes."""
    return rows[np.minimum(np.arange(len(rows) + -len(rows) % WIDTH), len(rows) - 1)]


def plan_batches(
    geometry: CellGeometry, cells: Array, degree: int, *keys: Array
) -> Iterator[Array]:
    """The rows of `cells` (n,) or (n, 2) that go together, for polynomials of `degree`.

    In each column their cells are alike, and they agree in any further `keys` (n,).
    """
    polygons, framed = geometry.cells.polygons, geometry.framed
    is_curved = np.zeros(len(polygons), bool)
    is_curved[polygons.owners[polygons.curved]] = True
    kinds = is_curved + 2 * framed.is_thin + 4 * framed.is_bent
    patches = np.diff(geometry.patch_offsets)
    shapes = np.stack([polygons.sizes, patches, kinds, geometry.cells.charts], axis=1)
    columns = [shapes.take(column, axis=0) for column in np.atleast_2d(cells.T)]
    for rows in group_rows(np.column_stack([*columns, *keys])):
        first = cells[rows[0]]
        groups = max(2, int(2048 / max(degree, 1) ** 2.5 / np.sum(patches[first])))
        size = WIDTH * (1 if degree * np.max(polygons.sizes[first]) > _MANY_NODES else groups)
        yield from (rows[start : start + size] for start in range(0, len(rows), size))


def batches(geometry: CellGeometry, cells: Array, degree: int) -> Iterator[Batch]:
    """The batches of some cells, made one at a time."""
    return (Batch(geometry, cells[rows]) for rows in plan_batches(geometry, cells, degree))
