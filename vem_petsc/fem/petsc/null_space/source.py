"""The null space of a problem: the one that the user states, or else the one that is proved."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.search import NullSpaceSearch
from vem_petsc.fem.petsc.null_space.vectors import NullVectors
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class NullSpaceSource:
    """Provides the null space that some forms share.

    Args:
        forms: The forms.
        stated: The problem's argument `null_space`: functions or expressions that span the null
            space, or None to search for one.
        unknowns: Functions that the forms may read. A null vector must be null for all their
            values.
    """

    def __init__(
        self,
        forms: Sequence[Form],
        stated: Sequence[object] | None,
        unknowns: Sequence[DiscreteFunction] = (),
    ) -> None:
        self.stated = stated
        self._V = forms[0].function_spaces[1]
        self._search = NullSpaceSearch(forms, unknowns)

    def __call__(
        self,
        properties: Sequence[OperatorProperties],
        is_fixed: Array,
        A: PETSc.Mat | None = None,
    ) -> NullSpace | None:
        """The null space, if there is one.

        Args:
            properties: What was noted during the last assembly of each form.
            is_fixed: Whether each local dof has a Dirichlet condition.
            A: The matrix that the user sees. DOLFINx's scripts set a PETSc null space on this
                matrix. That null space is used if it has more vectors than the search finds.
        """
        is_free = ~is_fixed[: self._V.layout.size_local]
        if self.stated is not None:
            vectors = NullVectors.stated(self._V, self.stated, is_free)
        else:
            vectors = self._search(properties, is_fixed)
            num_proved = 0 if vectors is None else vectors.is_used.sum()
            on_matrix = [] if A is None else _vectors_of(A.getNullSpace(), len(is_free))
            if len(on_matrix) > num_proved:
                vectors = NullVectors.stated(self._V, on_matrix, is_free)
        return None if vectors is None else NullSpace(vectors)


def _vectors_of(null_space: PETSc.NullSpace, size: int) -> list[Array]:
    """The vectors of a PETSc null space, which may be unset. Each has `size` owned entries."""
    if not null_space.handle:
        return []
    constant = [np.ones(size)] if null_space.hasConstant() else []
    return constant + [vector.array_r.copy() for vector in null_space.getVecs()]
