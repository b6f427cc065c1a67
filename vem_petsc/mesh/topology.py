"""How a rank's cells, edges and vertices touch."""

import enum
import functools
import weakref
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import MeshError
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.links import Links, circulation_links, outflow_links
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.components import Components, component_labels, number_components
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import NO_REFERENCE_CELL, Unavailable
from vem_petsc.utilities.arrays import Array, offsets_of

if TYPE_CHECKING:
    from vem_petsc.mesh.mesh import Mesh

ROW_BY_ROW = [0, 1, 3, 2]
"""The permutation from a quadrilateral's corners in cyclic order to DOLFINx's row-by-row order.

It is its own inverse.
"""


class _EdgeType(enum.Enum):
    """The shape of the cells of a submesh of edges."""

    interval = 2


class CellType(enum.Enum):
    """The shape of the cells of a structured mesh. A submesh of edges has the type `interval`."""

    triangle = 3
    quadrilateral = 4
    # A loop over the members must give only the shapes that `create_rectangle` takes.
    interval = enum.nonmember(_EdgeType.interval)


@dataclass(frozen=True)
class AdjacencyList:
    """For each entity i, the entities that touch it: `array[offsets[i]:offsets[i + 1]]`."""

    array: Array
    offsets: Array

    @property
    def num_nodes(self) -> int:
        """The number of entities that have a list."""
        return len(self.offsets) - 1

    def links(self, entity: int) -> Array:
        """The entities that touch one entity."""
        return self.array[self.offsets[entity] : self.offsets[entity + 1]]


