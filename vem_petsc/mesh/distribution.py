"""Decide which rank gets each cell, and in which order it keeps them."""

import numpy as np
import scipy.sparse

from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import rank_groups, rank_offsets
from vem_petsc.parallel.index_map import combine, number_keys
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, along_curve

_MIN_CELLS_TO_PARTITION = 16  # For each part. Graph partitioners fail on tiny graphs.
_UNBALANCED = 1.2  # A rank's cells over its fair share, above which they are worth spreading anew.


def distribute(comm: MPI.Comm, cells: Cells, num_groups: int) -> Cells:
    """Give each chart a group of ranks, or all charts one, and partition the cells among them.

    The groups are those of `JacobiProblem`, so a subdomain's cells are already on its ranks.
    """
    (firsts, sizes) = rank_groups(comm.size, num_groups)
    groups = cells.charts % num_groups
    ranks = firsts[groups]
    for group in np.flatnonzero(sizes > 1):
        mine = np.flatnonzero(groups == group)
        holders = comm.Split(0 if len(mine) else MPI.UNDEFINED)
        if len(mine):
            mine = mine[_along_curve(cells.take(mine))]
            ranks[mine] += _partition(holders, cells.take(mine), int(sizes[group]))
            holders.Free()
    cells = cells.send(comm, ranks)
    return cells.take(_along_curve(cells))


def is_balanced(comm: MPI.Comm, cells: Cells, num_groups: int) -> bool:
    """Whether the ranks of each group of `distribute` have about equally many of its cells."""
    counts = np.bincount(cells.charts % num_groups, minlength=num_groups)
    fair = reduce(comm, counts) / rank_groups(comm.size, num_groups)[1]
    return bool(reduce(comm, (counts <= _UNBALANCED * fair).all(), MPI.LAND))


def _along_curve(cells: Cells) -> Array:
    """An order in which neighbours stay close in memory, chart by chart."""
    if len(cells) == 0:
        return np.zeros(0, np.int64)
    return np.argsort(cells.charts << 32 | along_curve(cells.polygons.origins), kind="stable")


def _partition(comm: MPI.Comm, cells: Cells, count: int) -> Array:
    """Each cell's part, from PETSc's default partitioner or `-mat_partitioning_type`."""
    offsets = rank_offsets(comm, len(cells))
    chunks = (offsets[comm.rank] + np.arange(len(cells))) * count // offsets[-1]
    if np.diff(offsets).min() * comm.size < _MIN_CELLS_TO_PARTITION * count:
        return chunks
    graph = _neighbours(comm, cells, offsets)
    if not comm.allreduce(graph.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] > 0, MPI.LAND):
        return chunks

    partitioner = PETSc.MatPartitioning().create(comm)
    parts = PETSc.IS()
    partitioner.setAdjacency(graph)
    with temporary_options({"mat_partitioning_nparts": count}):
        partitioner.setFromOptions()
    # A PETSc without a graph partitioner would leave each cell where it is.
    if partitioner.getType() != "current":
        partitioner.apply(parts)
        chunks = parts.getIndices().astype(np.int64)
    for each in (parts, partitioner, graph):
        each.destroy()
    return chunks


def _neighbours(comm: MPI.Comm, cells: Cells, offsets: Array) -> PETSc.Mat:
    """The graph that joins two cells if they share an edge."""
    edge_map, edges = number_keys(comm, cells.edge_keys())
    rows = cells.polygons.owners
    own = offsets[comm.rank] + rows
    extremes = np.full((len(edge_map), 2), offsets[-1])
    np.minimum.at(extremes, edges, np.stack([own, -own], axis=1))
    low, high = (combine(edge_map, extremes, np.minimum)[edges] * [1, -1]).T
    is_link = (low < high) & ((own == low) | (own == high))
    entries = np.ones(is_link.sum()), (rows[is_link], (low + high - own)[is_link])
    graph = scipy.sparse.csr_array(entries, shape=(len(cells), offsets[-1]))
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(((len(cells), None),) * 2, csr=csr, comm=comm)
