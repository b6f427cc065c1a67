"""Refine all cells or some. Each rank splits its own cells, and no rank holds the whole mesh."""

import dataclasses
from typing import overload

import numpy as np
import numpy.typing as npt

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.distribution import distribute, is_balanced
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.refinement.hanging_nodes import add_hanging_nodes, closure
from vem_petsc.mesh.refinement.subdivision import LABELS_PER_CELL, subdivide
from vem_petsc.mesh.tags import MeshAndTags, MeshTags, check_tags, find_values
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import Exchange, fetch, rank_offsets
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.parallel.rendezvous import anywhere, sorting_ranks
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

# A cell's width must exceed this fraction of its largest coordinate.
_THINNEST = 16 * np.finfo(float).eps
# The width must also exceed this fraction of the mesh's size, or its powers could underflow.
_SMALLEST = 1e-30


@overload
def refine(msh: Mesh, *, cells: npt.ArrayLike | None = None) -> Mesh: ...
@overload
def refine(
    msh: Mesh, tag: MeshTags, /, *tags: MeshTags, cells: npt.ArrayLike | None = None
) -> MeshAndTags: ...
def refine(msh: Mesh, *tags: MeshTags, cells: npt.ArrayLike | None = None) -> Mesh | MeshAndTags:
    """Split cells into parts of half their size, keeping charts and curves.

    A triangle gives four triangles, and a convex cell a quadrilateral for each corner. Any other
    cell is halved twice along the diagonals that leave the most compact parts.

    Args:
        msh: The mesh, which stays as it is.
        *tags: Tags of the mesh's cells, edges or vertices. The parts of an entity inherit its
            values.
        cells: This rank's cells to split; all by default. Their neighbours gain hanging nodes, and
            are split too if one of their sides would have two hanging nodes.

    Returns:
        The finer mesh; or, given tags, a tuple of that mesh and the tags on it.
    """
    check_tags(msh, tags, "refine splits every cell unless it is given cells=")
    check_same(msh.comm, cells=presence(cells))
    if msh.geometry.embedding.motion.fields:
        raise MeshError(
            "this mesh follows a function, which has no values on finer cells. Refine the mesh of "
            "that function, interpolate the function there, and deform the finer mesh."
        )
    is_marked = np.full(len(msh.geometry.cells), cells is None)
    if cells is not None:
        with collective(msh.comm):
            is_marked[checked_entities(msh.topology, 2, cells)] = True
            _check_sizes(msh, np.flatnonzero(is_marked))

    with stage("Mesh"):
        refinement = _Refinement(msh, is_marked)
        if not tags:
            return refinement.fine
        return refinement.fine, *map(refinement.transfer, tags)


def halvings_left(polygons: Polygons, mesh_size: float) -> Array:
    """How often each cell can be halved before its corners are lost in rounding."""
    if len(polygons) == 0:
        return np.zeros(0)
    least_widths = np.maximum(_THINNEST * _largest_coordinates(polygons), _SMALLEST * mesh_size)
    extents = _largest_coordinates(polygons.centered())
    ratios = polygons.areas() / (extents * least_widths)  # A cell's width is its area / its extent.
    return np.floor(np.log2(np.maximum(ratios, 1)))


def _largest_coordinates(polygons: Polygons) -> Array:
    """The largest absolute value among the coordinates of each polygon's corners."""
    return np.maximum.reduceat(np.abs(polygons.corners).max(axis=1), polygons.offsets[:-1])


def _check_sizes(msh: Mesh, cells: Array) -> None:
    """Raise `MeshError` if one of the given cells is too small to be split."""
    geometry = msh.geometry
    halvings = halvings_left(geometry.cells.polygons.take(cells), geometry.summary.size)
    too_small = cells[halvings < 1]
    if len(too_small):
        place = geometry.first_corners(too_small[:1])[0]
        raise MeshError(
            f"the cell at {format_point(place)} is too small to split: its parts would be lost in "
            "the rounding of their coordinates. Leave it out, or move the origin closer to it."
        )


