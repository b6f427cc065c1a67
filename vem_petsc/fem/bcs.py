"""Dirichlet conditions."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array, entries_of, rows_of
from vem_petsc.errors import FormError
from vem_petsc.fem.constant_fluxes import constant_flux_weights
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.space import FunctionSpace, dof_points, same_dofs, same_layout
from vem_petsc.mesh.entities import Marker, apply_marker
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import marked_anywhere

_Spaces = FunctionSpace | Sequence[FunctionSpace]
_WRONG_SPACE = (
    "the dofs of a Dirichlet condition were located in another space or subspace than its own. "
    "Give locate_dofs and dirichletbc the same one, such as W.sub(0)."
)


class DirichletBC:
    """Given values at some dofs. Make one with `dirichletbc`.

    Attributes:
        g: The `Function` or `Constant` that holds the values, which may change later.
        function_space: The space, or the subspace.
    """

    def __init__(
        self,
        g: Function | Constant,
        dofs: Array,
        V: FunctionSpace,
        sources: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.g, self.function_space, self._dofs = g, V, dofs
        self.sources = _sources(g, V)[dofs] if sources is None else sources
        self._weights = weights  # The dofs of a constant flux are combinations of its entries.

    def dof_indices(self) -> tuple[Array, int]:
        """The local dofs, ascending, and how many of them this rank owns."""
        return self._dofs, int(np.searchsorted(self._dofs, self.function_space.layout.size_local))

    def set(self, x: Array, x0: Array | None = None, alpha: float = 1.0) -> None:
        """Set x = alpha (g - x0) at the dofs, as far as the array `x` reaches."""
        is_there = self._dofs < len(x)
        dofs, given = self._dofs[is_there], self.g
        values = given.x.array if isinstance(given, Function) else given.value.ravel()
        values = values[self.sources] if self._weights is None else self._weights @ values
        x[dofs] = alpha * (values[is_there] - (0 if x0 is None else x0[dofs]))

    def moved(self, V: FunctionSpace) -> "DirichletBC":
        """The same condition on a subspace that holds the functions of this one's whole space."""
        places = self.function_space.whole.places_in(V)
        return DirichletBC(self.g, places[self._dofs], V, self.sources, self._weights)


class _Dofs(np.ndarray):
    """Located dofs that remember their space, so that `dirichletbc` can refuse another one.

    A vector space's dofs count blocks and a subspace's do not, so a mix-up would fix wrong dofs.
    """

    space: FunctionSpace | None = None


def dirichletbc(
    value: Function | Constant | npt.ArrayLike, dofs: Any, V: FunctionSpace | None = None
) -> DirichletBC:
    """Fix some dofs.

    Args:
        value: A `Function` of the space, or of the collapsed subspace; or a `Constant`, a number
            or an array of the space's shape. Of a flux, only the normal component is fixed on an
            edge, and a number is that component, pointing out of the mesh. Of a field in H(curl),
            only the tangential component is fixed, and the only number is 0.
        dofs: What `locate_dofs_topological` or `locate_dofs_geometrical` gives for the space.
        V: The space or the subspace, unless it is that of `value`.
    """
    if V is None:
        if not isinstance(value, Function):
            raise TypeError("a constant boundary value needs its space: dirichletbc(c, dofs, V).")
        V = value.function_space
    with collective(V.mesh.comm):
        if not isinstance(value, Function | Constant):
            if np.asarray(value).dtype == object:
                raise TypeError("interpolate the boundary values into a fem.Function first.")
            value = Constant(V.mesh, value)
        sources, indices = _sources(value, V), _unrolled(dofs, V)
        if (sources[indices] < 0).any():
            raise FormError(_WRONG_SPACE)
    count, boundary = reduce(V.mesh.comm, [indices.size, V.mesh.topology.is_exterior.sum()])
    if boundary and not count:
        cure = "check its marker or its tag"
        if V.whole.has_tangent_fields and not V.has_tangent_fields:
            cure += ", or give the pressure of a flux as a term in ds, such as p * dot(v, n)"
        warn(V.mesh.comm, f"the Dirichlet condition fixes no dofs; {cure}.")
    indices = _on_all_ranks(V, indices)
    is_combined = isinstance(value, Constant) and V.has_tangent_fields
    weights = constant_flux_weights(value, V, indices) if is_combined else None
    return DirichletBC(value, indices, V, sources[indices], weights)


def locate_dofs_topological(
    V: _Spaces, entity_dim: int, entities: npt.ArrayLike, remote: bool = True
) -> Any:
    """The dofs on some vertices, edges or cells, and on their boundaries.

    For a vector or a tensor they are blocks, as in `V.dofmap`. For a subspace and its collapsed
    space, the result is a list with the dofs in each. `remote` has no effect.
    """

    def find(space: FunctionSpace) -> Array:
        with collective(space.mesh.comm):
            indices, dofs = checked_entities(space.mesh.topology, entity_dim, entities), []
        for dim in range(entity_dim + 1):
            below = space.mesh.topology.connectivity(entity_dim, dim)
            chosen = below.array[entries_of(below.offsets, indices)]
            dofs += [each.on_entities(space.mesh.topology, dim, chosen) for each in space.maps]
        return np.concatenate(dofs)

    return _locate(V, find)


def locate_dofs_geometrical(V: _Spaces, marker: Marker) -> Any:
    """The dofs at the points that `marker` accepts, and the moments of cells wholly marked.

    The result is as for `locate_dofs_topological`.
    """

    def find(space: FunctionSpace) -> Array:
        dofs, is_marked = np.sort(space.dofs), np.zeros(len(space.layout), bool)
        x = dof_points(space.mesh, space.maps)[dofs]
        is_marked[dofs] = apply_marker(space.mesh.comm, marker, x)
        for each in space.maps:
            is_marked[each.entity_dofs[2][rows_of(each.offsets)[~is_marked[each.array]]]] = False
        return np.flatnonzero(is_marked)

    return _locate(V, find)


