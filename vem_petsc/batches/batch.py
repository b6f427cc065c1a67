"""Cells in batches: of one shape and one chart, and few enough for the processor's cache."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from vem_petsc.element.cell.quadrature import Quadrature
from vem_petsc.element.projectors import Element
from vem_petsc.kernels.linalg import to_lanes
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.utilities.arrays import Array, group_rows

# The size of a batch's matrices, which should stay in the last-level cache until they are inserted.
_BATCH_FLOATS = 2**19
_MANY_NODES = 256  # Cells with more have large matrices, so a batch takes only one group of them.


class CellGroups:
    """Cells of one shape, in groups of lanes. A cell may come more than once.

    Attributes:
        count: The number of cells.
        cells: The cells, the last of them repeated to fill whole groups.
    """

    def __init__(self, cells: Array) -> None:
        self.count = len(cells)
        self.cells = padded(cells)


class Batch(CellGroups):
    """Cells that the kernels take together, with their geometry.

    Attributes:
        frames: The coordinates of each cell in which `shapes` and all its points are given.
        sides: For an integral over edges (cells, n), which of its own sides are meant in each cell.
    """

    def __init__(self, geometry: CellGeometry, cells: Array, sides: Array | None = None) -> None:
        super().__init__(cells)
        self.geometry = geometry
        self.sides = None if sides is None else padded(sides)
        self.chart = int(geometry.cells.charts[cells[0]])
        self.metric = geometry.metrics[self.chart]
        polygons = geometry.cells.polygons
        self.frames = geometry.framed.frames.in_lanes(self.cells)
        self.shapes = geometry.framed.shapes(self.cells)
        self.origins = self.spread(polygons.corners.take(polygons.offsets[self.cells], axis=0))
        self.parameters = self.spread(geometry.cells.parameters.take(self.cells, axis=0))
        self._rules: dict[int, Quadrature] = {}
        self._elements: dict[tuple[int, int], Element] = {}
        self._kept: dict[Callable[[Batch], Array], Array] = {}

    @staticmethod
    def spread(rows: Array) -> Array:
        """Rows (cells, n) as n arrays that broadcast against values at points."""
        return to_lanes(rows).swapaxes(0, 1)[:, :, None]

    def element(self, degree: int, gradient_degree: int) -> Element:
        """The element on these cells, with the projectors that it has computed so far.

        Its basis is built on a quadrature that is in use already, if that gives the same basis.
        """
        key = degree, gradient_degree
        if key not in self._elements:
            least = 2 * max(key)
            exact = [] if self.shapes.is_curved else [least + extra for extra in (0, 2, 4)]
            rule = self.quadrature(next(filter(self._rules.__contains__, exact), least))
            self._elements[key] = Element(self.shapes, self.frames, *key, rule)
        return self._elements[key]

    def quadrature(self, degree: int) -> Quadrature:
        """Points in the cells, and their weights."""
        degree += degree % 2  # An odd degree has the same rule as the next even one.
        if degree not in self._rules:
            self._rules[degree] = self.shapes.quadrature(degree)
        return self._rules[degree]

    def dofs(self, function: Any, component: int) -> Array:
        """The element's dofs of one component of a function, in each cell."""
        return function.gather(self, component)

    def kept(self, measure: Callable[["Batch"], Array]) -> Array:
        """`measure(self)`, computed once."""
        if measure not in self._kept:
            self._kept[measure] = measure(self)
        return self._kept[measure]

    @property
    def nbytes(self) -> int:
        """The memory that the shapes and the projectors take."""
        return _nbytes(
            [self.cells, self.origins, self.parameters, self.shapes, self._rules, self._elements]
        )


def _nbytes(held: object) -> int:
    if hasattr(held, "__dict__") and not isinstance(held, weakref.ProxyTypes):
        held = [value for name, value in vars(held).items() if "shapes" not in name]
    if isinstance(held, dict | list | tuple):
        return sum(map(_nbytes, held.values() if isinstance(held, dict) else held))
    return getattr(held, "nbytes", 0)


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

    Within a batch, the cells of each column have one shape and one chart, and the rows agree in
    any further `keys` (n,).
    """
    sizes = geometry.cells.polygons.sizes
    kinds = geometry.kept(_kinds, lambda: _kinds(geometry))
    for rows in group_rows(np.column_stack([kinds[cells], *keys])):
        sides = int(np.max(sizes[cells[rows[0]]]))
        dofs = degree * sides + degree**2 // 2
        points = (degree + 2) ** 2 * sides // 3
        groups = _BATCH_FLOATS // WIDTH // max(dofs**2, 4 * points)
        size = WIDTH * (1 if degree * sides > _MANY_NODES else max(groups, 2))
        yield from (rows[start : start + size] for start in range(0, len(rows), size))


def _kinds(geometry: CellGeometry) -> Array:
    """A number for each cell, which it shares with those that may be in its batch."""
    polygons = geometry.cells.polygons
    framed = geometry.framed
    is_curved = np.zeros(len(polygons), bool)
    if len(polygons.bulges):
        is_curved[polygons.owners[polygons.curved]] = True
    kinds = is_curved + 2 * framed.is_thin + 4 * framed.is_bent + 8 * geometry.cells.charts
    for counts in (np.diff(geometry.patch_offsets), polygons.sizes):
        kinds = kinds * (counts.max(initial=0) + 1) + counts
    return kinds


def batches(geometry: CellGeometry, cells: Array, degree: int) -> Iterator[Batch]:
    """The batches of some cells, made one at a time."""
    return (Batch(geometry, cells[rows]) for rows in plan_batches(geometry, cells, degree))