class _Refinement:
    """A mesh and its refinement.

    The old vertices keep their ids. The ids of the edges' midpoints follow, and then those of the
    cells' centres. New edges inside a cell get labels of their own, since a new edge in another
    cell may join the same two vertices.

    Attributes:
        coarse: The given mesh.
        fine: The refined mesh.
        midpoints: For each coarse edge, the id that is reserved for its midpoint, or -1.
        num_parts: The number of parts of each coarse cell.
        first_parts: For each coarse cell, the index of its first part in the fine mesh's input.
    """

    def __init__(self, coarse: Mesh, is_marked: Array) -> None:
        self.coarse = coarse
        comm = coarse.comm
        metrics = coarse.geometry.metrics
        is_uniform = bool(reduce(comm, bool(is_marked.all()), MPI.LAND))
        is_graded = coarse.lineage.is_graded or not is_uniform
        parts = self._split(is_marked, is_uniform)
        self.num_parts = np.bincount(parts.indices, minlength=len(is_marked))
        self.first_parts = _prefix_sums(comm, coarse.geometry.cells.indices, self.num_parts)

        # A row of the table has a part's new index, and the cell of each ancestor that contains it.
        ancestors = coarse.lineage.handed_down(coarse.topology)
        table = np.column_stack(
            [
                ranges(self.first_parts, self.num_parts),
                *(ancestor.cells[parts.indices] for ancestor in ancestors),
            ]
        )

        # Local refinement may crowd into one chart, which then needs more than its group of ranks.
        num_groups = 1 if is_graded else len(metrics)
        if not is_balanced(comm, parts, num_groups):
            table_rows = rank_offsets(comm, len(parts))[comm.rank] + np.arange(len(parts))
            parts = distribute(comm, dataclasses.replace(parts, indices=table_rows), num_groups)
            table = fetch(comm, table, parts.indices)
        indices, *containing_cells = table.T.copy()

        parts = dataclasses.replace(parts, indices=indices)
        motion = coarse.geometry.embedding.motion
        self.fine = Mesh(comm, metrics, parts, is_regular=not is_uniform, motion=motion)
        self.fine.name = coarse.name
        self.fine.is_periodic = coarse.is_periodic
        self.fine.lineage.is_graded = is_graded
        for ancestor, cells in zip(ancestors, containing_cells, strict=True):
            self.fine.lineage.add(ancestor.topology, cells)

    def transfer(self, tag: MeshTags) -> MeshTags:
        """Tags on the fine mesh, in which the parts of each tagged entity have its values."""
        coarse = self.coarse
        fine = self.fine
        if tag.dim == 0:
            keys = coarse.geometry.input_global_indices[tag.indices]
            values = tag.values
            fine_keys = fine.geometry.input_global_indices
        elif tag.dim == 1:
            sides = coarse.topology.edge_sides[tag.indices]
            starts, ends, labels = coarse.geometry.cells.edge_keys(sides).T
            middles = self.midpoints[tag.indices]
            # The fine mesh has either the whole edge or its halves. A midpoint has the higher id.
            pairs = (starts, ends), (starts, middles), (ends, middles)
            keys = np.concatenate([np.stack([low, high, labels], axis=1) for low, high in pairs])
            values = np.tile(tag.values, len(pairs))
            fine_keys = fine.geometry.cells.edge_keys(fine.topology.edge_sides)
        else:
            keys = ranges(self.first_parts[tag.indices], self.num_parts[tag.indices])
            values = np.repeat(tag.values, self.num_parts[tag.indices])
            fine_keys = fine.geometry.cells.indices

        entities, values = find_values(fine.comm, keys, values, fine_keys[:, None])
        return MeshTags(fine.topology, tag.dim, entities, values, tag.name)

    def _split(self, is_marked: Array, is_uniform: bool) -> Cells:
        """Reserve the `midpoints`, and return this rank's new cells.

        The `indices` of the new cells ascend, and are the local indices of their coarse cells.
        """
        comm = self.coarse.comm
        topology = self.coarse.topology
        cells = self.coarse.geometry.cells
        highest = [cells.vertices.max(initial=0), cells.labels.max(initial=0)]
        first_new_id, first_new_label = reduce(comm, highest, MPI.MAX) + 1

        is_marked, may_split = closure(topology, cells, is_marked)
        edge_map = topology.index_map(1)
        edge_numbers, num_midpoints = _number_chosen(comm, may_split[: edge_map.size_local])
        owned_midpoints = np.where(edge_numbers < 0, -1, first_new_id + edge_numbers)
        self.midpoints = with_ghosts(edge_map, owned_midpoints)

        cells = dataclasses.replace(cells, indices=np.arange(len(cells)))
        marked = np.flatnonzero(is_marked)
        cell_numbers, _ = _number_chosen(comm, is_marked)
        parts = subdivide(
            cells if is_uniform else cells.take(marked),
            midpoints=self.midpoints[topology.side_edges[cells.polygons.sides(marked)]],
            centers=first_new_id + num_midpoints + cell_numbers,
            labels=first_new_label + LABELS_PER_CELL * cell_numbers,
            is_uniform=is_uniform,
        )
        if is_uniform and not anywhere(comm, cells.is_hanging.any()):
            return parts
        return add_hanging_nodes(topology, cells, parts, self.midpoints)


def _number_chosen(comm: MPI.Comm, is_chosen: Array) -> tuple[Array, int]:
    """Number the chosen items across the ranks, with -1 for the others. Also return their count."""
    offsets = rank_offsets(comm, int(is_chosen.sum()))
    numbers = offsets[comm.rank] + np.cumsum(is_chosen) - 1
    return np.where(is_chosen, numbers, -1), offsets[-1]


def _prefix_sums(comm: MPI.Comm, keys: Array, counts: Array) -> Array:
    """For each key, the sum of the counts of all lower keys on all ranks."""
    exchange = Exchange(comm, sorting_ranks(comm, keys))
    order = np.argsort(exchange.send(keys), kind="stable")
    counts = exchange.send(counts)

    on_lower_ranks = rank_offsets(comm, counts.sum())[comm.rank]
    sums = np.empty_like(counts)
    sums[order] = on_lower_ranks + offsets_of(counts[order])[:-1]
    return exchange.reply(sums)
