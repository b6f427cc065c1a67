"""Refinement of all cells or of some. Each rank splits its own, and none holds the whole mesh."""

import dataclasses
from typing import Any, overload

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
from vem_petsc.mesh.tags import MeshTags, check_tags, find_values
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import Exchange, fetch, rank_offsets
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.parallel.rendezvous import anywhere, sorting_ranks
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_THINNEST = 16 * np.finfo(float).eps  # The least width of a cell, over the size of its coordinates.
_SMALLEST = 1e-30  # The least width over the mesh's size. Powers of a smaller one could underflow.


@overload
def refine(msh: Mesh, *, cells: npt.ArrayLike | None = None) -> Mesh: ...
@overload
def refine(
    msh: Mesh, tag: MeshTags, /, *tags: MeshTags, cells: npt.ArrayLike | None = None
) -> tuple[Any, ...]: ...
def refine(
    msh: Mesh, *tags: MeshTags, cells: npt.ArrayLike | None = None
) -> Mesh | tuple[Any, ...]:
    """Split cells into parts of half their size, keeping charts and curves.

    A triangle gives four triangles, and a convex cell a quadrilateral for each corner. Any other
    cell is halved twice along the diagonals that leave the most compact parts.

    Args:
        msh: The mesh, which stays as it is.
        *tags: Tags of its cells, edges or vertices. The parts of an entity take its values.
        cells: This rank's cells to split; all by default. Their neighbours gain hanging nodes, and
            are split too if a side would have two.

    Returns:
        The finer mesh; or, given tags, a tuple of that mesh and the tags on it.
    """
    check_tags(msh, tags, "refine splits every cell unless it is given cells=")
    check_same(msh.comm, cells=presence(cells))
    is_marked = np.full(len(msh.geometry.cells), cells is None)
    if cells is not None:
        with collective(msh.comm):
            is_marked[checked_entities(msh.topology, 2, cells)] = True
            _check_sizes(msh, np.flatnonzero(is_marked))
    with stage("Mesh"):
        refinement = _Refinement(msh, is_marked)
        return (refinement.fine, *map(refinement.carry, tags)) if tags else refinement.fine


def halvings_left(polygons: Polygons, mesh_size: float) -> Array:
    """How often each cell can be halved before its corners are lost in rounding."""
    if len(polygons) == 0:
        return np.zeros(0)
    reach, extent = (
        np.maximum.reduceat(np.abs(each.corners).max(axis=1), polygons.offsets[:-1])
        for each in (polygons, polygons.centered())
    )
    least = np.maximum(_THINNEST * reach, _SMALLEST * mesh_size)
    return np.floor(np.log2(np.maximum(polygons.areas() / (extent * least), 1)))


def _check_sizes(msh: Mesh, cells: Array) -> None:
    geometry = msh.geometry
    polygons = msh.geometry.cells.polygons
    for cell in cells[halvings_left(polygons.take(cells), geometry.summary.size) < 1][:1, None]:
        place = geometry.first_corners(cell)[0]
        raise MeshError(
            f"the cell at {format_point(place)} is too small to split: its parts would be lost in "
            "the rounding of their coordinates. Leave it out, or move the origin closer to it."
        )


