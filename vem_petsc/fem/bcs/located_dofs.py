"""Find the dofs at some places, and read the lists of dofs that a user gives."""

from collections.abc import Callable, Sequence
from typing import overload

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.coordinates import dof_points, edges_of_rows, side_points
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs, same_layout
from vem_petsc.mesh.entities import Marker, apply_marker
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.utilities.arrays import Array, entries_of, rows_of

WRONG_SPACE = (
    "the dofs of a Dirichlet condition were located in another space or subspace than its own. "
    "Give locate_dofs and dirichletbc the same one, such as W.sub(0)."
)

_Pair = list[FunctionSpace] | tuple[FunctionSpace, ...]
"""A subspace and the space that it collapses to."""


class _Dofs(np.ndarray):
    """Located dofs that remember their space, so that `dirichletbc` can refuse another space.

    The dofs of a vector space are indices of blocks, and those of a subspace are not. A mix-up
    would fix the wrong dofs.
    """

    space: FunctionSpace | None = None


@overload
def locate_dofs_topological(
    V: _Pair, entity_dim: int, entities: npt.ArrayLike, remote: bool = True
) -> list[Array]: ...
@overload
def locate_dofs_topological(
    V: FunctionSpace, entity_dim: int, entities: npt.ArrayLike, remote: bool = True
) -> Array: ...
def locate_dofs_topological(
    V: FunctionSpace | _Pair, entity_dim: int, entities: npt.ArrayLike, remote: bool = True
) -> Array | list[Array]:
    """The dofs on some vertices, edges or cells, and on the boundaries of those entities.

    For a vector or a tensor, the result holds indices of blocks, as `V.dofmap` does. For a pair of
    a subspace and its collapsed space, the result is a list with the dofs in each of the two.

    The call is collective, and a rank also gets its dofs on the entities that other ranks give.
    With `remote=False`, the call is local and looks only at this rank's entities.
    """

    def find_local(space: FunctionSpace) -> Array:
        topology = space.mesh.topology
        indices = checked_entities(topology, entity_dim, entities)
        dofs = []
        for dim in range(entity_dim + 1):
            connectivity = topology.connectivity(entity_dim, dim)
            incident = connectivity.array[entries_of(connectivity.offsets, indices)]
            dofs += [dofmap.on_entities(topology, dim, incident) for dofmap in space.maps]
        return np.unique(np.concatenate(dofs))

    def find_on_all_ranks(space: FunctionSpace) -> Array:
        with collective(space.mesh.comm):
            dofs = find_local(space)
        return on_all_ranks(space, dofs)

    return _locate(V, find_on_all_ranks if remote else find_local)


@overload
def locate_dofs_geometrical(V: _Pair, marker: Marker) -> list[Array]: ...
@overload
def locate_dofs_geometrical(V: FunctionSpace, marker: Marker) -> Array: ...
def locate_dofs_geometrical(V: FunctionSpace | _Pair, marker: Marker) -> Array | list[Array]:
    """The dofs at the points that `marker` accepts, and the moments of wholly marked cells.

    The result is as for `locate_dofs_topological`. A dof on a periodic seam has several positions,
    and is found if `marker` accepts any of them. The call is collective only on a periodic mesh.
    """

    def find(space: FunctionSpace) -> Array:
        if space.mesh.is_periodic:
            return _marked_periodic_dofs(space, marker)
        return _marked_dofs(space, marker)

    return _locate(V, find)


def _locate(
    spaces: FunctionSpace | Sequence[FunctionSpace], find: Callable[[FunctionSpace], Array]
) -> Array | list[Array]:
    """Call `find`, which gives indices into a function's array, and convert them for the user."""
    if isinstance(spaces, FunctionSpace):
        block_size = spaces.block_size
        blocks = find(spaces).astype(np.int32)[::block_size] // block_size
        has_one_component = len(spaces.whole.maps) == 1
        return blocks if has_one_component else _labelled(blocks, spaces)

    V, W = spaces
    if V.mesh is not W.mesh or not V.has_dofs_of(W):
        raise FormError("the two spaces must be a subspace and the space that it collapses to.")
    dofs = find(V).astype(np.int32)
    return [_labelled(dofs, V), V.places_in(W)[dofs]]


def _labelled(dofs: Array, V: FunctionSpace) -> Array:
    labelled = dofs.copy().view(_Dofs)
    labelled.space = V
    return labelled


def _marked_dofs(V: FunctionSpace, marker: Marker) -> Array:
    """The marked dofs on a mesh that is not periodic."""
    dofs = np.sort(V.dofs)
    is_marked = np.zeros(len(V.layout), bool)
    is_marked[dofs] = apply_marker(marker, dof_points(V.mesh, V.maps)[dofs])

    # The moments of a cell count only if all the cell's dofs are marked.
    for dofmap in V.maps:
        incomplete_cells = rows_of(dofmap.offsets)[~is_marked[dofmap.array]]
        moments = dofmap.entity_dofs[2]
        if moments.size and not dofmap.family.is_global:
            is_marked[moments[incomplete_cells]] = False
    return np.flatnonzero(is_marked)


