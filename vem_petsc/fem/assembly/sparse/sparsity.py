"""Allocate matrices that have room for exactly the entries that the cells couple.

A sparsity pattern is described as a union of dense blocks, such as one for each cell. A block is a
list of rows and a list of columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numba import from_dtype, int64, uint64

from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.storage import fill_with_zeros
from vem_petsc.fem.spaces.dofmap import ComponentMap, joined
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of

INDEX = from_dtype(np.dtype(PETSc.IntType))
"""PETSc's integer type, for the signatures of kernels."""


class DofLists(NamedTuple):
    """Lists of dofs, of which list i is `dofs[offsets[i]:offsets[i + 1]]`."""

    offsets: Array
    dofs: Array


class DenseBlocks(NamedTuple):
    """Dense blocks of a matrix. Block i has list i of the rows and list i of the columns."""

    rows: DofLists
    columns: DofLists


def global_indices(index_map: IndexMap) -> Array:
    """The global index of every local item, in PETSc's integer type."""
    owned = np.arange(*index_map.local_range, dtype=PETSc.IntType)
    return np.concatenate([owned, index_map.ghosts], dtype=PETSc.IntType)


def selection(comm: MPI.Comm, columns: Array, num_columns: int) -> PETSc.Mat:
    """A matrix that selects entries of a vector.

    Args:
        comm: The communicator.
        columns: For each owned row, the global column that holds a 1; negative for an empty row.
        num_columns: The number of columns that this rank owns.
    """
    has_entry = columns >= 0
    indptr = offsets_of(has_entry).astype(PETSc.IntType)
    csr = indptr, columns[has_entry].astype(PETSc.IntType), np.ones(indptr[-1])
    return PETSc.Mat().createAIJ(((len(columns), None), (num_columns, None)), csr=csr, comm=comm)


def coupled_lists(
    msh: Mesh, rows: Numbering, columns: Numbering, couplings: Couplings
) -> list[DenseBlocks]:
    """The blocks of local dofs that are coupled within each cell, and between neighbours."""
    # Test components that are coupled to the same trial components share one block in each cell.
    tests_by_trials: dict[tuple[int, ...], list[ComponentMap]] = {}
    for test, dofmap in enumerate(rows.maps):
        trials = tuple(sorted(j for i, j in couplings.inside if i == test))
        if trials and not dofmap.family.is_global:
            tests_by_trials.setdefault(trials, []).append(dofmap)

    num_cells = len(msh.geometry.cells)
    has_halo = len(rows.maps[0].offsets) > num_cells + 1
    cells = np.arange(num_cells) if has_halo else None
    blocks = []
    for trials, test_maps in tests_by_trials.items():
        trial_maps = [columns.maps[j] for j in trials]
        blocks.append(DenseBlocks(_dof_lists(test_maps, cells), _dof_lists(trial_maps, cells)))

    # The row of a real unknown is one long block. Merging a block for each cell would take O(n²).
    for test, trial in sorted({*couplings.inside, *couplings.across}):
        if rows.maps[test].family.is_global:
            in_cells = columns.maps[trial].array  # These include the dofs of any halo.
            of_halo = in_cells[in_cells >= len(columns.layout)]
            dofs = rows.maps[test].dofs, np.append(columns.maps[trial].dofs, of_halo)
            blocks.append(DenseBlocks(*(DofLists(np.array([0, len(d)]), d) for d in dofs)))

    for (test, trial), cell_pairs in couplings.across.items():
        if rows.maps[test].family.is_global:
            continue
        test_cells, trial_cells = _neighbouring_cells(cell_pairs, num_cells)
        test_dofs = _dof_lists([rows.maps[test]], test_cells)
        trial_dofs = _dof_lists([columns.maps[trial]], trial_cells)
        blocks.append(DenseBlocks(test_dofs, trial_dofs))
    return blocks


