"""A mesh, and its tags, from DOLFINx's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, meshtags
from vem_petsc.meshing.from_arrays import LevelSet, Outline, mesh_from_outline
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.repair.editing import heirs_of
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.exchange import Exchange, fetch, rank_offsets
from vem_petsc.parallel.index_map import combine, marked_anywhere, number_keys
from vem_petsc.parallel.rendezvous import sorting_ranks
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array

# The vertices of DOLFINx's reference cells, in order around them.
_RINGS = {"triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}
_REFERENCE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])


def from_dolfinx(
    msh: Any, *tags: Any, chart: Chart | None = None, level_set: LevelSet | None = None
) -> Any:
    """Convert a DOLFINx mesh of triangles or quadrilaterals, plane or surface, in parallel.

    Curved cells stay curved, and cells keep their `original_cell_index`.

    Args:
        msh: The DOLFINx mesh.
        *tags: Its `MeshTags`, of any dimension. None stays None.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.

    Returns:
        The mesh; or, if tags are given, a tuple of the mesh and each of them.
    """
    if not hasattr(msh, "basix_cell"):
        raise TypeError(f"from_dolfinx takes a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    comm = msh.comm
    topology = msh.topology
    geometry = msh.geometry
    kinds = [kind.name for kind in topology.entity_types[-1]]
    if len(kinds) > 1 or kinds[0] not in _RINGS:
        raise MeshError(
            f"the DOLFINx mesh must have triangles or quadrilaterals, not {' and '.join(kinds)} "
            "cells; for the boundary of a volume, use dolfinx.mesh.create_submesh."
        )
    with collective(comm):
        for each in tags:
            if each is not None and getattr(each, "topology", None) is not topology._cpp_object:
                raise MeshError("the tags must be MeshTags of the DOLFINx mesh that is given.")
    check_same(comm, tags=[presence(each) for each in tags])

    # DOLFINx frees its communicator with its mesh, which ours may outlive.
    is_world = MPI.Comm.Compare(comm, MPI.COMM_WORLD) == MPI.CONGRUENT
    comm = MPI.COMM_WORLD if is_world else MPI.COMM_SELF if comm.size == 1 else comm.Dup()
    sort_nodes, nodes = _input_order(comm, geometry.index_map(), geometry.input_global_indices)
    sort_cells, cells = _input_order(comm, topology.index_map(2), _original_cells(topology))
    ring = _RINGS[kinds[0]]
    cell_nodes = geometry.dofmaps[0]
    rings = sort_cells(nodes[cell_nodes[:, ring]])
    points = sort_nodes(geometry.x[:, : geometry.dim].astype(float))
    bends, centers = (None if each is None else sort_cells(each) for each in _curves(msh, ring))
    if bends is not None:
        bends = bends.reshape(rings.size, *bends.shape[2:])
    outline = Outline(len(ring) * np.arange(len(rings) + 1), rings.ravel(), points, bends, centers)
    result, faces, repairs = mesh_from_outline(comm, outline, chart, level_set, True, geometry.dim)
    cells = heirs_of(comm, faces, cells)
    result.name = msh.name
    # DOLFINx's cells run either way, and the inner nodes of curved ones are no vertices.
    repairs = [each for each in repairs if "clockwise" not in each and "unused" not in each]
    if repairs:
        warn(comm, f"repaired the DOLFINx mesh: {'; '.join(repairs)}.")
    if chart is not None:
        warn_of_open_seam(result)
    moved = [None if each is None else _move_tags(msh, each, result, nodes, cells) for each in tags]
    return (result, *moved) if tags else result


def _original_cells(topology: Any) -> Array:
    try:
        return topology.original_cell_index
    except RuntimeError:  # A submesh has none.
        return np.zeros(0, np.int64)


def _input_order(
    comm: MPI.Comm, index_map: Any, given: Array
) -> tuple[Callable[[Array], Array], Array]:
    """Sort DOLFINx's nodes or cells, across the ranks, by their indices in its own input.

    Returns:
        A function that sorts rows of the local items, and each local item's new global index.
    """
    size = index_map.size_local
    is_known = reduce(comm, len(given) >= size and (given[:size] >= 0).all(), MPI.LAND)
    keys = np.asarray(given[:size] if is_known else np.arange(*index_map.local_range), np.int64)
    exchange = Exchange(comm, sorting_ranks(comm, keys))
    order = np.argsort(exchange.send(keys), kind="stable")
    numbers = exchange.reply(rank_offsets(comm, len(order))[comm.rank] + np.argsort(order))
    numbers = np.concatenate([numbers, fetch(comm, numbers, index_map.ghosts)])
    return lambda rows: exchange.send(rows[:size])[order], numbers


def _curves(msh: Any, ring: list[int]) -> tuple[Array | None, Array | None]:
    """The bends (cells, sides, ...) and the centers of an `Outline`, if the cells have any."""
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    geometry = msh.geometry
    if element.degree == 1:
        return None, None
    x = geometry.x[geometry.dofmaps[0], : geometry.dim].astype(float)
    t = np.arange(1, element.degree)[:, None] / element.degree

    def on_chords(corners: Array) -> Array:
        return (1 - t) * corners[..., None, :] + t * np.roll(corners, -1, -2)[..., None, :]

    def mapped(reference: Array) -> Array:
        weights = element.tabulate(0, reference.reshape(-1, 2).astype(element.dtype))[0, ..., 0]
        return x[:, :1] + weights @ (x - x[:, :1])

    chords = on_chords(x[:, ring])
    bends = mapped(on_chords(_REFERENCE[ring])).reshape(chords.shape) - chords
    noise = 16 * np.finfo(geometry.x.dtype).eps * np.abs(chords).max(axis=(2, 3))
    bends[np.abs(bends).max(axis=(2, 3)) <= noise] = 0
    return bends, mapped(np.array([0.5, 0.5]))[:, 0] if len(ring) == 4 else None


def _move_tags(msh: Any, tags: Any, result: Mesh, nodes: Array, cells: Array) -> MeshTags:
    """A cell is known by its index, and an edge or a vertex by those of its nodes."""
    from dolfinx.mesh import entities_to_geometry

    if tags.dim == 2:
        theirs = cells[tags.indices, None]
        ours = result.topology.original_cell_index[:, None]
    else:
        msh.topology.create_connectivity(tags.dim, 2)
        msh.topology.create_connectivity(2, tags.dim)
        ends = entities_to_geometry(msh, tags.dim, tags.indices)[:, : tags.dim + 1]
        vertices = result.topology.connectivity(tags.dim, 0).array
        theirs = nodes[ends]
        ours = result.geometry.input_global_indices[vertices]
    keys = np.concatenate([each.reshape(-1, tags.dim % 2 + 1) for each in (theirs, ours)])
    index_map, items = number_keys(result.comm, np.sort(keys, axis=1))
    tagged = items[: len(theirs)]
    own = items[len(theirs) :]

    least = min(result.comm.allgather(tags.values.min(initial=0)))
    values = np.full(len(index_map), least, tags.values.dtype)
    values[tagged] = tags.values
    entities = np.flatnonzero(marked_anywhere(index_map, tagged)[own])
    values = combine(index_map, values, np.maximum)[own[entities]]
    moved = meshtags(result, tags.dim, entities, values)
    moved.name = tags.name
    return moved
