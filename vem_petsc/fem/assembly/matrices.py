"""Fill a user's PETSc matrix from compiled forms, with Dirichlet conditions, whole or in blocks.

The rows and columns that a condition fixes are left out during assembly. The diagonal of a square
matrix or block then gets a given value in those rows.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from vem_petsc.fem.assembly.operators import (
    couplings_in_whole,
    local_to_global,
    matrix_sink,
    zero_matrix,
)
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.bcs.dirichlet import DirichletBC, bcs_by_block, constrained, reconcile
from vem_petsc.fem.block_space import BlockSpace
from vem_petsc.fem.expression import extract_function_spaces
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array


def form_matrix(form: Form) -> PETSc.Mat:
    """A matrix of zeros with the sparsity of a bilinear form."""
    return zero_matrix(form.function_spaces, Couplings.of([form]))


def add_form(A: PETSc.Mat, form: Form, bcs: Sequence[DirichletBC], diagonal: float) -> None:
    """Add a form to a matrix. Conditions that are not on the form's spaces are ignored."""
    reconcile(form.mesh, bcs)
    fixed = _fixed_masks(form.function_spaces, bcs)
    test, trial = form.function_spaces
    is_square = test.whole is trial.whole and same_dofs(test, trial)
    _add(A, form, form.function_spaces, fixed, diagonal if is_square else None)


def refill_constrained(A: PETSc.Mat, form: Form, bcs: Sequence[DirichletBC]) -> None:
    """Overwrite a matrix with a problem's form, and with the identity at the fixed dofs."""
    A.zeroEntries()
    is_fixed = constrained(form.function_spaces[0], bcs)
    _add(A, form, form.function_spaces, [is_fixed, is_fixed], 1.0)


class BlockForm:
    """A table of bilinear forms, in which None stands for a block that is zero.

    The table's matrix is either a PETSc nest, with a matrix for each block, or *monolithic*: one
    matrix on the mixed space of all the blocks.
    """

    def __init__(self, forms: list[list[Form | None]]) -> None:
        spaces = [extract_function_spaces(forms, index) for index in (0, 1)]
        meshes = {form.mesh for row in forms for form in row if form is not None}
        is_on_root = len(meshes) > 1 or any(msh.support is None for msh in meshes)
        self._rows, self._columns = (BlockSpace(line, is_on_root) for line in spaces)
        self._mesh = self._rows.space.mesh
        self._forms = [[form and form.on(self._mesh) for form in row] for row in forms]

    def nest_matrix(self) -> PETSc.Mat:
        """A nest of matrices of zeros."""
        matrices = [
            [None if form is None else form_matrix(form) for form in row] for row in self._forms
        ]
        return PETSc.Mat().createNest(matrices, comm=self._mesh.comm)

    def monolithic_matrix(self) -> PETSc.Mat:
        """One matrix of zeros for all the blocks."""
        couplings = Couplings()
        for i, j, form in self._blocks():
            couplings.include(couplings_in_whole(Couplings.of([form]), self._subspaces(i, j)))

        A = zero_matrix([self._rows.space, self._columns.space], couplings)
        A.setLGMap(_blockwise_map(self._rows), _blockwise_map(self._columns))
        return A

    def add_to(self, A: PETSc.Mat, bcs: Sequence[DirichletBC], diagonal: float) -> None:
        """Add the forms to a matrix of either kind."""
        reconcile(self._mesh, bcs)
        masks = _fixed_masks(self._rows.spaces + self._columns.spaces, bcs)
        num_rows = len(self._rows.spaces)
        fixed_rows = masks[:num_rows]
        fixed_columns = masks[num_rows:]
        if A.getType() == "nest":
            self._add_to_nest(A, fixed_rows, fixed_columns, diagonal)
        else:
            self._add_to_monolithic(A, fixed_rows, fixed_columns, diagonal)

    def _add_to_nest(
        self, A: PETSc.Mat, fixed_rows: list[Array], fixed_columns: list[Array], diagonal: float
    ) -> None:
        is_square = self._square_diagonal_blocks()
        for i, j, form in self._blocks():
            block = A.getNestSubMatrix(i, j)
            fixed = [fixed_rows[i], fixed_columns[j]]
            has_diagonal = i == j and is_square[i]
            _add(block, form, form.function_spaces, fixed, diagonal if has_diagonal else None)

        for i in range(len(is_square)):
            is_missing = is_square[i] and self._forms[i][i] is None
            if is_missing and reduce(self._mesh.comm, bool(fixed_rows[i].any()), MPI.LOR):
                raise ValueError(f"block ({i}, {i}) has a Dirichlet condition, and cannot be None.")
        A.assemble()

    def _add_to_monolithic(
        self, A: PETSc.Mat, fixed_rows: list[Array], fixed_columns: list[Array], diagonal: float
    ) -> None:
        rows = self._rows
        columns = self._columns
        fixed = [_joined_mask(rows, fixed_rows), _joined_mask(columns, fixed_columns)]
        for i, j, form in self._blocks():
            _add(A, form, self._subspaces(i, j), fixed, None)

        if len(rows.spaces) == len(columns.spaces) and all(self._square_diagonal_blocks()):
            numberings = [rows.space.numbering(), columns.space.numbering()]
            MatrixSink(A, numberings, fixed).finish(diagonal)

    def _blocks(self) -> Iterator[tuple[int, int, Form]]:
        """The row, the column and the form of each block that is not zero."""
        for i, row in enumerate(self._forms):
            for j, form in enumerate(row):
                if form is not None:
                    yield i, j, form

    def _subspaces(self, i: int, j: int) -> list[FunctionSpace]:
        """The test and the trial space of a block, as subspaces of the mixed spaces."""
        return [self._rows.parts[i], self._columns.parts[j]]

    def _square_diagonal_blocks(self) -> list[bool]:
        """For each block on the diagonal, whether its test and trial spaces are the same."""
        return [V is W for V, W in zip(self._rows.spaces, self._columns.spaces, strict=False)]