class Topology:
    """The numbering of a rank's cells, edges and vertices, and how they touch.

    A rank owns all its cells. The vertices and edges that it shares with other ranks may be ghosts.

    Attributes:
        dim: 2.
        original_cell_index: Each cell's position in the input.
        sides: The fewest and the most sides of a cell on any rank.
        side_vertices: The local vertex at which each side of each cell starts.
        side_edges: The local edge on which each side lies.
        is_reversed: Whether each side runs against its edge.
        edge_counts: The number of cells on each edge, on all ranks together.
        is_exterior: Whether each edge has one cell only.
    """

    get_cell_permutation_info = Unavailable(f"{NO_REFERENCE_CELL}; use connectivity")
    get_facet_permutations = Unavailable(f"{NO_REFERENCE_CELL}; use connectivity")
    entity_types = Unavailable(f"{NO_REFERENCE_CELL}; use connectivity")
    index_maps = Unavailable("use index_map(dim) and its ghosts")
    interprocess_facets = Unavailable("use index_map(dim) and its ghosts")

    dim = 2
    mesh: "weakref.ref[Mesh]"  # Tags hold only the topology, and writers need their mesh.

    def __init__(self, comm: MPI.Comm, cells: Cells) -> None:
        self.comm = comm
        self.original_cell_index = cells.indices
        self.polygons = cells.polygons
        self._vertex_map, self.side_vertices = number_keys(comm, cells.vertices[:, None])
        self._edge_map, self.side_edges = number_keys(comm, cells.edge_keys())
        self._cell_map = IndexMap(comm, len(cells))
        self.is_reversed = cells.is_reversed

        sizes = self.polygons.sizes
        bounds = [-sizes.min(initial=2**30), sizes.max(initial=0)]
        minus_fewest, most = reduce(comm, bounds, MPI.MAX).tolist()
        self.sides = -minus_fewest, most

        local_counts = np.bincount(self.side_edges, minlength=len(self._edge_map))
        self.edge_counts = combine(self._edge_map, local_counts, np.add)
        self.is_exterior = self.edge_counts == 1

    def index_map(self, dim: int) -> IndexMap:
        """How the vertices (0), edges (1) or cells (2) are spread over the ranks."""
        if dim not in (0, 1, 2):
            raise ValueError(f"a mesh has entities of dimension 0, 1 and 2, not {dim}.")
        return (self._vertex_map, self._edge_map, self._cell_map)[dim]

    def create_entities(self, dim: int) -> None:
        """Accepted for DOLFINx's sake: all entities exist from the start."""
        self.index_map(dim)

    def create_connectivity(self, d0: int, d1: int) -> None:
        """Accepted for DOLFINx's sake: `connectivity` needs no preparation."""
        self.create_entities(d0)
        self.create_entities(d1)

    def create_entity_permutations(self) -> None:
        """Accepted for DOLFINx's sake: the direction of every side is known from the start."""

    @property
    def cell_type(self) -> CellType:
        """The type to give Basix: quadrilateral if all cells have four sides, or else triangle."""
        return CellType.quadrilateral if self.sides == (4, 4) else CellType.triangle

    def cell_name(self) -> str:
        """The name of `cell_type`."""
        return self.cell_type.name

    def connectivity(self, d0: int, d1: int) -> AdjacencyList:
        """For each entity of dimension `d0`, this rank's entities of dimension `d1` on it."""
        count = len(self.index_map(d0))
        if d0 == d1:
            return AdjacencyList(np.arange(count), np.arange(count + 1))
        if d0 < d1:
            return transposed(self.connectivity(d1, d0), count)
        if d0 == 1:
            return AdjacencyList(self.edge_vertices.ravel(), 2 * np.arange(count + 1))
        return AdjacencyList((self.side_vertices, self.side_edges)[d1], self.polygons.offsets)

    @functools.cached_property
    def edge_sides(self) -> Array:
        """For each edge, any one of this rank's sides that lie on it."""
        sides = np.empty(len(self._edge_map), np.int64)
        sides[self.side_edges] = np.arange(len(self.side_edges))
        return sides

    @functools.cached_property
    def edge_vertices(self) -> Array:
        """(edges, 2), the vertices at which each edge starts and ends."""
        sides = self.edge_sides
        ends = self.side_vertices[np.stack([sides, self.polygons.following[sides]], axis=1)]
        return np.where(self.is_reversed[sides, None], ends[:, ::-1], ends)

    @functools.cached_property
    def links(self) -> Links:
        """The independent fluxes through the edges; see `mesh.links`. Collective at first use."""
        return outflow_links(
            self._edge_map,
            self.side_edges,
            self.polygons,
            self.original_cell_index,
            self.is_reversed,
            self.edge_counts,
        )

    def links_of(self, transformation: Transformation) -> Links | None:
        """The independent fluxes or circulations that are a family's dofs on the edges.

        The result is None if those dofs are values, which all cells on an edge share unchanged.
        """
        if transformation is Transformation.VALUES:
            return None
        if transformation is Transformation.OUTFLOWS:
            return self.links
        return circulation_links(self._edge_map, self.side_edges, self.polygons, self.is_reversed)

    @functools.cached_property
    def pieces(self) -> Components:
        """The connected components of the cells, joined by vertices. Collective at first use."""
        return self._components(self._vertex_map, self.polygons.owners, self.side_vertices)

    def pieces_of(self, is_chosen: Array) -> Components:
        """Like `pieces`, but each cell that is not chosen is a component by itself. Collective."""
        sides = np.flatnonzero(is_chosen[self.polygons.owners])
        cells = self.polygons.owners[sides]
        return self._components(self._vertex_map, cells, self.side_vertices[sides])

    def compartments(self, is_open: Array) -> Components:
        """Like `pieces`, but only the edges marked `is_open` join cells. Collective."""
        sides = np.flatnonzero(is_open[self.side_edges])
        cells = self.polygons.owners[sides]
        return self._components(self._edge_map, cells, self.side_edges[sides])

    def _components(self, entity_map: IndexMap, cells: Array, entities: Array) -> Components:
        """The connected components of the cells, if each cells[i] is joined to entities[i]."""
        labels = component_labels(entity_map, len(self._cell_map), cells, entities)
        return number_components(self.comm, labels)


def transposed(adjacency: AdjacencyList, num_targets: int) -> AdjacencyList:
    """Reverse an adjacency: for each target entity, list the entities whose lists contain it."""
    entries = np.argsort(adjacency.array, kind="stable")
    sources = np.searchsorted(adjacency.offsets, entries, "right") - 1
    return AdjacencyList(sources, offsets_of(np.bincount(adjacency.array, minlength=num_targets)))


def checked_entities(topology: Topology, dim: int, entities: npt.ArrayLike) -> Array:
    """A user's list of local entities as an array. Any `MeshError` is raised on this rank alone."""
    indices = np.asarray(entities).ravel()
    count = len(topology.index_map(dim))
    if indices.size and indices.dtype.kind not in "iu":
        raise MeshError(f"entities must be integer indices, not {indices.dtype}.")

    outside = indices[(indices < 0) | (indices >= count)]
    if len(outside):
        raise MeshError(
            f"rank {topology.comm.rank} has {count} entities of dimension {dim}, not {outside[0]}."
        )
    return indices.astype(np.int32)
