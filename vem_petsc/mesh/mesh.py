"""The `Mesh` that users hold, and how one is built from `Cells`."""

import copy
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.distribution import distribute
from vem_petsc.mesh.embedding import STILL, Motion
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.lineage import Lineage
from vem_petsc.mesh.topology import Topology, checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.metric import PLANE, Metric
from vem_petsc.symbolic.domain import Domain
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of
from vem_petsc.utilities.cache import Cache

if TYPE_CHECKING:
    import basix

    from vem_petsc.submesh.support import Support


class Mesh:
    """A polygonal mesh. Make one with a `create_` function or a reader.

    Attributes:
        comm: The communicator.
        topology: How the cells, edges and vertices touch.
        geometry: Where the cells and vertices are.
        name: A name for output.
        is_periodic: Whether some vertices lie at several places. `geometry.x` has one of them.
    """

    support: "Support | None" = None  # The place of a submesh in its root.

    def __init__(
        self,
        comm: MPI.Comm,
        metrics: Sequence[Metric],
        cells: Cells,
        is_regular: bool = False,
        motion: Motion = STILL,
    ) -> None:
        """Make a mesh of cells that are already on their ranks. Collective.

        The charts are searched for folds and poles, unless `is_regular` says that they have none.
        `motion` is what the charts read, if the surface moves.
        """
        self.comm = comm
        self.name = "mesh"
        self.is_periodic = False
        self.topology = Topology(comm, cells)
        self.lineage = Lineage()
        self.topology.mesh = weakref.ref(self)
        if self.topology.index_map(2).size_global == 0:
            raise MeshError("the mesh has no cells on any rank.")
        self.geometry = Geometry(metrics, cells, self.topology, is_regular, motion)
        self._domain = Domain(self.geometry.dim, self, self.geometry.is_intrinsic)
        self._reference: Mesh | None = None

    def deformed(self, metrics: Sequence[Metric], parameters: Array, motion: Motion) -> "Mesh":
        """A mesh that shares this one's topology, and so its tags, but has other charts.

        :meta private:
        """
        moved = copy.copy(self)
        moved.support = None
        moved.geometry = self.geometry.deformed(metrics, parameters, motion)
        moved._domain = Domain(moved.geometry.dim, moved)
        moved._domain.serials = self._domain.serials
        self._domain.has_deformation = True
        moved._reference = self  # Tags know this mesh alone, and only by a weak reference.
        return moved

    def __repr__(self) -> str:
        num_vertices = self.topology.index_map(0).size_global
        num_cells = self.topology.index_map(2).size_global
        fewest, most = self.topology.sides
        sides = f"{fewest} to {most}" if fewest < most else f"{most}"
        counts = f"{num_cells:,} cells of {sides} sides, {num_vertices:,} vertices"

        where = "in the plane" if self.geometry.dim == 2 else "on a surface"
        if self.geometry.is_intrinsic:
            where = "with a metric"
        if len(self.geometry.metrics) > 1:
            where += f" of {len(self.geometry.metrics)} charts"
        if self.geometry.embedding.is_moving:
            where += ", moving"
        if self.is_periodic:
            where += ", periodic"
        if self.comm.size > 1:
            where += f", over {self.comm.size} ranks"
        return f"<Mesh {self.name!r}: {counts}, {where}>"

    @property
    def root(self) -> "Mesh":
        """The mesh itself; or for a submesh, the ancestor that is no submesh.

        :meta private:
        """
        return self if self.support is None else self.support.root

    def ufl_domain(self) -> Domain:
        """The mesh as UFL knows it."""
        return self._domain

    def basix_cell(self) -> "basix.CellType":
        """The cell to give `basix.ufl.element`. `fem.functionspace` makes the element virtual."""
        import basix

        return basix.CellType[self.topology.cell_name()]

    def ufl_cell(self) -> ufl.Cell:
        """The cell that UFL takes all polygons to be."""
        return self._domain.ufl_cell()

    # The first parameter keeps the name under which it was released.
    def h(msh, dim: int, entities: npt.ArrayLike) -> Array:
        """The diameter of each entity: the greatest distance in space between its vertices."""
        indices = checked_entities(msh.topology, dim, entities)
        if dim == 0 or len(indices) == 0:
            return np.zeros(len(indices))

        polygons = msh.topology.polygons
        if dim == 1:
            sides = msh.topology.edge_sides[indices]
            corners = np.stack([sides, polygons.following[sides]], axis=1).ravel()
            sizes = np.full(len(indices), 2)
        else:
            corners = polygons.sides(indices)
            sizes = polygons.sizes[indices]
        return _diameters(msh.geometry, corners, sizes)

    @property
    def cache(self) -> Cache[object]:
        """The geometry's cache.

        :meta private:
        """
        return self.geometry.cache


def _diameters(geometry: Geometry, corners: Array, sizes: Array) -> Array:
    """The diameter of each set of corners. The sets lie end to end, each within one cell."""
    polygons = geometry.cells.polygons
    offsets = offsets_of(sizes)
    diameters = np.zeros(len(sizes))
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        sets = corners[entries_of(offsets, rows)].reshape(len(rows), size)
        point_sets = geometry.outlines(polygons.owners[sets[:, 0]], polygons.corners[sets])
        for shift in range(1, size // 2 + 1):
            distances = np.linalg.norm(point_sets - np.roll(point_sets, shift, axis=1), axis=2)
            diameters[rows] = np.maximum(diameters[rows], distances.max(axis=1))
    return diameters


@stage("Mesh")
def build_mesh(
    comm: MPI.Comm, metrics: Sequence[Metric], cells: Cells, is_regular: bool = False
) -> Mesh:
    """Distribute cells over the ranks, and make a mesh. Any rank may give any share of them."""
    return Mesh(comm, metrics, distribute(comm, cells, len(metrics)), is_regular)


def shared_metric(comm: MPI.Comm, chart: Chart | None) -> Metric:
    """Like `metric_of`, and check that all ranks give a chart or none does. Collective."""
    with collective(comm):
        metric = metric_of(chart)
    check_same(comm, chart=presence(chart))
    return metric


def metric_of(chart: Chart | None) -> Metric:
    """The metric of a user's `chart` argument."""
    if chart is None:
        return PLANE
    if not isinstance(chart, Chart):
        raise TypeError(f"chart must be a surface.Chart or None, not {type(chart).__name__}.")
    return chart._metric