def _blockwise_map(blocks: BlockSpace) -> PETSc.LGMap:
    """DOLFINx's local-to-global map, in which a block's ghosts come before the next block."""
    local_dofs = np.arange(len(blocks.space.layout))
    return local_to_global(blocks.space, np.concatenate(blocks.split(local_dofs)))


def _fixed_masks(spaces: Sequence[FunctionSpace], bcs: Sequence[DirichletBC]) -> list[Array]:
    """For each space, a mask of the local dofs that the conditions fix. Collective."""
    pairs = zip(spaces, bcs_by_block(spaces, bcs), strict=True)
    return [constrained(V, conditions) for V, conditions in pairs]


def _joined_mask(blocks: BlockSpace, masks: Sequence[Array]) -> Array:
    """A mask of the mixed space's local dofs, given a mask for each block."""
    joined = np.zeros(len(blocks.space.layout), bool)
    blocks.join(masks, joined)
    return joined


def _add(
    A: PETSc.Mat,
    form: Form,
    spaces: Sequence[FunctionSpace],
    fixed: Sequence[Array],
    diagonal: float | None,
) -> None:
    """Add a form to a matrix. If the form needs entries that were not allocated, A grows."""
    allocated = A.getAttr("couplings")
    if allocated is not None:
        needed = Couplings.of([form])
        has_new_pairs = allocated.include(couplings_in_whole(needed, spaces))
        if reduce(form.mesh.comm, has_new_pairs, MPI.LOR):
            A.axpy(1.0, zero_matrix(spaces, needed), PETSc.Mat.Structure.DIFFERENT)

    sink = matrix_sink(A, form, fixed, spaces)
    try:
        assemble([(form, sink)])
    finally:  # A matrix that is left half assembled cannot even be zeroed.
        sink.finish(diagonal)
