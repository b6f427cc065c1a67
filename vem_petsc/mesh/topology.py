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
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import NO_REFERENCE_CELL, Unavailable
from vem_petsc.utilities.arrays import Array, offsets_of
from vem_petsc.utilities.graphs import components

if TYPE_CHECKING:
    from vem_petsc.mesh.mesh import Mesh

ROW_BY_ROW = [0, 1, 3, 2]
"""DOLFINx lists a quadrilateral's corners row by row, and we go round. This converts either way."""


class CellType(enum.Enum):
    """The cells of a structured mesh."""

    triangle = 3
    quadrilateral = 4


@dataclass(frozen=True)
class AdjacencyList:
    """The entities `array[offsets[i]:offsets[i + 1]]` that touch each entity i."""

    array: Array
    offsets: Array

    @property
    def num_nodes(self) -> int:
        """The number of entities that have a list."""
        return len(self.offsets) - 1

    def links(self, entity: int) -> Array:
        """The list of one entity."""
        return self.array[self.offsets[entity] : self.offsets[entity + 1]]


class Topology:
    """A rank owns all its cells. Vertices and edges that it shares may be ghosts.

    Attributes:
        dim: 2.
        original_cell_index: Each cell's position in the input.
        sides: The fewest and the most sides of a cell on any rank.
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
        self.polygons = polygons = cells.polygons
        vertex_map, self.side_vertices = number_keys(comm, cells.vertices[:, None])
        edge_map, self.side_edges = number_keys(comm, cells.edge_keys())
        self._maps = vertex_map, edge_map, IndexMap(comm, len(cells))
        fewest = -polygons.sizes.min(initial=2**30)
        most = polygons.sizes.max(initial=0)
        fewest, most = reduce(comm, [fewest, most], MPI.MAX).tolist()
        self.sides = -fewest, most
        self.is_reversed = cells.is_reversed
        counts = np.bincount(self.side_edges, minlength=len(edge_map))
        self.edge_counts = combine(edge_map, counts, np.add)
        self.is_exterior = self.edge_counts == 1

    def index_map(self, dim: int) -> IndexMap:
        """How the vertices (0), edges (1) or cells (2) are spread over the ranks."""
        if dim not in (0, 1, 2):
            raise ValueError(f"a mesh has entities of dimension 0, 1 and 2, not {dim}.")
        return self._maps[dim]

    def create_entities(self, dim: int) -> None:
        """Accepted for DOLFINx's sake: all entities exist from the start."""
        self.index_map(dim)

    def create_connectivity(self, d0: int, d1: int) -> None:
        """Accepted for DOLFINx's sake: `connectivity` needs no preparation."""
        self.index_map(d0), self.index_map(d1)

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
            down = self.connectivity(d1, d0)
            above = np.searchsorted(down.offsets, np.argsort(down.array, kind="stable"), "right")
            return AdjacencyList(above - 1, offsets_of(np.bincount(down.array, minlength=count)))
        if d0 == 1:
            return AdjacencyList(self.edge_vertices.ravel(), 2 * np.arange(count + 1))
        return AdjacencyList((self.side_vertices, self.side_edges)[d1], self.polygons.offsets)

    @functools.cached_property
    def edge_sides(self) -> Array:
        """A side of one of this rank's cells on each edge."""
        sides = np.empty(len(self._maps[1]), np.int64)
        sides[self.side_edges] = np.arange(len(self.side_edges))
        return sides

    @functools.cached_property
    def edge_vertices(self) -> Array:
        """(edges, 2), where each edge starts and ends."""
        sides = self.edge_sides
        ends = self.side_vertices[np.stack([sides, self.polygons.following[sides]], axis=1)]
        return np.where(self.is_reversed[sides, None], ends[:, ::-1], ends)

    @functools.cached_property
    def links(self) -> Links:
        """The independent fluxes through the edges. Collective at first use."""
        cells = self.polygons, self.original_cell_index
        return outflow_links(self._maps[1], self.side_edges, *cells, self.edge_counts)

    def links_of(self, transformation: Transformation) -> Links | None:
        """The links of a family's dofs on edges, or None if they are plain values."""
        if transformation is Transformation.VALUES:
            return None
        if transformation is Transformation.OUTFLOWS:
            return self.links
        return circulation_links(self._maps[1], self.side_edges, self.polygons, self.is_reversed)

    @functools.cached_property
    def pieces(self) -> tuple[int, Array]:
        """The number of connected pieces, and each cell's piece. Collective at first use."""
        return self._pieces(self._maps[0], self.polygons.owners, self.side_vertices)

    def pieces_of(self, is_chosen: Array) -> tuple[int, Array]:
        """Like `pieces`, if each cell that is not chosen is a piece by itself. Collective."""
        sides = np.flatnonzero(is_chosen[self.polygons.owners])
        return self._pieces(self._maps[0], self.polygons.owners[sides], self.side_vertices[sides])

    def compartments(self, is_open: Array) -> tuple[int, Array]:
        """Like `pieces`, if only the edges marked `is_open` connect cells. Collective."""
        sides = np.flatnonzero(is_open[self.side_edges])
        return self._pieces(self._maps[1], self.polygons.owners[sides], self.side_edges[sides])

    def _pieces(self, item_map: IndexMap, cells: Array, items: Array) -> tuple[int, Array]:
        """The pieces if each of `cells` touches one of `items`, which are vertices or edges."""
        first = self._maps[2].local_range[0]
        size = len(self._maps[2])
        count, parts = components(size + len(item_map), cells, size + items)
        of_cells = parts[:size]
        of_items = parts[size:]

        # A piece is named by its lowest cell, which spreads by one rank in each round.
        names = np.full(count, self._maps[2].size_global)
        np.minimum.at(names, of_cells, first + np.arange(size))
        while True:
            heard = combine(item_map, names[of_items], np.minimum)
            if not anywhere(self.comm, (heard < names[of_items]).any()):
                break
            np.minimum.at(names, of_items, heard)
        everyone = np.unique(np.concatenate(self.comm.allgather(np.unique(names[of_cells]))))
        return len(everyone), np.searchsorted(everyone, names[of_cells])


def checked_entities(topology: Topology, dim: int, entities: npt.ArrayLike) -> Array:
    """A user's list of local entities as an array, or `MeshError` on this rank."""
    indices = np.asarray(entities).ravel()
    count = len(topology.index_map(dim))
    if indices.size and indices.dtype.kind not in "iu":
        raise MeshError(f"entities must be integer indices, not {indices.dtype}.")
    for index in indices[(indices < 0) | (indices >= count)][:1]:
        raise MeshError(
            f"rank {topology.comm.rank} has {count} entities of dimension {dim}, not {index}."
        )
    return indices.astype(np.int32)
