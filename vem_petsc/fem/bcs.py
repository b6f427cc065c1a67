"""Dirichlet conditions."""

from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array, entries_of, rows_of
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.space import FunctionSpace, same_dofs
from vem_petsc.mesh.entities import Marker, apply_marker
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import marked_anywhere


class DirichletBC:
    """Given values at some dofs. Make one with `dirichletbc`.

    Attributes:
        g: The `Function` or `Constant` that holds the values, which may change later.
        function_space: The space.
    """

    def __init__(self, g: Function | Constant, dofs: Array, V: FunctionSpace) -> None:
        self.g, self.function_space, self._dofs = g, V, dofs

    def dof_indices(self) -> tuple[Array, int]:
        """The local dofs, ascending, and how many of them this rank owns."""
        owned = np.searchsorted(self._dofs, self.function_space.dofmap.index_map.size_local)
        return self._dofs, int(owned)

    def set(self, x: Array, x0: Array | None = None, alpha: float = 1.0) -> None:
        """Set x = alpha (g - x0) at the dofs, as far as the array `x` reaches."""
        dofs = self._dofs[self._dofs < len(x)]
        values = self.g.x.array[dofs] if isinstance(self.g, Function) else self.g.value
        x[dofs] = alpha * (values if x0 is None else values - x0[dofs])


def dirichletbc(
    value: Function | Constant | float, dofs: npt.ArrayLike, V: FunctionSpace | None = None
) -> DirichletBC:
    """Fix some dofs.

    Args:
        value: A `Function` of the space, a scalar `Constant`, or a number.
        dofs: Local dofs, from `locate_dofs_topological` or `locate_dofs_geometrical`.
        V: The space, unless `value` is a `Function`.
    """
    if V is None:
        if not isinstance(value, Function):
            raise TypeError("a constant boundary value needs its space: dirichletbc(c, dofs, V).")
        V = value.function_space
    index_map = V.dofmap.index_map
    with collective(V.mesh.comm):
        if not isinstance(value, Function | Constant):
            if np.asarray(value).dtype == object:
                raise TypeError("interpolate the boundary values into a fem.Function first.")
            value = Constant(V.mesh, value)
        if value.ufl_shape or (
            isinstance(value, Function) and not same_dofs(value.function_space, V)
        ):
            raise FormError("the boundary value must be a scalar, or a Function of the same space.")
        indices = np.asarray(dofs).ravel()
        is_valid = (
            indices.dtype.kind in "iu" and ((indices >= 0) & (indices < len(index_map))).all()
        )
        if indices.size and not is_valid:
            raise ValueError(f"dofs must be local indices, from 0 to {len(index_map) - 1}.")
    count, boundary = reduce(V.mesh.comm, [indices.size, V.mesh.topology.is_exterior.sum()])
    if boundary and not count:
        warn(V.mesh.comm, "the Dirichlet condition fixes no dofs; check its marker or its tag.")
    return DirichletBC(value, _on_all_ranks(V, indices.astype(np.int64)), V)


def locate_dofs_topological(V: FunctionSpace, entity_dim: int, entities: npt.ArrayLike) -> Array:
    """The dofs on some vertices, edges or cells, and on their boundaries."""
    with collective(V.mesh.comm):
        indices, dofs = checked_entities(V.mesh, entity_dim, entities), []
    for dim in range(entity_dim + 1):
        below = V.mesh.topology.connectivity(entity_dim, dim)
        dofs.append(V.entity_dofs[dim][below.array[entries_of(below.offsets, indices)]].ravel())
    return _on_all_ranks(V, np.concatenate(dofs))


def locate_dofs_geometrical(V: FunctionSpace, marker: Marker) -> Array:
    """The dofs at the points that `marker` accepts, and the moments of cells wholly marked."""
    is_marked = apply_marker(V.mesh.comm, marker, V.tabulate_dof_coordinates()).copy()
    unmarked = rows_of(V.dofmap.offsets)[~is_marked[V.dofmap.array]]
    is_marked[V.entity_dofs[2][unmarked]] = False
    return _on_all_ranks(V, np.flatnonzero(is_marked))


def constrained(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> Array:
    """Whether one of the conditions fixes each local dof of a space."""
    is_fixed = np.zeros(len(V.dofmap.index_map), bool)
    for bc in applicable(V, bcs):
        is_fixed[bc.dof_indices()[0]] = True
    return is_fixed


def applicable(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> list[DirichletBC]:
    """The conditions on the dofs of a space."""
    return [bc for bc in bcs if same_dofs(bc.function_space, V)]


def checked_bcs(V: FunctionSpace, bcs: Iterable[DirichletBC] | None) -> list[DirichletBC]:
    """A problem's conditions, which must all be on its space."""
    given = [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())
    if len(applicable(V, given)) < len(given):
        raise FormError("a Dirichlet condition belongs to another space than the unknown.")
    return given


def _on_all_ranks(V: FunctionSpace, dofs: Array) -> Array:
    return np.flatnonzero(marked_anywhere(V.dofmap.index_map, dofs)).astype(np.int32)
