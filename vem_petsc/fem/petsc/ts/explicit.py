"""The slope of an explicit step, if the mass matrix falls into small blocks.

F is linear in u_t, so the slope is u_t = -M⁻¹ F(0, u). With discontinuous elements, M has a block
for each cell. Its inverse is then as sparse as M itself, and a slope costs one residual and one
product.
"""

from __future__ import annotations

import numpy as np
import scipy

from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.fem.assembly.residual import Residual
from vem_petsc.forms.jacobian import at_zero
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, inverses, offsets_of, rows_of
from vem_petsc.utilities.graphs import components

_MAX_BLOCK = 256  # A mass matrix with a larger block is left to the linear solver.


class BlockSlope:
    """Finds the slope of the free dofs with the inverse of a block-diagonal mass matrix.

    Args:
        equation: The equation, whose unknowns are u and u_t.
        has_boundary_slope: Whether u_t holds the time derivative of the Dirichlet values when a
            slope is asked for. Otherwise u_t counts as zero.
    """

    def __init__(self, equation: Residual, has_boundary_slope: bool) -> None:
        self._mass = equation.operators[1]
        self._is_free = equation.is_free
        self._form = equation.form
        if not has_boundary_slope:
            self._form = at_zero(equation.form, equation.unknowns[1:])
        self._residual = Vector(equation.V.layout)
        self._minus_inverse: PETSc.Mat | None = None
        self._tracker = ChangeTracker()

    def invert(self) -> bool:
        """Invert the mass matrix if it has changed, and return whether that worked. Collective."""
        mass = self._mass.assemble()
        if not self._tracker.is_current():
            with self._tracker.updating([self._mass]):
                self._minus_inverse = _minus_inverse(mass, self._is_free)
        return self._minus_inverse is not None

    def solve(self, slope: PETSc.Vec) -> None:
        """Write the slope at the present u into a vector, after `invert` has worked. Collective."""
        assert self._minus_inverse is not None
        residual = self._residual
        residual.array[:] = 0
        add_vector(self._form, residual.array)
        residual.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        self._minus_inverse.mult(residual.petsc_vec, slope)


def _minus_inverse(A: PETSc.Mat, is_free: Array) -> PETSc.Mat | None:
    """Minus the inverse of A's free rows and columns, with zeros in the others. Collective.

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
    return PETSc.Mat().createAIJ(A.sizes, csr=(offsets, columns, -inverse.data), comm=A.comm)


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

        inverted = inverses(dense)
        if inverted is None:
            return None
        members = dofs[starts[chosen, None] + np.arange(size)]
        i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        inverse += scipy.sparse.coo_array((inverted.ravel(), (i.ravel(), j.ravel())), inverse.shape)
    return inverse