def allocate(
    rows: Numbering,
    columns: Numbering,
    blocks: Sequence[DenseBlocks],
    block_sizes: tuple[int, int] | None = None,
) -> PETSc.Mat:
    """An AIJ matrix with explicit zeros in some dense blocks of local dofs. Collective.

    `block_sizes` are PETSc's: the number of components at a node, in the rows and the columns.
    """
    comm = rows.layout.comm
    free_garbage(comm)
    global_columns = columns.extend(global_indices(columns.layout))
    row_lists = _concatenated([block.rows for block in blocks])
    column_lists = _concatenated([block.columns for block in blocks])
    column_lists = DofLists(column_lists.offsets, global_columns.take(column_lists.dofs))
    if comm.size > 1:
        row_lists, column_lists = _with_remote_blocks(rows.layout, row_lists, column_lists)

    # PETSc stores the owned columns separately from the others, and by their local indices.
    first, last = columns.layout.local_range
    parts = [column_lists] if comm.size == 1 else _split_by_owner(column_lists, first, last)
    with collective(comm):
        patterns = [_pattern(row_lists, part, rows.layout.size_local) for part in parts]

    shape = [(side.layout.size_local, side.layout.size_global) for side in (rows, columns)]
    row_lengths = [np.diff(pattern.offsets) for pattern in patterns]
    A = PETSc.Mat().create(comm)
    A.setSizes(shape, block_sizes)
    A.setType(PETSc.Mat.Type.AIJ)
    A.setPreallocationNNZ((row_lengths[0], row_lengths[-1]))
    # PETSc sets this option by itself only on ranks that have rows. If some rank has no rows, the
    # mismatch would make PETSc hang.
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)

    owned = patterns.pop(0)
    if not fill_with_zeros(A, owned.dofs):
        patterns.append(DofLists(owned.offsets, owned.dofs + first))
    del owned  # It is as large as the matrix's own indices.
    for indptr, indices in patterns:
        if len(indices):
            A.setValuesCSR(indptr, indices, np.zeros(len(indices)))
    A.assemble()
    return A


def _dof_lists(maps: Sequence[ComponentMap], cells: Array | None) -> DofLists:
    """The dofs of some components in each of some cells, or in all cells."""
    return DofLists(*joined(maps, cells))


def _neighbouring_cells(cell_pairs: Array, num_own: int) -> tuple[Array, Array]:
    """Some pairs of cells from `Couplings.across` in both orders, if the first is this rank's."""
    pairs = np.column_stack(np.divmod(cell_pairs, 2**32))
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    first, second = pairs[pairs[:, 0] < num_own].T
    return first, second


def _concatenated(parts: Sequence[DofLists]) -> DofLists:
    if len(parts) == 1:
        return parts[0]
    empty = np.zeros(0, np.int32)
    lengths = np.concatenate([empty, *(np.diff(part.offsets) for part in parts)])
    dofs = np.concatenate([empty, *(part.dofs for part in parts)])
    return DofLists(offsets_of(lengths), dofs)


def _with_remote_blocks(layout: IndexMap, rows: DofLists, columns: DofLists) -> DenseBlocks:
    """Append the entries that other ranks' blocks contribute to this rank's rows. Collective.

    Rows are local, and columns global. Each ghost row of a block is sent to the row's owner, where
    it becomes a block of one row.
    """
    ghost_entries = np.flatnonzero(rows.dofs >= layout.size_local)
    blocks = np.searchsorted(rows.offsets, ghost_entries, "right") - 1
    ghosts = rows.dofs[ghost_entries] - layout.size_local
    owners = layout.owners[ghosts]
    lengths = np.diff(columns.offsets)[blocks]

    sent_columns = columns.dofs[entries_of(columns.offsets, blocks)]
    new_columns = Exchange(layout.comm, np.repeat(owners, lengths)).send(sent_columns)
    sent_rows = np.stack([layout.ghosts[ghosts], lengths], axis=1)
    new_rows, new_lengths = Exchange(layout.comm, owners).send(sent_rows).T

    new_rows = (new_rows - layout.local_range[0]).astype(np.int32)
    row_ends = rows.offsets[-1] + 1 + np.arange(len(new_rows))
    column_ends = columns.offsets[-1] + offsets_of(new_lengths)[1:]
    return DenseBlocks(
        DofLists(np.append(rows.offsets, row_ends), np.append(rows.dofs, new_rows)),
        DofLists(np.append(columns.offsets, column_ends), np.append(columns.dofs, new_columns)),
    )


