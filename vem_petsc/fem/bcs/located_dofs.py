"""Find the dofs at some places, and read the lists of dofs that a user gives."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.space import (
    FunctionSpace,
    dof_points,
    edges_of_rows,
    same_dofs,
    same_layout,
    side_points,
)
from vem_petsc.mesh.entities import Marker, apply_marker
from vem_petsc.mesh.mesh import corner_points
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.utilities.arrays import Array, entries_of, rows_of

_Spaces = FunctionSpace | Sequence[FunctionSpace]
WRONG_SPACE = (
    "the dofs of a Dirichlet condition were located in another space or subspace than its own. "
    "Give locate_dofs and dirichletbc the same one, such as W.sub(0)."
)


class _Dofs(np.ndarray):
    """Located dofs that remember their space, so that `dirichletbc` can refuse another one.

    A vector space's dofs count blocks and a subspace's do not, so a mix-up would fix wrong dofs.
    """

    space: FunctionSpace | None = None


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
        return on_all_ranks(space, dofs)

    return _locate(V, find_all if remote else find_own)


def locate_dofs_geometrical(V: _Spaces, marker: Marker) -> Any:
    """The dofs at the points that `marker` accepts, and the moments of cells wholly marked.

    The result is as for `locate_dofs_topological`. A dof on a periodic seam is found at any of its
    places. Only on a periodic mesh is the call collective.
    """

    def find(space: FunctionSpace) -> Array:
        if space.mesh.is_periodic:
            return _locate_periodic(space, marker)
        dofs = np.sort(space.dofs)
        is_marked = np.zeros(len(space.layout), bool)
        is_marked[dofs] = apply_marker(marker, dof_points(space.mesh, space.maps)[dofs])
        for each in space.maps:
            is_marked[each.entity_dofs[2][rows_of(each.offsets)[~is_marked[each.array]]]] = False
        return np.flatnonzero(is_marked)

    return _locate(V, find)


def _locate_periodic(V: FunctionSpace, marker: Marker) -> Array:
    """The marked dofs, if each cell tests its nodes at the places where it has them."""
    msh = V.mesh
    topology = V.mesh.topology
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
    return on_all_ranks(V, np.concatenate(dofs))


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


def split_pair(dofs: Any, V: FunctionSpace) -> tuple[Any, Array | None]:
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


def unrolled(given: Any, V: FunctionSpace, size: int) -> Array:
    """A user's dofs, which count blocks of a size, as indices into a function's array."""
    if isinstance(given, _Dofs) and (origin := given.space) is not None:
        is_blocked = V.block_size > 1 and not same_dofs(origin, V)
        if is_blocked or not same_layout(origin, V) or not {*origin.indices} <= {*V.indices}:
            raise FormError(WRONG_SPACE)
    indices = np.asarray(given).ravel()
    count = len(V.layout) // size
    is_valid = indices.dtype.kind in "iu" and ((indices >= 0) & (indices < count)).all()
    if indices.size and not is_valid:
        raise ValueError(f"dofs must be local indices, from 0 to {count - 1}.")
    return (size * indices.astype(np.int64)[:, None] + np.arange(size)).ravel()


def on_all_ranks(V: FunctionSpace, dofs: Array) -> Array:
    """The local dofs that this rank lists, or any rank that shares them. Collective."""
    return np.flatnonzero(marked_anywhere(V.layout, dofs)).astype(np.int32)
