"""Dirichlet conditions.

Making one does not communicate, so the ranks may hold different lists of them. The owner of a dof
decides whether it is fixed, and at what value.
"""

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array, entries_of, rows_of
from vem_petsc.errors import FormError
from vem_petsc.fem.constant_fluxes import constant_flux_weights, is_unseen
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.space import (
    FunctionSpace,
    dof_points,
    edges_of_rows,
    same_dofs,
    same_layout,
    side_points,
)
from vem_petsc.mesh.entities import Marker, apply_marker
from vem_petsc.mesh.mesh import Mesh, corner_points
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import marked_anywhere, with_ghosts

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

    def __init__(self, g: Function | Constant, dofs: Array, V: FunctionSpace) -> None:
        self.g = g
        self.function_space = V
        self._is_reconciled = True
        self._fix(dofs)
        # For each component of the whole space that it fixes, the one of g that it reads.
        is_collapsed = isinstance(g, Function) and g.function_space.has_dofs_of(V)
        self.components = {c: i if is_collapsed else c for i, c in enumerate(V.indices)}

    def _fix(self, dofs: Array) -> None:
        """Take these local dofs, which ascend."""
        value, V = self.g, self.function_space
        self._dofs = dofs
        self._sources = _sources(value, V)[dofs]
        if (self._sources < 0).any():
            raise FormError(_WRONG_SPACE)
        # The dofs of a constant flux are combinations of its entries.
        self._weights = None
        if isinstance(value, Constant) and V.has_tangent_fields:
            self._weights = constant_flux_weights(value, V, dofs)

    def dof_indices(self) -> tuple[Array, int]:
        """The local dofs, ascending, and how many of them this rank owns."""
        return self._dofs, int(np.searchsorted(self._dofs, self.function_space.layout.size_local))

    def set(self, x: Array, x0: Array | None = None, alpha: float = 1.0) -> None:
        """Set x = alpha (g - x0) at the dofs, as far as the array `x` reaches."""
        is_there = self._dofs < len(x)
        dofs, given = self._dofs[is_there], self.g
        values = given.x.array if isinstance(given, Function) else given.value.ravel()
        values = values[self._sources] if self._weights is None else self._weights @ values
        x[dofs] = alpha * (values[is_there] - (0 if x0 is None else x0[dofs]))

    def moved(self, V: FunctionSpace) -> "DirichletBC":
        """The same condition on a subspace that holds the functions of this one's whole space."""
        places = self.function_space.whole.places_in(V)
        moved = copy.copy(self)
        moved.function_space = V
        moved._dofs = places[self._dofs]
        moved._is_reconciled = True  # Its values are no longer those of its `function_space`.
        moved.components = {V.indices[c]: source for c, source in self.components.items()}
        return moved


class _Dofs(np.ndarray):
    """Located dofs that remember their space, so that `dirichletbc` can refuse another one.

    A vector space's dofs count blocks and a subspace's do not, so a mix-up would fix wrong dofs.
    """

    space: FunctionSpace | None = None


