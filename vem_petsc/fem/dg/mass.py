"""Solve with a mass matrix that falls into small blocks.

With discontinuous elements, the mass matrix M has a block for each cell. Its inverse is then as
sparse as M itself, and a solve is one product. That makes explicit steps and projections cheap.
"""

from __future__ import annotations

import numpy as np
import scipy

from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.forms.form import Form
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of
from vem_petsc.utilities.graphs import components

_MAX_BLOCK = 256  # A mass matrix with a larger block is not inverted.


class MassSolver:
    """Solves M x = b or M x = -b, where b is the present vector of a linear form.

    Args:
        mass: The matrix M.
        load: The linear form.
        sign: The sign of the right-hand side.
        is_free: A mask of the owned dofs to solve for; all by default. x is zero at the others.
    """

    def __init__(self, mass: Operator, load: Form, sign: int, is_free: Array | None = None) -> None:
        layout = load.function_spaces[0].layout
        self._mass = mass
        self._load = load
        self._sign = sign
        self._is_free = np.ones(layout.size_local, bool) if is_free is None else is_free
        self._vector = Vector(layout)
        self._inverse: PETSc.Mat | None = None
        self._tracker = ChangeTracker()

    def invert(self) -> bool:
        """Invert the mass matrix if it has changed, and return whether that worked. Collective."""
        mass = self._mass.assemble()
        if not self._tracker.is_current():
            with self._tracker.updating([self._mass]):
                self._inverse = _inverse(mass, self._is_free)
                if self._inverse is not None:
                    self._inverse.scale(self._sign)
        return self._inverse is not None

    def solve(self, x: PETSc.Vec) -> None:
        """Write the solution into a vector, after `invert` has worked. Collective."""
        assert self._inverse is not None
        self._vector.array[:] = 0
        add_vector(self._load, self._vector.array)
        b = self._vector.petsc_vec
        b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        self._inverse.mult(b, x)


def _inverse(A: PETSc.Mat, is_free: Array) -> PETSc.Mat | None:
    """The inverse of A's free rows and columns, with zeros in the others. Collective.

    The result is None unless A falls into small regular blocks, each of which lies on one rank.
    """
    start, stop = A.owner_range
    offsets, columns, values = A.getValuesCSR()
    entries = np.flatnonzero(values)
    rows = rows_of(offsets)[entries]
    columns = columns[entries] - start
    values = values[entries]

    inverse = None
    if ((columns >= 0) & (columns < stop - start)).all():
        is_kept = is_free[rows] & is_free[columns]
        inverse = _block_inverse(rows[is_kept], columns[is_kept], values[is_kept], is_free)
    if anywhere(A.comm.tompi4py(), inverse is None):
        return None

    assert inverse is not None
    offsets = inverse.indptr.astype(PETSc.IntType)
    columns = inverse.indices.astype(PETSc.IntType) + start
    return PETSc.Mat().createAIJ(A.sizes, csr=(offsets, columns, inverse.data), comm=A.comm)


def _block_inverse(
    rows: Array, columns: Array, values: Array, is_free: Array
) -> scipy.sparse.csr_array | None:
    """The inverse of a local matrix on its free dofs, or None if a block is large or singular."""
    num_dofs = len(is_free)
    _, blocks = components(num_dofs, rows, columns)
    sizes = np.bincount(blocks)
    if sizes.max(initial=0) > _MAX_BLOCK:
        return None

    # The dofs are listed block by block, and `places` are their positions within their blocks.
    dofs = np.argsort(blocks, kind="stable")
    starts = offsets_of(sizes)[:-1]
    places = np.empty(num_dofs, np.int64)
    places[dofs] = np.arange(num_dofs) - starts[blocks[dofs]]
    sizes[blocks[~is_free]] = 0

    inverse = scipy.sparse.csr_array((num_dofs, num_dofs))
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        is_inside = sizes[blocks[rows]] == size
        i, j = rows[is_inside], columns[is_inside]
        dense = np.zeros((len(chosen), size, size))
        dense[np.searchsorted(chosen, blocks[i]), places[i], places[j]] = values[is_inside]

        inverses = _inverses(dense)
        if inverses is None:
            return None
        members = dofs[starts[chosen, None] + np.arange(size)]
        i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        inverse += scipy.sparse.coo_array((inverses.ravel(), (i.ravel(), j.ravel())), inverse.shape)
    return inverse


def _inverses(blocks: Array) -> Array | None:
    """The inverses of matrices (count, n, n), or None if any is singular."""
    # With rows of equal size, the pivots do not depend on the units of the equations.
    scales = np.abs(blocks).max(axis=2, keepdims=True)
    if not scales.all():
        return None
    try:
        return np.linalg.inv(blocks / scales) / scales.swapaxes(1, 2)
    except np.linalg.LinAlgError:
        return None
