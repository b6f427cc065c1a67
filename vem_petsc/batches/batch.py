"""Batches of cells, which the kernels process together.

The cells of a batch have one shape and one chart, and are few enough for the processor's cache.
Each cell is one SIMD *lane*: arrays start with an axis over the groups of `WIDTH` cells, and end
with an axis over the cells of a group.
"""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from vem_petsc.element.cell.quadrature import Quadrature
from vem_petsc.element.families.family import Family
from vem_petsc.element.projectors import Element
from vem_petsc.kernels.linalg import to_lanes
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.utilities.arrays import Array, group_rows
from vem_petsc.utilities.cache import Cache, cached

# The number of entries in all the matrices of a batch. The matrices should stay in the last-level
# cache until they are inserted.
_BATCH_FLOATS = 2**19
# A cell with more nodes than this has a large matrix, so a batch holds only WIDTH such cells.
_MANY_NODES = 256


class HasDofs(Protocol):
    """A function whose dofs can be read in the cells of a batch."""

    @property
    def families(self) -> Sequence[Family]:
        """The family of each component."""

    def gather(self, batch: "Batch", component: int) -> Array:
        """The dofs (groups, dofs, lanes) of one component in each cell, with stored moments."""


class CellGroups:
    """Cells of one shape, in groups of lanes. A cell may be listed more than once.

    Attributes:
        count: The number of cells, without the padding.
        cells: The cells, padded to whole groups by repeating the last cell.
        num_groups: The number of those groups.
    """

    def __init__(self, cells: Array) -> None:
        self.count = len(cells)
        self.cells = padded(cells)
        self.num_groups = len(self.cells) // WIDTH


class Batch(CellGroups):
    """Cells that the kernels process together, with their geometry.

    Attributes:
        sides: For an integral over edges, the positions (cells, n) of the chosen sides in each
            cell. Otherwise None.
        side_positions: The same positions as floats in lanes, which is how kernels take indices.
        chart: The index of the cells' chart.
        frames: Each cell's own coordinates, in which `shapes` and the quadrature points are given.
        shapes: The cells in their frames.
        origins: (2, groups, 1, lanes), the chart coordinates of each cell's first corner.
        parameters: (n, groups, 1, lanes), the numbers that each cell stores for its chart.
        cache: Quantities that have been measured on these cells, such as their diameters.
        prepared: What some tapes have computed from the shapes alone; see `integration.pipeline`.
        handed_on: The `Element.enhanced_moments` that an assembly has left for a load vector, by
            the element's two degrees.
    """

    def __init__(self, geometry: CellGeometry, cells: Array, sides: Array | None = None) -> None:
        super().__init__(cells)
        self.geometry = geometry
        self.sides = None if sides is None else padded(sides)
        self.side_positions = None if self.sides is None else to_lanes(self.sides.astype(float))
        self.chart = int(geometry.cells.charts[cells[0]])
        self.metric = geometry.metrics[self.chart]
        self.frames = geometry.framed.frames.in_lanes(self.cells)
        self.shapes = geometry.framed.shapes(self.cells)

        polygons = geometry.cells.polygons
        first_corners = polygons.corners.take(polygons.offsets[self.cells], axis=0)
        self.origins = self.spread(first_corners)
        self._read_position()

        self.prepared: dict[Hashable, Sequence[Array]] = {}
        self.handed_on: dict[tuple[int, int], Array] = {}
        self._quadratures: dict[int, Quadrature] = {}
        self._elements: dict[tuple[int, int], Element] = {}

    def follow_motion(self) -> None:
        """Forget what depends on the position, if the surface has moved. Projectors do not."""
        if self._version != self.geometry.embedding.version:
            self._read_position()

    def _read_position(self) -> None:
        self._version = self.geometry.embedding.version
        self.parameters = self.spread(self.geometry.cells.parameters.take(self.cells, axis=0))
        self.cache: Cache[object] = Cache()

    @staticmethod
    def spread(rows: Array) -> Array:
        """Turn rows (cells, n) into (n, groups, 1, lanes), which broadcasts over the points."""
        return to_lanes(rows).swapaxes(0, 1)[:, :, None]

    def element(self, degree: int, gradient_degree: int) -> Element:
        """The element on these cells, with the projectors that have been computed so far."""
        key = degree, gradient_degree
        if key not in self._elements:
            quadrature = self.quadrature(self.exactness_for_basis(max(degree, gradient_degree)))
            self._elements[key] = Element(
                self.shapes, self.frames, degree, gradient_degree, quadrature
            )
        return self._elements[key]

    def quadrature(self, degree: int) -> Quadrature:
        """The points and the weights of a rule that is exact up to `degree`."""
        degree = self.shapes.exactness(degree)
        if degree not in self._quadratures:
            self._quadratures[degree] = self.shapes.quadrature(degree)
        return self._quadratures[degree]

    def dofs(self, function: HasDofs, component: int) -> Array:
        """The element's dofs (groups, dofs, lanes) of one component of a function."""
        dofs = function.gather(self, component)
        function.families[component].from_stored(dofs, self.shapes)
        return dofs

    @property
    def key(self) -> bytes:
        """A key that is equal for batches of the same cells and the same chosen sides."""
        return _key(self.cells, self.sides, self.count)

    @property
    def nbytes(self) -> int:
        """The memory that the shapes, the quadratures and the projectors take."""
        geometry = [self.cells, self.origins, self.parameters, self.shapes]
        projectors = [self.prepared, self.handed_on, self._elements]
        return _nbytes([*geometry, *projectors, self._quadratures])

    def exactness_for_basis(self, degree: int) -> int:
        """The degree of the rule on which the orthonormal polynomials up to `degree` are built.

        On straight cells all exact rules give the same basis, so a rule in use is preferred.
        """
        least = 2 * degree
        if not self.shapes.is_curved:
            for exactness in range(least, least + 5):
                if exactness in self._quadratures:
                    return exactness
        return least


