"""Decide which rank gets each cell, and in which order it keeps them."""

import numpy as np
import scipy

from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import rank_groups, rank_offsets
from vem_petsc.parallel.index_map import combine, number_keys
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, morton_codes

_MIN_CELLS_PER_PART = 16  # Graph partitioners fail on tiny graphs.
_MAX_IMBALANCE = 1.2  # Redistribution pays if a rank has over this multiple of its fair share.


def distribute(comm: MPI.Comm, cells: Cells, num_groups: int) -> Cells:
    """Partition the cells among the ranks, and return this rank's share. Collective.

    The ranks form `num_groups` groups: either one for each chart, or one for all charts. The cells
    of a chart go to its group. `JacobiProblem` forms the same groups, so it finds the cells of a
    subdomain already on the subdomain's ranks.
    """
    first_ranks, group_sizes = rank_groups(comm.size, num_groups)
    groups = cells.charts % num_groups
    destinations = first_ranks[groups]
    for group in np.flatnonzero(group_sizes > 1):
        members = np.flatnonzero(groups == group)
        # Only the ranks that now hold some of the group's cells take part in partitioning them.
        holders = comm.Split(0 if len(members) else MPI.UNDEFINED)
        if len(members):
            members = members[_morton_order(cells.take(members))]
            num_parts = int(group_sizes[group])
            destinations[members] += _partition(holders, cells.take(members), num_parts)
            holders.Free()

    cells = cells.send(comm, destinations)
    return cells.take(_morton_order(cells))


def is_balanced(comm: MPI.Comm, cells: Cells, num_groups: int) -> bool:
    """Whether the cells of each group (see `distribute`) are spread about evenly over its ranks."""
    counts = np.bincount(cells.charts % num_groups, minlength=num_groups)
    _, group_sizes = rank_groups(comm.size, num_groups)
    fair_shares = reduce(comm, counts) / group_sizes
    is_balanced_here = (counts <= _MAX_IMBALANCE * fair_shares).all()
    return bool(reduce(comm, is_balanced_here, MPI.LAND))


def _morton_order(cells: Cells) -> Array:
    """Order the cells by chart, then along the Morton curve, to keep neighbours close in memory."""
    if len(cells) == 0:
        return np.zeros(0, np.int64)
    keys = (cells.charts << 32) | morton_codes(cells.polygons.origins)
    return np.argsort(keys, kind="stable")


def _partition(comm: MPI.Comm, cells: Cells, num_parts: int) -> Array:
    """The part of each cell, from PETSc's partitioner, which `-mat_partitioning_type` may choose.

    Where no partitioner can serve, the parts are equal runs of consecutive cells.
    """
    offsets = rank_offsets(comm, len(cells))
    parts = (offsets[comm.rank] + np.arange(len(cells))) * num_parts // offsets[-1]
    fewest_cells = np.diff(offsets).min()
    if fewest_cells * comm.size < _MIN_CELLS_PER_PART * num_parts:
        return parts
    graph = _dual_graph(comm, cells, offsets)
    has_entries = graph.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] > 0
    if not comm.allreduce(has_entries, MPI.LAND):
        return parts

    partitioner = PETSc.MatPartitioning().create(comm)
    result = PETSc.IS()
    partitioner.setAdjacency(graph)
    with temporary_options({"mat_partitioning_nparts": num_parts}):
        partitioner.setFromOptions()
    # A PETSc without a graph partitioner would leave each cell where it is.
    if partitioner.getType() != "current":
        partitioner.apply(result)
        parts = result.getIndices().astype(np.int64)

    for petsc_object in (result, partitioner, graph):
        petsc_object.destroy()
    return parts


def _dual_graph(comm: MPI.Comm, cells: Cells, offsets: Array) -> PETSc.Mat:
    """The cells' adjacency graph. Of several cells on an edge, it joins the first and the last.

    The cells are numbered rank by rank, from the ranks' `offsets`.
    """
    edge_map, side_edges = number_keys(comm, cells.edge_keys())
    local_cells = cells.polygons.owners
    global_cells = offsets[comm.rank] + local_cells

    # One reduction finds both extremes, since the maximum of x is minus the minimum of -x.
    extremes = np.full((len(edge_map), 2), offsets[-1])
    np.minimum.at(extremes, side_edges, np.stack([global_cells, -global_cells], axis=1))
    extremes = combine(edge_map, extremes, np.minimum)
    first = extremes[side_edges, 0]
    last = -extremes[side_edges, 1]

    has_neighbour = (first < last) & ((global_cells == first) | (global_cells == last))
    rows = local_cells[has_neighbour]
    columns = (first + last - global_cells)[has_neighbour]
    shape = len(cells), offsets[-1]
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
    layout = len(cells), None
    return PETSc.Mat().createAIJ((layout, layout), csr=csr, comm=comm)