def dirichletbc(
    value: Function | Constant | npt.ArrayLike, dofs: Any, V: FunctionSpace | None = None
) -> DirichletBC:
    """Fix some dofs. This does not communicate, and a rank that has none of them may leave it out.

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
    if not isinstance(value, Function | Constant):
        if np.asarray(value).dtype == object:
            raise TypeError("interpolate the boundary values into a fem.Function first.")
        value = Constant(V.mesh, value)
    given, partners = _split_pair(dofs, V)
    indices = _unrolled(given, V, V.block_size if partners is None else 1)
    indices, firsts = np.unique(indices, return_index=True)
    bc = DirichletBC(value, indices.astype(np.int32), V)
    bc._is_reconciled = False
    if partners is not None and isinstance(value, Function):
        G = value.function_space
        if G.whole is G and G.has_dofs_of(V):
            bc._sources = _unrolled(partners, G, 1)[firsts]
    if V.mesh.comm.size == 1:
        reconcile(V.mesh, [bc])
    return bc


def locate_dofs_topological(
    V: _Spaces, entity_dim: int, entities: npt.ArrayLike, remote: bool = True
) -> Any:
    """The dofs on some vertices, edges or cells, and on their boundaries.

    For a vector or a tensor they are blocks, as in `V.dofmap`. For a subspace and its collapsed
    space, the result is a list with the dofs in each. A rank also gets its dofs on the entities
    that other ranks give, unless `remote` is false. Only then is the call not collective.
    """

    def find_own(space: FunctionSpace) -> Array:
        topology = space.mesh.topology
        indices = checked_entities(topology, entity_dim, entities)
        dofs = []
        for dim in range(entity_dim + 1):
            below = topology.connectivity(entity_dim, dim)
            chosen = below.array[entries_of(below.offsets, indices)]
            dofs += [each.on_entities(topology, dim, chosen) for each in space.maps]
        return np.unique(np.concatenate(dofs))

    def find_all(space: FunctionSpace) -> Array:
        with collective(space.mesh.comm):
            dofs = find_own(space)
        return _on_all_ranks(space, dofs)

    return _locate(V, find_all if remote else find_own)


def locate_dofs_geometrical(V: _Spaces, marker: Marker) -> Any:
    """The dofs at the points that `marker` accepts, and the moments of cells wholly marked.

    The result is as for `locate_dofs_topological`. A dof on a periodic seam is found at any of its
    places. Only on a periodic mesh is the call collective.
    """

    def find(space: FunctionSpace) -> Array:
        if space.mesh.is_periodic:
            return _locate_periodic(space, marker)
        dofs, is_marked = np.sort(space.dofs), np.zeros(len(space.layout), bool)
        is_marked[dofs] = apply_marker(marker, dof_points(space.mesh, space.maps)[dofs])
        for each in space.maps:
            is_marked[each.entity_dofs[2][rows_of(each.offsets)[~is_marked[each.array]]]] = False
        return np.flatnonzero(is_marked)

    return _locate(V, find)


def _locate_periodic(V: FunctionSpace, marker: Marker) -> Array:
    """The marked dofs, if each cell tests its nodes at the places where it has them."""
    msh, topology = V.mesh, V.mesh.topology
    owners = topology.polygons.owners
    inner = msh.geometry.locate(np.arange(len(topology.polygons)), msh.geometry.inner_points())
    dofs = []
    for each in V.maps:
        on_vertices, on_edges, in_cells = each.entity_dofs
        corners = corner_points(msh)[:, None].repeat(on_vertices.shape[1], axis=1)
        inside_sides = side_points(msh, each.family.inner_nodes, np.arange(len(owners)))
        nodes = np.hstack([corners, inside_sides])
        with collective(msh.comm):
            marks = apply_marker(marker, np.vstack([inner, nodes.reshape(-1, 3)]))
        is_inner = marks[: len(inner)]
        is_node = marks[len(inner) :].reshape(nodes.shape[:2])
        is_corner, is_inside_side = np.split(is_node, [on_vertices.shape[1]], axis=1)

        is_inside_edge = np.zeros((len(topology.index_map(1)), on_edges.shape[1]), bool)
        np.logical_or.at(is_inside_edge, topology.side_edges, is_inside_side)
        refusals = np.bincount(owners[~is_node.all(axis=1)], minlength=len(inner))
        dofs.append(on_vertices[topology.side_vertices][is_corner])
        dofs.append(on_edges[is_inside_edge[edges_of_rows(msh, each)]])
        dofs.append(in_cells[is_inner & (refusals == 0)].ravel())
    return _on_all_ranks(V, np.concatenate(dofs))


def bcs_by_block(
    spaces: Sequence[FunctionSpace | None], bcs: Iterable[DirichletBC]
) -> list[list[DirichletBC]]:
    """The conditions on each of some spaces: those that were made on it, or on a part of it."""
    given = list(bcs)
    blocks = [[bc for bc in given if V and bc.function_space.whole is V.whole] for V in spaces]
    unused = [bc for bc in given if not any(bc in block for block in blocks)]
    for V, block in zip(spaces, blocks, strict=True):
        if V and not block and any(fits(bc, V) for bc in unused):
            warn(
                V.mesh.comm,
                "a Dirichlet condition is left out, since it was made on an equal but separate "
                "space. To apply it, make it on the form's own space. If it belongs to another "
                "block, make one of the spaces with V.clone(), which ends this warning.",
            )
    return blocks


def fits(bc: DirichletBC, V: FunctionSpace) -> bool:
    """Whether a condition is on a space, or on one that has the same dofs and is no clone."""
    return same_layout(bc.function_space, V) and bc.function_space.lineage == V.lineage


def constrained(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> Array:
    """Whether one of a space's conditions fixes each local dof. Collective."""
    is_listed = np.zeros(len(V.layout), bool)
    for bc in bcs:
        is_listed[bc.dof_indices()[0]] = True
    if V.mesh.comm.size == 1:
        return is_listed
    is_fixed = with_ghosts(V.layout, is_listed)
    with collective(V.mesh.comm):
        if (is_listed & ~is_fixed).any():
            raise FormError(
                "a Dirichlet condition fixes a ghost dof, but the rank that owns that dof has no "
                "condition on it. Give all ranks the same list of conditions, or take the dofs "
                "from locate_dofs_topological or locate_dofs_geometrical."
            )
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
    return values if V.mesh.comm.size == 1 else with_ghosts(V.layout, values)


def listed(bcs: DirichletBC | Iterable[DirichletBC] | None) -> list[DirichletBC]:
    """A user's argument `bcs` as a list."""
    return [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())


def checked_bcs(V: FunctionSpace, bcs: Iterable[DirichletBC] | None) -> list[DirichletBC]:
    """A problem's conditions, which must all fit its space. Collective.

    The list is empty on all ranks or on none, so code that communicates may branch on that.
    """
    given = listed(bcs)
    with collective(V.mesh.comm):
        if not all(fits(bc, V) for bc in given):
            advice = "; for one on a part, give dirichletbc that subspace, such as W.sub(0)"
            raise FormError(
                "a Dirichlet condition belongs to another space than the unknown"
                f"{advice * bool(V.num_sub_spaces)}."
            )
    reconcile(V.mesh, given)
    if reduce(V.mesh.comm, len(given)) and not given:
        zero = Constant(V.mesh, np.zeros(V.value_shape))
        return [DirichletBC(zero, np.zeros(0, np.int32), V)]
    return given