def bcs_by_block(
    spaces: Sequence[FunctionSpace | None], bcs: Iterable[DirichletBC]
) -> list[list[DirichletBC]]:
    """The conditions on each of some spaces.

    A condition that was made on none of them goes to the space that has the same dofs as its own.
    """
    blocks: list[list[DirichletBC]] = [[] for _ in spaces]
    for bc in bcs:
        own = [i for i, V in enumerate(spaces) if V and V.whole is bc.function_space.whole]
        alike = [i for i, V in enumerate(spaces) if V and applicable(V, [bc])]
        if not own and len(alike) > 1:
            raise FormError(
                "a Dirichlet condition fits several blocks; make it on one's own space."
            )
        for i in own or alike:
            blocks[i].append(bc)
    return blocks


def constrained(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> Array:
    """Whether one of the conditions fixes each local dof of a space."""
    is_fixed = np.zeros(len(V.layout), bool)
    for bc in applicable(V, bcs):
        is_fixed[bc.dof_indices()[0]] = True
    return is_fixed


def dirichlet_values(
    V: FunctionSpace, bcs: Iterable[DirichletBC], x0: Array | None = None, alpha: float = 1.0
) -> Array:
    """A local array with alpha (g - x0) at the fixed dofs, and 0 elsewhere. Collective.

    Raises:
        FormError: If a value is not finite.
    """
    values = np.zeros(len(V.layout))
    with collective(V.mesh.comm):
        for bc in bcs:
            bc.set(values, x0, alpha)
        if not np.isfinite(values).all():
            raise FormError("a Dirichlet value is NaN or infinite.")
    return values


def applicable(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> list[DirichletBC]:
    """The conditions on the dofs of a space."""
    spaces = ((bc, bc.function_space) for bc in bcs)
    return [bc for bc, W in spaces if same_layout(W, V) and W.lineage == V.lineage]


def checked_bcs(V: FunctionSpace, bcs: Iterable[DirichletBC] | None) -> list[DirichletBC]:
    """A problem's conditions, which must all be on its space."""
    given = [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())
    if len(applicable(V, given)) < len(given):
        advice = "; for one on a part, give dirichletbc that subspace, such as W.sub(0)"
        raise FormError(
            "a Dirichlet condition belongs to another space than the unknown"
            f"{advice * bool(V.num_sub_spaces)}."
        )
    return given


def _locate(spaces: _Spaces, find: Callable[[FunctionSpace], Array]) -> Any:
    if isinstance(spaces, FunctionSpace):
        dofs = _on_all_ranks(spaces, find(spaces))[:: spaces.block_size] // spaces.block_size
        return dofs if len(spaces.whole.maps) == 1 else _labelled(dofs, spaces)
    V, W = spaces
    if V.mesh is not W.mesh or not V.has_dofs_of(W):
        raise FormError("the two spaces must be a subspace and the space that it collapses to.")
    dofs = _on_all_ranks(V, find(V))
    return [_labelled(dofs, V), V.places_in(W)[dofs]]


def _labelled(dofs: Array, V: FunctionSpace) -> Array:
    view = dofs.copy().view(_Dofs)
    view.space = V
    return view


def _unrolled(dofs: Any, V: FunctionSpace) -> Array:
    """A user's dofs, which may count blocks, as indices into a function's array."""
    is_pair = len(V.whole.maps) > 1 and isinstance(dofs, list | tuple) and len(dofs) == 2
    is_pair = is_pair and np.ndim(dofs[0]) == 1
    given, size = (dofs[0], 1) if is_pair else (dofs, V.block_size)
    if isinstance(given, _Dofs) and (origin := given.space) is not None:
        is_blocked = V.block_size > 1 and not same_dofs(origin, V)
        if is_blocked or not same_layout(origin, V) or not {*origin.indices} <= {*V.indices}:
            raise FormError(_WRONG_SPACE)
    indices, count = np.asarray(given).ravel(), len(V.layout) // size
    is_valid = indices.dtype.kind in "iu" and ((indices >= 0) & (indices < count)).all()
    if indices.size and not is_valid:
        raise ValueError(f"dofs must be local indices, from 0 to {count - 1}.")
    return (size * indices.astype(np.int64)[:, None] + np.arange(size)).ravel()


def _sources(value: Function | Constant, V: FunctionSpace) -> Array:
    """For each local dof, the index of its value in `value`; -1 for dofs of other subspaces."""
    if isinstance(value, Constant):
        is_outflow = value.ufl_shape == () and V.has_tangent_fields and len(V.fields) == 1
        if value.ufl_shape != V.value_shape and not is_outflow:
            raise FormError(
                f"the boundary value has shape {value.ufl_shape}, but the space has shape "
                f"{V.value_shape}; for a single component, use a subspace such as V.sub(0)."
            )
        sources = np.full(len(V.layout), -1, np.int32)
        for entry, component in enumerate(V.entries):
            sources[V.maps[component].dofs] = entry
        return sources
    W = value.function_space
    if W.mesh is V.mesh and W.has_dofs_of(V):
        return V.places_in(W)
    if same_dofs(W, V.whole):
        return V.places_in(V)
    raise FormError(
        "the boundary value must be a constant, or a Function of the same space; for a "
        "subspace, of the space that it collapses to."
    )


def _on_all_ranks(V: FunctionSpace, dofs: Array) -> Array:
    """The local dofs that this rank lists, or any rank that shares them. Collective."""
    return np.flatnonzero(marked_anywhere(V.layout, dofs)).astype(np.int32)
