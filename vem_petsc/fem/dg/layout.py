"""Where the dofs of a discontinuous space are: cell after cell, with equally many in each."""

import numpy as np

from vem_petsc.element.families.dg import DG
from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.utilities.arrays import Array


def check_discontinuous(V: FunctionSpace, user: str) -> None:
    """Refuse a space unless it is whole, and all its components are DG on its own polygons."""
    if not all(type(field.family) is DG and field.support is None for field in V.fields):
        raise FormError(f'{user} needs ("DG", k) elements on one mesh of polygons, and not {V!r}.')
    if V.whole is not V:
        raise FormError(f"{user} needs a whole function, and not a part of one.")


def cell_dofs(V: FunctionSpace, array: Array, component: int) -> Array:
    """One component of a local array, as a view (dofs of a cell, cells)."""
    dofs = V.maps[component].entity_dofs[2]
    if dofs.size == 0:
        return np.zeros(dofs.shape).T
    first = dofs.flat[0]
    step = dofs.flat[1] - first if dofs.size > 1 else 1
    return array[first::step][: dofs.size].reshape(dofs.shape).T
