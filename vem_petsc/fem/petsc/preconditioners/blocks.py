"""What preconditioners that work on the blocks of a matrix share."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, offsets_of


def index_set(A: PETSc.Mat, rows: Array) -> PETSc.IS:
    """Some of this rank's rows."""
    return PETSc.IS().createGeneral((A.owner_range[0] + rows).astype(PETSc.IntType), A.comm)


def replace_values(kept: PETSc.Mat, new: PETSc.Mat) -> bool:
    """Give a matrix the values of a new one, which is destroyed. Say if it kept its sparsity."""
    before = kept.getInfo()["nz_used"]
    kept.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    new.copy(kept, PETSc.Mat.Structure.DIFFERENT)
    new.destroy()
    return kept.getInfo()["nz_used"] == before


def inverse_in_cells(terms: Sequence[PETSc.Mat], cells: Array) -> PETSc.Mat:
    """The inverse of those entries of a sum of matrices whose row and column are in one cell.

    Every cell has equally many rows. If a block is singular it gets NaN, which stops the iteration
    on every rank.
    """
    count = len(np.unique(cells))
    members = np.argsort(cells, kind="stable").reshape(count, len(cells) // max(count, 1))
    size = members.shape[1]
    (owners, places) = np.empty((2, len(cells)), np.int64)
    owners[members], places[members] = np.indices(members.shape)
    blocks = np.zeros((count, size, size))
    for term in terms:
        indptr, columns, values = term.getDiagonalBlock().getValuesCSR()
        rows = np.repeat(np.arange(len(cells)), np.diff(indptr))
        is_inside = owners[rows] == owners[columns]
        rows = rows[is_inside]
        columns = columns[is_inside]
        blocks[owners[rows], places[rows], places[columns]] += values[is_inside]
    try:
        inverses = np.linalg.inv(blocks)[owners, places]
    except np.linalg.LinAlgError:
        inverses = np.full((len(cells), size), np.nan)
    is_kept = inverses != 0  # Components that are not coupled stay so.
    indices = offsets_of(is_kept.sum(axis=1)), terms[0].owner_range[0] + members[owners][is_kept]
    csr = *(each.astype(PETSc.IntType) for each in indices), inverses[is_kept]
    return PETSc.Mat().createAIJ(terms[0].sizes, csr=csr, comm=terms[0].comm)