def _nbytes(item: object) -> int:
    """The bytes of all the arrays in an object or a container, at any depth.

    Attributes that refer back to the batch's shapes are skipped, and so are weak proxies.
    """
    if hasattr(item, "__dict__") and not isinstance(item, weakref.ProxyTypes):
        item = [value for name, value in vars(item).items() if "shapes" not in name]
    if isinstance(item, dict):
        return sum(map(_nbytes, item.values()))
    if isinstance(item, list | tuple):
        return sum(map(_nbytes, item))
    return getattr(item, "nbytes", 0)


class _StoredBatch(NamedTuple):
    batch: Batch
    nbytes: int


class BatchCache:
    """Keeps batches with their projectors, for forms that are assembled repeatedly."""

    def __init__(self, geometry: CellGeometry) -> None:
        self._geometry = weakref.proxy(geometry)  # The geometry owns this cache.
        self._stored: dict[bytes, _StoredBatch] = {}
        self._nbytes = 0

    def get(self, cells: Array, sides: Array | None = None) -> Batch:
        """The stored batch of some cells, or else a new batch."""
        stored = self._stored.get(_key(cells, sides, len(cells)))
        if stored is None:
            return Batch(self._geometry, cells, sides)
        stored.batch.follow_motion()
        return stored.batch

    def store(self, batch: Batch, is_wanted: bool, budget: float) -> None:
        """Keep a batch after its use, if it is wanted or was stored before.

        A batch grows as projectors are computed, so it is measured again. It is dropped if the
        cache would then hold more than `budget` bytes.
        """
        key = batch.key
        if key in self._stored:
            self._nbytes -= self._stored.pop(key).nbytes
        elif not is_wanted:
            return

        nbytes = batch.nbytes
        if self._nbytes + nbytes <= budget:
            self._stored[key] = _StoredBatch(batch, nbytes)
            self._nbytes += nbytes


def _key(cells: Array, sides: Array | None, count: int) -> bytes:
    """What identifies a batch: its first `count` cells, and their chosen sides."""
    key = cells[:count].tobytes()
    if sides is not None:
        key += b"|" + sides[:count].tobytes()
    return key


def padded(rows: Array) -> Array:
    """Pad an array to whole groups of lanes, by repeating its last row."""
    num_missing = -len(rows) % WIDTH
    indices = np.arange(len(rows) + num_missing)
    return rows[np.minimum(indices, len(rows) - 1)]


def batches(geometry: CellGeometry, cells: Array, degree: int) -> Iterator[Batch]:
    """The batches of some cells, for polynomials of `degree`. They are made one at a time."""
    return (Batch(geometry, cells[rows]) for rows in plan_batches(geometry, cells, degree))


def plan_batches(
    geometry: CellGeometry, cells: Array, degree: int, *keys: Array
) -> Iterator[Array]:
    """Divide cells into batches, and give the rows of `cells` that form each batch.

    Args:
        geometry: All the cells.
        cells: (n,), or (n, 2) for the pairs of cells at interior edges. Within a batch, the cells
            of each column have one shape and one chart.
        degree: The degree of the polynomials, which limits the size of a batch.
        keys: Further arrays (n,), each of which must be constant within a batch.
    """
    geometry.embedding.refresh()
    num_sides = geometry.cells.polygons.sizes
    kinds = _cell_kinds(geometry)
    for rows in group_rows(np.column_stack([kinds[cells], *keys])):
        most_sides = int(np.max(num_sides[cells[rows[0]]]))
        size = _batch_size(most_sides, degree)
        for start in range(0, len(rows), size):
            yield rows[start : start + size]


def _batch_size(num_sides: int, degree: int) -> int:
    """The number of cells in a full batch, from estimates of a cell's dofs and points."""
    num_nodes = degree * num_sides
    if num_nodes > _MANY_NODES:
        return WIDTH

    num_dofs = num_nodes + degree**2 // 2
    num_points = (degree + 2) ** 2 * num_sides // 3
    floats_per_cell = max(num_dofs**2, 4 * num_points)
    num_groups = _BATCH_FLOATS // WIDTH // floats_per_cell
    return WIDTH * max(num_groups, 2)


@cached
def _cell_kinds(geometry: CellGeometry) -> Array:
    """A number for each cell, which is equal for cells that may share a batch.

    The number encodes three flags, the chart, and the numbers of patches and of sides.
    """
    polygons = geometry.cells.polygons
    framed = geometry.framed
    is_curved = np.zeros(len(polygons), bool)
    if len(polygons.bulges):
        is_curved[polygons.owners[polygons.curved]] = True

    kinds = is_curved + 2 * framed.is_thin + 4 * framed.is_bent + 8 * geometry.cells.charts
    for counts in (np.diff(geometry.patch_offsets), polygons.sizes):
        kinds = kinds * (counts.max(initial=0) + 1) + counts
    return kinds
