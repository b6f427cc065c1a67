"""Where a problem's null space comes from: the user's word, or else a proof."""

from collections.abc import Sequence

from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.search import NullSpaceSearch
from vem_petsc.fem.petsc.null_space.vectors import NullVectors
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class NullSpaceSource:
    """Gives the null space that some forms share.

    Args:
        forms: The forms.
        stated: The argument `null_space`: functions or expressions of the forms' space, or None.
        unknowns: Functions that the forms read, for all of whose values it must hold.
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
            A: The user's matrix. If they have set a null space on it that no proof gives, as
                DOLFINx's scripts do, that is taken as stated.
        """
        is_free = ~is_fixed[: self._V.layout.size_local]
        if self.stated is not None:
            found = NullVectors.stated(self._V, self.stated, is_free)
        else:
            found = self._search(properties, is_fixed)
            given = [] if A is None else _vectors_of(A.getNullSpace(), is_free)
            if len(given) > (0 if found is None else found.is_used.sum()):
                found = NullVectors.stated(self._V, given, is_free)
        return NullSpace(found) if found else None


def _vectors_of(null_space: PETSc.NullSpace, is_free: Array) -> list[Array]:
    if not null_space.handle:
        return []
    constant = [is_free * 0.0 + 1] if null_space.hasConstant() else []
    return constant + [each.array_r.copy() for each in null_space.getVecs()]
