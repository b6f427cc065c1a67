"""Matrices that have room for exactly the entries that the cells couple."""

import numpy as np
from numba import from_dtype, int32, int64

from vem_petsc.arrays import Array, entries_of, offsets_of
from vem_petsc.compilation import inline, kernel
from vem_petsc.fem.dofmap import DofMap
from vem_petsc.fem.petsc.hierarchy import Hierarchy
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import PETSc

_INDEX = from_dtype(np.dtype(PETSc.IntType))


def global_indices(index_map: IndexMap) -> Array:
    """The global index of every local item, in PETSc's type."""
    return index_map.local_to_global(np.arange(len(index_map))).astype(PETSc.IntType)


def allocate(rows: DofMap, columns: DofMap) -> PETSc.Mat:
    """A matrix of zeros wherever a row and a column share a cell."""
    comm, size = rows.index_map.comm, rows.index_map.size_local
    row_offsets, row_dofs = rows.offsets, rows.array
    offsets, dofs = columns.offsets, global_indices(columns.index_map)[columns.array]

    # The owner of a row gets a copy of each cell elsewhere that touches it.
    if comm.size > 1:
        entries = np.flatnonzero(row_dofs >= size)
        cells, ghosts = np.searchsorted(row_offsets, entries, "right") - 1, row_dofs[entries] - size
        owners, sizes = rows.index_map.owners[ghosts], np.diff(offsets)[cells]
        lists = Exchange(comm, np.repeat(owners, sizes)).send(dofs[entries_of(offsets, cells)])
        arrived = Exchange(comm, owners).send(np.stack([rows.index_map.ghosts[ghosts], sizes], 1))
        own = (arrived[:, 0] - rows.index_map.local_range[0]).astype(np.int32)
        row_offsets = np.concatenate([row_offsets, row_offsets[-1] + 1 + np.arange(len(own))])
        offsets = np.concatenate([offsets, offsets[-1] + offsets_of(arrived[:, 1])[1:]])
        row_dofs, dofs = np.concatenate([row_dofs, own]), np.concatenate([dofs, lists])

    starts = offsets_of(np.bincount(row_dofs, minlength=size)[:size])
    indptr = np.zeros(size + 1, PETSc.IntType)
    indices = np.empty(np.diff(row_offsets) @ np.diff(offsets), PETSc.IntType)  # At most.
    _merge_cells(row_offsets, row_dofs, offsets, dofs, starts, indptr, indices)
    shape = [(each.index_map.size_local, each.index_map.size_global) for each in (rows, columns)]
    A = PETSc.Mat().createAIJ(shape, csr=(indptr, indices[: indptr[-1]]), comm=comm)
    A.setAttr("dofmap", Hierarchy.of(rows))
    return A


@inline
def _sort(values: Array, start: int, stop: int) -> None:
    for i in range(start + 1, stop):
        value, j = values[i], i
        while j > start and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value


@inline
def _union(row: Array, count: int, dofs: Array, start: int, stop: int, out: Array) -> int:
    """Merge two sorted lists without repeats, and return the length of the result."""
    i = size = 0
    for j in range(start, stop):
        while i < count and row[i] < dofs[j]:
            out[size] = row[i]
            i, size = i + 1, size + 1
        if (i == count or row[i] != dofs[j]) and (j == start or dofs[j] != dofs[j - 1]):
            out[size] = dofs[j]
            size += 1
    for rest in range(i, count):
        out[size + rest - i] = row[rest]
    return size + count - i


@kernel(int64[::1], int32[::1], int64[::1], _INDEX[::1], int64[::1], _INDEX[::1], _INDEX[::1])
def _merge_cells(
    row_offsets: Array,
    rows: Array,
    offsets: Array,
    dofs: Array,
    starts: Array,
    indptr: Array,
    indices: Array,
) -> None:
    """Write the CSR pattern: each row is the union of its cells' `dofs`, which get sorted."""
    size = len(starts) - 1
    cells, ends = np.empty(starts[-1], np.int64), starts[:-1].copy()
    for cell in range(len(offsets) - 1):
        _sort(dofs, offsets[cell], offsets[cell + 1])
        for i in range(row_offsets[cell], row_offsets[cell + 1]):
            if rows[i] < size:
                cells[ends[rows[i]]] = cell
                ends[rows[i]] += 1

    merged, spare = np.empty(len(dofs), dofs.dtype), np.empty(len(dofs), dofs.dtype)
    count = 0
    for row in range(size):
        # The dofs of one edge or one cell follow each other, and have the same columns.
        number = starts[row + 1] - starts[row]
        is_same = row > 0 and number == starts[row] - starts[row - 1]
        for i in range(starts[row], starts[row + 1]):
            is_same = is_same and cells[i] == cells[i - number]
        if not is_same:
            count = 0
            for i in range(starts[row], starts[row + 1]):
                count = _union(merged, count, dofs, offsets[cells[i]], offsets[cells[i] + 1], spare)
                merged, spare = spare, merged
        for i in range(count):
            indices[indptr[row] + i] = merged[i]
        indptr[row + 1] = indptr[row] + count
