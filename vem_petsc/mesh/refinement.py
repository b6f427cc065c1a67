"""Uniform refinement. Each rank splits its own cells, and no rank ever holds the whole mesh."""

import dataclasses
from typing import Any, overload

import numpy as np

from vem_petsc.arrays import Array, offsets_of, ranges
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.distribution import distribute
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.subdivision import LABELS_PER_CELL, subdivide
from vem_petsc.mesh.tags import MeshTags, check_tags, find_values
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange, rank_groups, rank_offsets
from vem_petsc.parallel.runtime import MPI, stage

_UNBALANCED = 1.2  # A rank's cells over its fair share, above which the cells are spread anew.


@overload
def refine(msh: Mesh) -> Mesh: ...
@overload
def refine(msh: Mesh, tag: MeshTags, /, *tags: MeshTags) -> tuple[Any, ...]: ...
def refine(msh: Mesh, *tags: MeshTags) -> Mesh | tuple[Any, ...]:
    """Split every edge and every cell, halving the mesh size and keeping charts and curves.

    A triangle gives four triangles, and a convex cell a quadrilateral for each corner. Any other
    cell is halved twice along the diagonals that leave the most compact parts.

    Args:
        msh: The mesh, which stays as it is.
        *tags: Tags of its cells, edges or vertices. The parts of an entity take its values.

    Returns:
        The finer mesh; or, given tags, a tuple of that mesh and the tags on it.
    """
    check_tags(msh, tags, "refine splits every cell")
    with stage("Mesh"):
        refinement = _Refinement(msh)
        return (refinement.fine, *map(refinement.carry, tags)) if tags else refinement.fine


class _Refinement:
    """A mesh and its refinement.

    The vertices keep their ids. Those of the midpoints follow, and then those of the centres.
    Edges inside a cell get labels of their own, since two cells may share both their ends.
    """

    def __init__(self, coarse: Mesh) -> None:
        comm, topology, cells = coarse.comm, coarse.topology, coarse.geometry.cells
        highest = [cells.vertices.max(initial=0), cells.labels.max(initial=0)]
        first_id, self.first_label = reduce(comm, highest, MPI.MAX) + 1
        edge_map, numbers = topology.index_map(1), np.arange(*topology.index_map(2).local_range)
        self.coarse = coarse
        self.midpoints = first_id + edge_map.local_to_global(np.arange(len(edge_map)))

        parts = subdivide(
            cells,
            self.midpoints[topology.side_edges],
            centers=first_id + edge_map.size_global + numbers,
            labels=self.first_label + LABELS_PER_CELL * numbers,
        )
        self.counts = np.bincount(parts.indices, minlength=len(cells))
        self.firsts = _running_sums(comm, cells.indices, self.counts)
        parts = dataclasses.replace(parts, indices=ranges(self.firsts, self.counts))
        metrics = coarse.geometry.metrics
        if not _is_balanced(comm, parts, len(metrics)):
            parts = distribute(comm, parts, len(metrics))
        self.fine = Mesh(comm, metrics, parts)
        self.fine.name, self.fine.is_periodic = coarse.name, coarse.is_periodic

    def carry(self, tag: MeshTags) -> MeshTags:
        """The tags of the fine mesh, found by a key that an entity shares with its parts."""
        comm, geometry, values = self.fine.comm, self.fine.geometry, tag.values
        if tag.dim == 0:
            keys = self.coarse.geometry.input_global_indices[tag.indices]
            wanted = geometry.input_global_indices
        elif tag.dim == 1:
            keys = self.midpoints[tag.indices]
            _, higher, labels = geometry.cells.edge_keys()[self.fine.topology.edge_sides].T
            wanted = np.where(labels < self.first_label, higher, -1)
        else:
            keys = ranges(self.firsts[tag.indices], self.counts[tag.indices])
            values, wanted = np.repeat(values, self.counts[tag.indices]), geometry.cells.indices
        entities, values = find_values(comm, keys, values, wanted[:, None])
        return MeshTags(self.fine.topology, tag.dim, entities, values, tag.name)


def _is_balanced(comm: MPI.Comm, cells: Cells, num_charts: int) -> bool:
    """Whether the ranks that share a chart have about equally many of its cells."""
    counts = np.bincount(cells.charts, minlength=num_charts)
    fair = reduce(comm, counts) / rank_groups(comm.size, num_charts)[1]
    return bool(reduce(comm, (counts <= _UNBALANCED * fair).all(), MPI.LAND))


def _running_sums(comm: MPI.Comm, keys: Array, counts: Array) -> Array:
    """For each key, the sum of the counts of all lower keys on all ranks."""
    exchange = Exchange(comm, keys * comm.size // (reduce(comm, keys.max(initial=0), MPI.MAX) + 1))
    order, counts = np.argsort(exchange.send(keys), kind="stable"), exchange.send(counts)
    sums = np.empty_like(counts)
    sums[order] = rank_offsets(comm, counts.sum())[comm.rank] + offsets_of(counts[order])[:-1]
    return exchange.reply(sums)
