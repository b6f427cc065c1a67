"""Tools for preconditioners that work on the blocks of a matrix."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, offsets_of


def index_set(A: PETSc.Mat, rows: Array) -> PETSc.IS:
    """The global index set of some rows of a matrix, which are given by their local numbers."""
    first_row, _ = A.owner_range
    return PETSc.IS().createGeneral((first_row + rows).astype(PETSc.IntType), A.comm)


def replace_values(target: PETSc.Mat, source: PETSc.Mat) -> bool:
    """Copy a matrix into `target` and destroy the source. Return whether the sparsity was kept."""
    entries_before = target.getInfo()["nz_used"]
    target.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    source.copy(target, PETSc.Mat.Structure.DIFFERENT)
    source.destroy()
    return target.getInfo()["nz_used"] == entries_before


def inverse_in_cells(terms: Sequence[PETSc.Mat], cells: Array) -> PETSc.Mat:
    """The inverse of the block diagonal part of a sum of matrices, with one block for each cell.

    If a block is singular, the inverse holds NaN, which stops the iteration on every rank.

    Args:
        terms: The matrices to add up.
        cells: A label for the cell of each owned row. All cells have equally many rows.
    """
    num_rows = len(cells)
    num_blocks = len(np.unique(cells))
    block_size = num_rows // max(num_blocks, 1)
    rows_of_blocks = np.argsort(cells, kind="stable").reshape(num_blocks, block_size)
    block_of, place_of = np.empty((2, num_rows), np.int64)  # Each row's block, and its row there.
    block_of[rows_of_blocks], place_of[rows_of_blocks] = np.indices(rows_of_blocks.shape)

    blocks = np.zeros((num_blocks, block_size, block_size))
    for term in terms:
        indptr, columns, values = term.getDiagonalBlock().getValuesCSR()
        rows = np.repeat(np.arange(num_rows), np.diff(indptr))
        is_in_block = block_of[rows] == block_of[columns]
        rows = rows[is_in_block]
        columns = columns[is_in_block]
        blocks[block_of[rows], place_of[rows], place_of[columns]] += values[is_in_block]

    try:
        inverse_rows = np.linalg.inv(blocks)[block_of, place_of]
    except np.linalg.LinAlgError:
        inverse_rows = np.full((num_rows, block_size), np.nan)

    is_stored = inverse_rows != 0  # Components that were not coupled must stay uncoupled.
    first_row, _ = terms[0].owner_range
    indptr = offsets_of(is_stored.sum(axis=1)).astype(PETSc.IntType)
    columns = (first_row + rows_of_blocks[block_of][is_stored]).astype(PETSc.IntType)
    csr = indptr, columns, inverse_rows[is_stored]
    return PETSc.Mat().createAIJ(terms[0].sizes, csr=csr, comm=terms[0].comm)
