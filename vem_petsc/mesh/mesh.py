"""The mesh that users hold."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.distribution import distribute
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


class Mesh:
    """A polygonal mesh. Make one with a `create_` function or a reader.

    Attributes:
        comm: The communicator.
        topology: The cells, edges and vertices.
        geometry: Their places.
        name: A name for output.
        is_periodic: Whether some vertices stand for several places, of which `geometry.x` has one.
    """

    def __init__(
        self, comm: MPI.Comm, metrics: Sequence[Metric], cells: Cells, is_regular: bool = False
    ) -> None:
        """The charts are searched for folds and poles, unless they are known to be regular."""
        self.comm = comm
        self.name = "mesh"
        self.is_periodic = False
        self.topology = Topology(comm, cells)
        self.lineage = Lineage()
        self.topology.mesh = weakref.ref(self)
        if self.topology.index_map(2).size_global == 0:
            raise MeshError("the mesh has no cells on any rank.")
        self.geometry = Geometry(metrics, cells, self.topology, is_regular)
        self._domain = Domain(self.geometry.dim, self)

    def __repr__(self) -> str:
        vertices, _, cells = (self.topology.index_map(dim).size_global for dim in range(3))
        (fewest, most) = self.topology.sides
        charts = len(self.geometry.metrics)
        sides = f"{fewest} to {most}" if fewest < most else f"{most}"
        where = "in the plane" if self.geometry.dim == 2 else "on a surface"
        where += f" of {charts} charts" * (charts > 1) + ", periodic" * self.is_periodic
        where += f", over {self.comm.size} ranks" * (self.comm.size > 1)
        counts = f"{cells:,} cells of {sides} sides, {vertices:,} vertices"
        return f"<Mesh {self.name!r}: {counts}, {where}>"

    def ufl_domain(self) -> Domain:
        """The mesh as UFL knows it."""
        return self._domain

    def basix_cell(self) -> Any:
        """A cell for `basix.ufl.element`, whose elements `fem.functionspace` takes as virtual."""
        import basix

        is_quadrilateral = self.topology.sides == (4, 4)
        return basix.CellType.quadrilateral if is_quadrilateral else basix.CellType.triangle

    def ufl_cell(self) -> Any:
        """The cell that UFL takes all polygons to be."""
        return self._domain.ufl_cell()

    # The first parameter keeps the name under which it was released.
    def h(msh, dim: int, entities: npt.ArrayLike) -> Array:
        """The greatest distance in space between two vertices of each of some entities."""
        chosen = checked_entities(msh.topology, dim, entities)
        polygons = msh.topology.polygons
        if dim == 0 or len(chosen) == 0:
            return np.zeros(len(chosen))
        if dim == 1:
            sides = msh.topology.edge_sides[chosen]
            counts = np.full(len(chosen), 2)
            corners = np.stack([sides, polygons.following[sides]], axis=1).ravel()
        else:
            corners = polygons.sides(chosen)
            counts = polygons.sizes[chosen]
        x = msh.geometry.locate(polygons.owners[corners], polygons.corners[corners])
        offsets = offsets_of(counts)
        longest = np.zeros(len(chosen))
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            rings = x[entries_of(offsets, rows)].reshape(len(rows), count, 3)
            for shift in range(1, count // 2 + 1):
                distances = np.linalg.norm(rings - np.roll(rings, shift, axis=1), axis=2)
                longest[rows] = np.maximum(longest[rows], distances.max(axis=1))
        return longest

    @property
    def cache(self) -> Cache[object]:
        """The geometry's cache.

        :meta private:
        """
        return self.geometry.cache


def corner_points(msh: Mesh) -> Array:
    """(sides, 3), where each side starts. Across a periodic seam, that is not at `geometry.x`."""
    polygons = msh.topology.polygons
    return msh.geometry.locate(polygons.owners, polygons.corners)


@stage("Mesh")
def build_mesh(comm: MPI.Comm, metrics: Sequence[Metric], cells: Cells) -> Mesh:
    """Spread cells, of which any rank may give any share, and make them a mesh."""
    return Mesh(comm, metrics, distribute(comm, cells, len(metrics)))


def shared_metric(comm: MPI.Comm, chart: Chart | None) -> Metric:
    """The metric of a `chart` argument that all ranks must give."""
    with collective(comm):
        metric = metric_of(chart)
    check_same(comm, chart=presence(chart))
    return metric


def metric_of(chart: Chart | None) -> Metric:
    """The metric of a user's `chart` argument."""
    if chart is not None and not isinstance(chart, Chart):
        raise TypeError(f"chart must be a surface.Chart or None, not {type(chart).__name__}.")
    return PLANE if chart is None else chart._metric