def _marked_periodic_dofs(V: FunctionSpace, marker: Marker) -> Array:
    """The marked dofs on a periodic mesh. Collective."""
    geometry = V.mesh.geometry
    all_cells = np.arange(len(V.mesh.topology.polygons))
    inner_points = geometry.locate(all_cells, geometry.inner_points())

    dofs = []
    for dofmap in V.maps:
        dofs += _marked_by_cells(V.mesh, dofmap, marker, inner_points)
    return on_all_ranks(V, np.concatenate(dofs))


def _marked_by_cells(
    msh: Mesh, dofmap: ComponentMap, marker: Marker, inner_points: Array
) -> list[Array]:
    """One component's marked dofs on vertices, on edges and in cells. Collective.

    A node on a periodic seam has a position on either side. Each cell tests the position on its own
    side.
    """
    topology = msh.topology
    side_cells = topology.polygons.owners
    num_cells = len(inner_points)
    on_vertices, on_edges, in_cells = dofmap.entity_dofs
    dofs_per_vertex = on_vertices.shape[1]

    # The nodes (sides, nodes, 3) of each side: its first corner, and then those inside the side.
    corners = msh.geometry.corner_points()[:, None].repeat(dofs_per_vertex, axis=1)
    inside_sides = side_points(msh, dofmap.family.inner_nodes, np.arange(len(side_cells)))
    nodes = np.hstack([corners, inside_sides])
    with collective(msh.comm):
        marks = apply_marker(marker, np.vstack([inner_points, nodes.reshape(-1, 3)]))
    cell_marks = marks[:num_cells]
    node_marks = marks[num_cells:].reshape(nodes.shape[:2])
    corner_marks, side_marks = np.split(node_marks, [dofs_per_vertex], axis=1)

    edge_marks = np.zeros((len(topology.index_map(1)), on_edges.shape[1]), bool)
    np.logical_or.at(edge_marks, topology.side_edges, side_marks)

    incomplete_sides = np.bincount(side_cells[~node_marks.all(axis=1)], minlength=num_cells)
    is_cell_complete = cell_marks & (incomplete_sides == 0)
    return [
        on_vertices[topology.side_vertices][corner_marks],
        on_edges[edge_marks[edges_of_rows(msh, dofmap)]],
        in_cells[is_cell_complete].ravel(),
    ]


def split_pair(dofs: npt.ArrayLike, V: FunctionSpace) -> tuple[npt.ArrayLike, Array | None]:
    """A user's dofs in a space, and the dofs in its collapsed space if those are given too."""
    if len(V.whole.maps) == 1:
        return dofs, None

    if isinstance(dofs, np.ndarray) and dofs.ndim == 2 and len(dofs) == 2:
        # Two rows may also be the dofs of two cells. They are a pair only if the second row has the
        # same dofs as the first, numbered in the collapsed space.
        first, second = dofs
        if np.array_equal(np.searchsorted(np.sort(V.dofs), first), second):
            return first, np.asarray(second)

    if isinstance(dofs, list | tuple) and len(dofs) == 2 and np.ndim(dofs[0]) == 1:
        first, second = dofs
        if np.shape(first) != np.shape(second):
            raise ValueError("the two arrays of a pair of dofs must have the same length.")
        return first, np.asarray(second)
    return dofs, None


def unrolled(dofs: npt.ArrayLike, V: FunctionSpace, block_size: int) -> Array:
    """Check a user's indices of blocks, and expand them into indices in a function's array."""
    if isinstance(dofs, _Dofs) and dofs.space is not None and not _may_use_dofs_of(V, dofs.space):
        raise FormError(WRONG_SPACE)

    blocks = np.asarray(dofs).ravel()
    num_blocks = len(V.layout) // block_size
    is_valid = blocks.dtype.kind in "iu" and ((blocks >= 0) & (blocks < num_blocks)).all()
    if blocks.size and not is_valid:
        raise ValueError(f"dofs must be local indices, from 0 to {num_blocks - 1}.")

    firsts = block_size * blocks.astype(np.int64)
    return (firsts[:, None] + np.arange(block_size)).ravel()


def _may_use_dofs_of(V: FunctionSpace, origin: FunctionSpace) -> bool:
    """Whether dofs that were located in the space `origin` mean the same in V."""
    if V.block_size > 1:
        return same_dofs(origin, V)
    return same_layout(origin, V) and set(origin.indices) <= set(V.indices)


def on_all_ranks(V: FunctionSpace, dofs: Array) -> Array:
    """The given local dofs, plus the shared dofs that other ranks give. Collective."""
    return np.flatnonzero(marked_anywhere(V.layout, dofs)).astype(np.int32)
