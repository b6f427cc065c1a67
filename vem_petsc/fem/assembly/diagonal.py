"""The diagonal of a bilinear form's matrix, which is assembled without the matrix."""

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.space import same_dofs
from vem_petsc.forms.form import Form, Integral
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array


class Diagonal(Form):
    """A linear form that only `assemble_vector` takes."""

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
        """Add this rank's share to a local array. Collective."""
        maps = self.function_spaces[0].maps
        numbering = self.function_spaces[0].numbering(self._bilinear.needs_halo)
        # A halo's cell has new indices even for the dofs that it shares with one of this rank's.
        names = numbering.extend(numbering.layout.local_to_global(np.arange(len(array))))

        def add(tensors: Tensors) -> None:
            test, trial = tensors.components
            if test != trial:
                return
            count = tensors.batch.count
            rows = maps[test].of(tensors.batch)[:count]
            columns = numbering.maps[test].of(tensors.batches[1])[:count]
            cells, i, j = np.nonzero(names[rows][:, :, None] == names[columns][:, None, :])
            np.add.at(array, rows[cells, i], tensors.values[cells // WIDTH, i, j, cells % WIDTH])

        assemble([(self._bilinear, add)])