def _split_by_owner(columns: DofLists, first: int, last: int) -> list[DofLists]:
    """The lists of the owned columns, in local indices; and the lists of the other columns."""
    is_owned = (first <= columns.dofs) & (columns.dofs < last)
    owned_offsets = offsets_of(is_owned)[columns.offsets]
    return [
        DofLists(owned_offsets, columns.dofs[is_owned] - first),
        DofLists(columns.offsets - owned_offsets, columns.dofs[~is_owned]),
    ]


def _pattern(rows: DofLists, columns: DofLists, num_rows: int) -> DofLists:
    """The sorted columns of each of the first `num_rows` rows, in a union of dense blocks."""
    max_entries = np.diff(rows.offsets) @ np.diff(columns.offsets)
    if max_entries > np.iinfo(PETSc.IntType).max:
        raise OverflowError("a rank has too many matrix entries; use more ranks.")

    # Transposing twice sorts each block's columns, in linear time.
    columns_of_blocks = _incidence(columns).tocsc().tocsr()
    columns_of_blocks.sum_duplicates()
    blocks_of_rows = _incidence(rows, num_rows).tocsc()

    indptr = np.zeros(num_rows + 1, PETSc.IntType)
    indices = np.empty(max_entries, PETSc.IntType)
    _merge_rows(
        blocks_of_rows.indptr.astype(PETSc.IntType, copy=False),
        blocks_of_rows.indices.astype(PETSc.IntType, copy=False),
        columns_of_blocks.indptr.astype(PETSc.IntType, copy=False),
        columns_of_blocks.indices.astype(PETSc.IntType, copy=False),
        np.empty(len(columns.dofs), PETSc.IntType),
        indptr,
        indices,
    )
    return DofLists(indptr, indices[: indptr[-1]])


def _incidence(lists: DofLists, min_width: int = 0) -> scipy.sparse.csr_array:
    """The matrix (lists, dofs) that has a 1 wherever a list holds a dof."""
    # If any one index array had 64 bits, SciPy would widen all the others.
    offsets = lists.offsets.astype(PETSc.IntType)
    ones = np.ones(len(lists.dofs), np.int8)
    shape = len(offsets) - 1, max(lists.dofs.max(initial=0) + 1, min_width)
    return scipy.sparse.csr_array((ones, lists.dofs, offsets), shape)


@kernel(*[INDEX[::1]] * 7)
def _merge_rows(
    block_offsets: Array,
    blocks: Array,
    column_offsets: Array,
    columns: Array,
    scratch: Array,
    indptr: Array,
    indices: Array,
) -> None:
    """Fill a CSR pattern, given the blocks of each row and the sorted columns of each block."""
    for row in range(len(indptr) - 1):
        row_blocks = blocks[block_offsets[row] : block_offsets[row + 1]]
        count = len(row_blocks)
        out = indices[indptr[row] :]

        # The dofs of one edge or one cell follow each other, and are in the same blocks.
        is_like_previous = row > 0 and count == block_offsets[row] - block_offsets[row - 1]
        for i in range(count):
            if is_like_previous:
                is_like_previous = row_blocks[i] == blocks[block_offsets[row - 1] + i]

        if is_like_previous:
            merged = indices[indptr[row - 1] : indptr[row]]
        elif count == 0:
            merged = scratch[:0]
        else:
            merged = columns[column_offsets[row_blocks[0]] : column_offsets[row_blocks[0] + 1]]
            for i in range(1, count):
                block = row_blocks[i]
                block_columns = columns[column_offsets[block] : column_offsets[block + 1]]
                # The unions alternate between two arrays, so that the last one lands in `out`.
                target = out if (count - i) % 2 else scratch
                merged = target[: _union(merged, block_columns, target)]

        if is_like_previous or count == 1:
            _copy(merged, out)
        indptr[row + 1] = indptr[row] + len(merged)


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
