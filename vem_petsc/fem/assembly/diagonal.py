"""The diagonal of a bilinear form's matrix, assembled without the matrix."""

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.space import same_dofs
from vem_petsc.forms.form import Form, Integral
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array


class Diagonal(Form):
    """A linear form whose vector is the diagonal of a matrix. Only `assemble_vector` takes it."""

    def __init__(self, bilinear: Form) -> None:
        if not same_dofs(*bilinear.function_spaces):
            raise FormError("a form has a diagonal only if its test and trial spaces are the same.")
        self._bilinear = bilinear
        self.ufl_form = bilinear.ufl_form
        self.mesh = bilinear.mesh
        self.rank = 1
        self.function_spaces = bilinear.function_spaces[:1]

    @property
    def integrals(self) -> list[Integral]:  # type: ignore[override]
        raise FormError("a diagonal is no load; assemble it with assemble_vector.")

    def add_to(self, array: Array) -> None:
        """Add this rank's share of the diagonal to a local array. Collective."""
        V = self.function_spaces[0]
        numbering = V.numbering(self._bilinear.needs_halo)
        # A neighbouring cell of another rank has its own local indices, even for the dofs that it
        # shares with this rank's cells. So only global indices can tell whether a row and a column
        # are one dof.
        global_dofs = numbering.extend(numbering.layout.local_to_global(np.arange(len(array))))

        def add(tensors: Tensors) -> None:
            test, trial = tensors.components
            if test != trial:
                return
            test_batch, trial_batch = tensors.batches
            rows = V.maps[test].of(test_batch)[: test_batch.count]
            columns = numbering.maps[trial].of(trial_batch)[: test_batch.count]

            is_diagonal = global_dofs[rows][:, :, None] == global_dofs[columns][:, None, :]
            cells, i, j = np.nonzero(is_diagonal)
            entries = tensors.values[cells // WIDTH, i, j, cells % WIDTH]
            np.add.at(array, rows[cells, i], entries)

        assemble([(self._bilinear, add)])