class _Refinement:
    """A mesh and its refinement.

    The vertices keep their ids. Those of the midpoints follow, and then those of the centres.
    Edges inside a cell get labels of their own, since two cells may share both their ends.

    Attributes:
        midpoints: For each coarse edge, the id of the vertex in its middle, should it get one.
        counts: The number of parts of each coarse cell.
        firsts: The index of its first part.
    """

    def __init__(self, coarse: Mesh, is_marked: Array) -> None:
        self.coarse = coarse
        comm = coarse.comm
        metrics = coarse.geometry.metrics
        is_uniform = bool(reduce(comm, bool(is_marked.all()), MPI.LAND))
        parts = self._split(is_marked, is_uniform)
        self.counts = np.bincount(parts.indices, minlength=len(is_marked))
        self.firsts = _running_sums(comm, coarse.geometry.cells.indices, self.counts)

        # The index of each part, and the cell that holds it in each of the earlier meshes.
        ancestors = coarse.lineage.handed_down(coarse.topology)
        table = np.column_stack(
            [ranges(self.firsts, self.counts), *(each[parts.indices] for _, each in ancestors)]
        )
        # Local refinement may crowd into one chart, which then needs more than its group of ranks.
        groups = len(metrics) if is_uniform and not coarse.lineage.is_graded else 1
        if not is_balanced(comm, parts, groups):
            rows = rank_offsets(comm, len(parts))[comm.rank] + np.arange(len(parts))
            parts = distribute(comm, dataclasses.replace(parts, indices=rows), groups)
            table = fetch(comm, table, parts.indices)
        indices, *holders = table.T.copy()

        parts = dataclasses.replace(parts, indices=indices)
        self.fine = fine = Mesh(comm, metrics, parts, is_regular=not is_uniform)
        fine.name = coarse.name
        fine.is_periodic = coarse.is_periodic
        fine.lineage.is_graded = coarse.lineage.is_graded or not is_uniform
        for (topology, _), cells in zip(ancestors, holders, strict=True):
            fine.lineage.add(topology, cells)

    def carry(self, tag: MeshTags) -> MeshTags:
        """The tags of the fine mesh, found by the keys of the parts of each entity."""
        comm = self.fine.comm
        geometry = self.fine.geometry
        values = tag.values
        if tag.dim == 0:
            keys = self.coarse.geometry.input_global_indices[tag.indices]
            wanted = geometry.input_global_indices
        elif tag.dim == 1:
            sides = self.coarse.topology.edge_sides[tag.indices]
            start, end, labels = self.coarse.geometry.cells.edge_keys(sides).T
            middle = self.midpoints[tag.indices]
            pairs = (start, end), (start, middle), (end, middle)
            keys = np.concatenate([np.stack([*ends, labels], axis=1) for ends in pairs])
            values = np.tile(values, len(pairs))
            wanted = geometry.cells.edge_keys(self.fine.topology.edge_sides)
        else:
            keys = ranges(self.firsts[tag.indices], self.counts[tag.indices])
            values = np.repeat(values, self.counts[tag.indices])
            wanted = geometry.cells.indices
        entities, values = find_values(comm, keys, values, wanted[:, None])
        return MeshTags(self.fine.topology, tag.dim, entities, values, tag.name)

    def _split(self, is_marked: Array, is_uniform: bool) -> Cells:
        """The new cells, in order. Their `indices` are the positions of the old ones."""
        comm = self.coarse.comm
        topology = self.coarse.topology
        cells = self.coarse.geometry.cells
        highest = [cells.vertices.max(initial=0), cells.labels.max(initial=0)]
        first_id, first_label = reduce(comm, highest, MPI.MAX) + 1
        (is_marked, is_due) = closure(topology, cells, is_marked)
        edge_map = topology.index_map(1)
        numbers, count = _numbered(comm, is_due[: edge_map.size_local])
        self.midpoints = with_ghosts(edge_map, np.where(numbers < 0, -1, first_id + numbers))

        cells = dataclasses.replace(cells, indices=np.arange(len(cells)))
        marked = np.flatnonzero(is_marked)
        numbers = _numbered(comm, is_marked)[0]
        parts = subdivide(
            cells if is_uniform else cells.take(marked),
            self.midpoints[topology.side_edges[cells.polygons.sides(marked)]],
            centers=first_id + count + numbers,
            labels=first_label + LABELS_PER_CELL * numbers,
            is_uniform=is_uniform,
        )
        if is_uniform and not anywhere(comm, cells.is_hanging.any()):
            return parts
        return add_hanging_nodes(topology, cells, parts, self.midpoints)


def _numbered(comm: MPI.Comm, is_chosen: Array) -> tuple[Array, int]:
    """A global number for each chosen item, or else -1; and how many there are."""
    offsets = rank_offsets(comm, int(is_chosen.sum()))
    return np.where(is_chosen, offsets[comm.rank] + np.cumsum(is_chosen) - 1, -1), offsets[-1]


def _running_sums(comm: MPI.Comm, keys: Array, counts: Array) -> Array:
    """For each key, the sum of the counts of all lower keys on all ranks."""
    exchange = Exchange(comm, sorting_ranks(comm, keys))
    order = np.argsort(exchange.send(keys), kind="stable")
    counts = exchange.send(counts)
    sums = np.empty_like(counts)
    sums[order] = rank_offsets(comm, counts.sum())[comm.rank] + offsets_of(counts[order])[:-1]
    return exchange.reply(sums)