class _Report(NamedTuple):
    """What a rank tells the others about one of its conditions.

    Attributes:
        key: Equal on ranks that have made the condition by the same call.
        is_reconciled: Whether `reconcile` has already treated it.
        num_dofs: The number of its local dofs.
        is_unseen: Whether its value is a vector that none of those dofs sees.
    """

    key: Hashable
    is_reconciled: bool
    num_dofs: int
    is_unseen: bool


def reconcile(msh: Mesh, bcs: Iterable[DirichletBC]) -> bool:
    """Do for the conditions on a mesh what `dirichletbc` cannot do alone. Collective.

    If all ranks list the same conditions, each gets the shared dofs that other ranks have listed,
    and one without effect is pointed out.

    Returns:
        Whether all ranks list the same conditions.
    """
    own = [bc for bc in bcs if bc.function_space.mesh is msh]
    lists = msh.comm.allgather([_report(bc) for bc in own])
    if len({tuple(report.key for report in each) for each in lists}) > 1:
        return False
    for bc, reports in zip(own, zip(*lists, strict=True), strict=True):
        if all(report.is_reconciled for report in reports):
            continue
        _check_effect(bc.function_space, reports)
        dofs = _on_all_ranks(bc.function_space, bc._dofs)
        with collective(msh.comm):
            if len(dofs) > len(bc._dofs):
                bc._fix(dofs)
        bc._is_reconciled = True
    return True


def _report(bc: DirichletBC) -> _Report:
    value, V = bc.g, bc.function_space
    if isinstance(value, Function):
        key: Hashable = V.label(), value.origin[0].serial, tuple(value.origin[1])
        return _Report(key, bc._is_reconciled, len(bc._dofs), False)
    key = V.label(), value.serial, value.value.tobytes()
    is_lost = bc._weights is not None and is_unseen(value, bc._weights)
    return _Report(key, bc._is_reconciled, len(bc._dofs), is_lost)


def _check_effect(V: FunctionSpace, reports: Sequence[_Report]) -> None:
    """Point out a condition that has no dofs, and refuse a value that they do not see."""
    if any(report.num_dofs for report in reports):
        if all(report.is_unseen for report in reports):
            tangent = next(family for family in V.families if family.is_tangent)
            what, known, other = tangent.transformation.words
            raise FormError(
                f"the Dirichlet value is {other} to all its edges, but a {what} has only its "
                f"{known} component there. For a wall, give 0; to prescribe a {other} value, add "
                'a term in ds, or use ("VEM", k, shape).'
            )
    elif reduce(V.mesh.comm, V.mesh.topology.is_exterior.sum()):
        cure = "check its marker or its tag"
        if V.whole.has_tangent_fields and not V.has_tangent_fields:
            cure += ", or give the pressure of a flux as a term in ds, such as p * dot(v, n)"
        warn(V.mesh.comm, f"the Dirichlet condition fixes no dofs; {cure}.")


def _locate(spaces: _Spaces, find: Callable[[FunctionSpace], Array]) -> Any:
    if isinstance(spaces, FunctionSpace):
        dofs = find(spaces).astype(np.int32)[:: spaces.block_size] // spaces.block_size
        return dofs if len(spaces.whole.maps) == 1 else _labelled(dofs, spaces)
    V, W = spaces
    if V.mesh is not W.mesh or not V.has_dofs_of(W):
        raise FormError("the two spaces must be a subspace and the space that it collapses to.")
    dofs = find(V).astype(np.int32)
    return [_labelled(dofs, V), V.places_in(W)[dofs]]


def _labelled(dofs: Array, V: FunctionSpace) -> Array:
    view = dofs.copy().view(_Dofs)
    view.space = V
    return view


def _split_pair(dofs: Any, V: FunctionSpace) -> tuple[Any, Array | None]:
    """A user's dofs in a space, and those in its collapsed space if they are given too."""
    if len(V.whole.maps) == 1 or not isinstance(dofs, list | tuple | np.ndarray):
        return dofs, None
    if isinstance(dofs, np.ndarray):
        # Two rows may also be the dofs of two cells. In a pair, the second follows from the first.
        if dofs.ndim != 2 or len(dofs) != 2:
            return dofs, None
        is_pair = np.array_equal(np.searchsorted(np.sort(V.dofs), dofs[0]), dofs[1])
    else:
        is_pair = len(dofs) == 2 and np.ndim(dofs[0]) == 1
        if is_pair and np.shape(dofs[0]) != np.shape(dofs[1]):
            raise ValueError("the two arrays of a pair of dofs must have the same length.")
    return (dofs[0], np.asarray(dofs[1])) if is_pair else (dofs, None)


def _unrolled(given: Any, V: FunctionSpace, size: int) -> Array:
    """A user's dofs, which count blocks of a size, as indices into a function's array."""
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
