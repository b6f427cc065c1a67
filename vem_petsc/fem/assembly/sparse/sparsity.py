"""Matrices that have room for exactly the entries that the cells couple."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numba import from_dtype, int64, uint64

from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.storage import fill_with_zeros
from vem_petsc.fem.spaces.dofmap import ComponentMap, joined
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of

INDEX = from_dtype(np.dtype(PETSc.IntType))

Lists = tuple[tuple[Array, Array], tuple[Array, Array]]
"""The offsets and the local dofs of some lists of rows, and of as many lists of columns."""


def global_indices(index_map: IndexMap) -> Array:
    """The global index of every local item, in PETSc's type."""
    owned = np.arange(*index_map.local_range, dtype=PETSc.IntType)
    return np.concatenate([owned, index_map.ghosts], dtype=PETSc.IntType)


def selection(comm: MPI.Comm, chosen: Array, num_columns: int) -> PETSc.Mat:
    """The matrix with a 1 in each owned row's `chosen` global column, unless that is negative.

    This rank owns `num_columns` of the columns.
    """
    indptr = offsets_of(chosen >= 0).astype(PETSc.IntType)
    csr = indptr, chosen[chosen >= 0].astype(PETSc.IntType), np.ones(indptr[-1])
    return PETSc.Mat().createAIJ(((len(chosen), None), (num_columns, None)), csr=csr, comm=comm)


def allocate(
    rows: Numbering, columns: Numbering, lists: Sequence[Lists], block_sizes: Any = None
) -> PETSc.Mat:
    """A matrix of zeros wherever a row and a column are in one pair of lists."""
    comm = rows.layout.comm
    size = rows.layout.size_local
    free_garbage(comm)
    numbers = columns.extend(global_indices(columns.layout))
    row_offsets, row_dofs = _concatenated([pair[0] for pair in lists])
    offsets, dofs = _concatenated([pair[1] for pair in lists])
    row_offsets, row_dofs, offsets, dofs = _with_others(
        rows.layout, row_offsets, row_dofs, offsets, numbers.take(dofs)
    )

    # PETSc stores the owned columns, by local index, apart from the others.
    first, last = columns.layout.local_range
    parts = [(offsets, dofs)]
    if comm.size > 1:
        is_owned = (first <= dofs) & (dofs < last)
        before = offsets_of(is_owned)[offsets]
        parts = [(before, dofs[is_owned] - first), (offsets - before, dofs[~is_owned])]
    with collective(comm):
        blocks = [_pattern(row_offsets, row_dofs, *part, size) for part in parts]

    shape = [(each.layout.size_local, each.layout.size_global) for each in (rows, columns)]
    counts = [np.diff(indptr) for indptr, _ in blocks]
    A = PETSc.Mat().create(comm)
    A.setSizes(shape, block_sizes)
    A.setType(PETSc.Mat.Type.AIJ)
    A.setPreallocationNNZ((counts[0], counts[-1]))
    # PETSc sets this by itself, but not on a rank without rows, and would then hang.
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    indptr, indices = blocks.pop(0)
    if not fill_with_zeros(A, indices):
        blocks.append((indptr, indices + first))
    for indptr, indices in blocks:
        if len(indices):
            A.setValuesCSR(indptr, indices, np.zeros(len(indices)))
    A.assemble()
    return A


def coupled_lists(
    msh: Mesh, rows: Numbering, columns: Numbering, couplings: Couplings
) -> list[Lists]:
    """The dofs of each cell, and of each pair of neighbours, in the components that are coupled."""
    groups: dict[tuple[int, ...], list[ComponentMap]] = {}
    for i, own in enumerate(rows.maps):
        if partners := tuple(sorted(j for row, j in couplings.inside if row == i)):
            groups.setdefault(partners, []).append(own)
    count = len(msh.geometry.cells)
    cells = np.arange(count) if len(rows.maps[0].offsets) > count + 1 else None
    lists = [
        (joined(tests, cells), joined([columns.maps[j] for j in partners], cells))
        for partners, tests in groups.items()
    ]
    for (i, j), edges in couplings.across.items():
        around = neighbours(msh)
        pairs = (around.halo or msh.geometry).cells.polygons.owners[around.sides[edges]]
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        own_cells, others = pairs[pairs[:, 0] < count].T
        lists.append((joined([rows.maps[i]], own_cells), joined([columns.maps[j]], others)))
    return lists


def _concatenated(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    if len(parts) == 1:
        return parts[0]
    none = np.zeros(0, np.int32)
    sizes = np.concatenate([none, *(np.diff(offsets) for offsets, _ in parts)])
    return offsets_of(sizes), np.concatenate([none, *(dofs for _, dofs in parts)])


def _with_others(
    layout: IndexMap, row_offsets: Array, row_dofs: Array, offsets: Array, dofs: Array
) -> tuple[Array, Array, Array, Array]:
    """Our lists of local rows and global columns, and those of others that touch a row of ours."""
    if layout.comm.size == 1:
        return row_offsets, row_dofs, offsets, dofs
    entries = np.flatnonzero(row_dofs >= layout.size_local)
    cells = np.searchsorted(row_offsets, entries, "right") - 1
    ghosts = row_dofs[entries] - layout.size_local
    owners = layout.owners[ghosts]
    sizes = np.diff(offsets)[cells]
    lists = Exchange(layout.comm, np.repeat(owners, sizes)).send(dofs[entries_of(offsets, cells)])
    arrived = Exchange(layout.comm, owners).send(np.stack([layout.ghosts[ghosts], sizes], 1))
    return (
        np.concatenate([row_offsets, row_offsets[-1] + 1 + np.arange(len(arrived))]),
        np.concatenate([row_dofs, (arrived[:, 0] - layout.local_range[0]).astype(np.int32)]),
        np.concatenate([offsets, offsets[-1] + offsets_of(arrived[:, 1])[1:]]),
        np.concatenate([dofs, lists]),
    )


def _pattern(
    row_offsets: Array, rows: Array, offsets: Array, dofs: Array, size: int
) -> tuple[Array, Array]:
    """The CSR pattern of `size` rows, each of which is the union of the `dofs` of its lists."""
    most = np.diff(row_offsets) @ np.diff(offsets)
    if most > np.iinfo(PETSc.IntType).max:
        raise OverflowError("a rank has too many matrix entries; use more ranks.")
    # With a single array of 64 bits, SciPy would widen all the others.
    row_offsets = row_offsets.astype(PETSc.IntType)
    offsets = offsets.astype(PETSc.IntType)
    ones = np.ones(len(dofs), np.int8)
    shape = (len(offsets) - 1, dofs.max(initial=0) + 1)
    columns = scipy.sparse.csr_array((ones, dofs, offsets), shape)
    columns = columns.tocsc().tocsr()  # Transposing twice sorts each list, in linear time.
    columns.sum_duplicates()
    shape = len(offsets) - 1, max(rows.max(initial=0) + 1, size)
    lists = scipy.sparse.csr_array((np.ones(len(rows), np.int8), rows, row_offsets), shape).tocsc()

    indptr = np.zeros(size + 1, PETSc.IntType)
    indices = np.empty(most, PETSc.IntType)
    given = lists.indptr, lists.indices, columns.indptr, columns.indices
    spare = np.empty(len(dofs), PETSc.IntType)
    _merge(*(each.astype(PETSc.IntType, copy=False) for each in given), spare, indptr, indices)
    return indptr, indices[: indptr[-1]]


@inline
def _union(left: Array, right: Array, out: Array) -> int:
    """Merge two sorted lists without repeats, and return the length of the result."""
    i = j = count = uint64(0)
    while i < len(left) and j < len(right):
        a = left[i]
        b = right[j]
        out[count] = min(a, b)
        i = i + uint64(a <= b)
        j = j + uint64(b <= a)
        count = count + uint64(1)
    rest = left[i:] if i < len(left) else right[j:]
    _copy(rest, out[count:])
    return int64(count) + len(rest)


@inline
def _copy(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = values[i]


@kernel(*[INDEX[::1]] * 7)
def _merge(
    starts: Array,
    lists: Array,
    offsets: Array,
    dofs: Array,
    spare: Array,
    indptr: Array,
    indices: Array,
) -> None:
    for row in range(len(indptr) - 1):
        own = lists[starts[row] : starts[row + 1]]
        out = indices[indptr[row] :]
        # The dofs of one edge or one cell follow each other, and have the same columns.
        is_same = row > 0 and len(own) == starts[row] - starts[row - 1]
        for i in range(len(own)):
            is_same = is_same and own[i] == lists[starts[row - 1] + i]
        merged = indices[indptr[row - 1] : indptr[row]] if is_same else spare[:0]
        for i in range(0 if is_same else len(own)):
            columns = dofs[offsets[own[i]] : offsets[own[i] + 1]]
            target = out if (len(own) - i) % 2 else spare  # The last union goes to its place.
            merged = target[: _union(merged, columns, target)] if i else columns
        if is_same or len(own) == 1:
            _copy(merged, out)
        indptr[row + 1] = indptr[row] + len(merged)
