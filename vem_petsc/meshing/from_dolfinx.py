"""Convert a DOLFINx mesh and its tags.

DOLFINx reorders the nodes and cells that it is given. They are put back into the order of its
input, so that the result does not depend on how DOLFINx has partitioned them.
"""

import dataclasses
from typing import TYPE_CHECKING, overload

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, meshtags
from vem_petsc.mesh.topology import ROW_BY_ROW
from vem_petsc.meshing.faces.smoothing.smooth import CREASE_ANGLE, Smoothing
from vem_petsc.meshing.from_raw import LevelSetFunction, MeshOptions, mesh_from_raw
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.raw_mesh import Curves, RawMesh
from vem_petsc.meshing.repair.editing import surviving_cells
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.exchange import Exchange, fetch, rank_offsets
from vem_petsc.parallel.index_map import combine, marked_anywhere, number_keys
from vem_petsc.parallel.rendezvous import sorting_ranks
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.lattice import Lattice
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    import dolfinx

# The vertices of DOLFINx's reference cells, in order around each cell.
_RINGS = {"triangle": [0, 1, 2], "quadrilateral": ROW_BY_ROW}


@overload
def from_dolfinx(
    msh: "dolfinx.mesh.Mesh",
    *,
    chart: Chart | None = None,
    level_set: LevelSetFunction | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
) -> Mesh: ...


@overload
def from_dolfinx(
    msh: "dolfinx.mesh.Mesh",
    first_tags: "dolfinx.mesh.MeshTags | None",
    /,
    *tags: "dolfinx.mesh.MeshTags | None",
    chart: Chart | None = None,
    level_set: LevelSetFunction | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
) -> tuple[Mesh, *tuple[MeshTags | None, ...]]: ...


def from_dolfinx(
    msh: "dolfinx.mesh.Mesh",
    *tags: "dolfinx.mesh.MeshTags | None",
    chart: Chart | None = None,
    level_set: LevelSetFunction | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
) -> Mesh | tuple[Mesh, *tuple[MeshTags | None, ...]]:
    """Convert a DOLFINx mesh of triangles or quadrilaterals, plane or surface, in parallel.

    Curved cells stay curved, and cells keep their `original_cell_index`.

    Args:
        msh: The DOLFINx mesh.
        *tags: Any `MeshTags` of that mesh, of any dimension. None stays None.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        smooth: Whether to take the smooth surface through the vertices, and smooth rims.
        crease_angle: With `smooth`, an edge or a corner that bends by more degrees stays sharp.
        noise: With `smooth`, the distance by which the vertices may be wrong, and so may move.

    Returns:
        The mesh; or, if tags are given, a tuple of the mesh and the converted tags.
    """
    if not hasattr(msh, "basix_cell"):
        raise TypeError(f"from_dolfinx takes a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    ring = _ring(msh)
    _check_tags(msh, tags)

    comm = _lasting_comm(msh.comm)
    node_order = _InputOrder(comm, msh.geometry.index_map(), msh.geometry.input_global_indices)
    cell_order = _InputOrder(comm, msh.topology.index_map(2), _original_cell_indices(msh))
    raw = _raw_mesh(msh, ring, node_order, cell_order)

    smoothing = Smoothing(smooth, crease_angle, noise)
    gdim = msh.geometry.dim
    options = MeshOptions(chart, level_set, keep_slits=True, gdim=gdim, smoothing=smoothing)
    result, faces, repairs = mesh_from_raw(comm, raw, options)
    result.name = msh.name
    cell_indices = surviving_cells(comm, faces, cell_order.indices)

    # DOLFINx's cells may run in either direction, and curved cells have nodes that are no vertices.
    repairs = [phrase for phrase in repairs if "clockwise" not in phrase and "unused" not in phrase]
    if repairs:
        warn(comm, f"repaired the DOLFINx mesh: {'; '.join(repairs)}.")
    if chart is not None:
        warn_of_open_seam(result)

    if not tags:
        return result
    converted = [
        None if tag is None else _converted_tags(msh, tag, result, node_order.indices, cell_indices)
        for tag in tags
    ]
    return result, *converted


def _ring(msh: "dolfinx.mesh.Mesh") -> list[int]:
    """The vertices of the mesh's reference cell, in order around that cell."""
    cell_types = [cell_type.name for cell_type in msh.topology.entity_types[-1]]
    if len(cell_types) > 1 or cell_types[0] not in _RINGS:
        listed = " and ".join(cell_types)
        raise MeshError(
            f"the DOLFINx mesh must have triangles or quadrilaterals, not {listed} cells; for the "
            "boundary of a volume, use dolfinx.mesh.create_submesh."
        )
    return _RINGS[cell_types[0]]


def _check_tags(msh: "dolfinx.mesh.Mesh", tags: tuple[object, ...]) -> None:
    with collective(msh.comm):
        for tag in tags:
            if tag is not None and getattr(tag, "topology", None) is not msh.topology._cpp_object:
                raise MeshError("the tags must be MeshTags of the DOLFINx mesh that is given.")
    check_same(msh.comm, tags=[presence(tag) for tag in tags])


def _lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks. DOLFINx frees `comm` with its own mesh."""
    if MPI.Comm.Compare(comm, MPI.COMM_WORLD) == MPI.CONGRUENT:
        return MPI.COMM_WORLD
    if comm.size == 1:
        return MPI.COMM_SELF
    return comm.Dup()


def _original_cell_indices(msh: "dolfinx.mesh.Mesh") -> Array:
    try:
        return msh.topology.original_cell_index
    except RuntimeError:  # A submesh has no original indices.
        return np.zeros(0, np.int64)


class _InputOrder:
    """Sorts DOLFINx's nodes or cells, across the ranks, by their indices in DOLFINx's input.

    If any of those indices is unknown, DOLFINx's own global order is kept.

    Attributes:
        indices: The global index after sorting of each local node or cell, ghosts included.
    """

    def __init__(
        self, comm: MPI.Comm, index_map: "dolfinx.common.IndexMap", input_indices: Array
    ) -> None:
        self._num_owned = index_map.size_local
        keys = input_indices[: self._num_owned]
        is_known = len(keys) == self._num_owned and (keys >= 0).all()
        if not reduce(comm, is_known, MPI.LAND):
            keys = np.arange(*index_map.local_range)
        keys = np.asarray(keys, np.int64)

        self._exchange = Exchange(comm, sorting_ranks(comm, keys))
        self._order = np.argsort(self._exchange.send(keys), kind="stable")

        first = rank_offsets(comm, len(self._order))[comm.rank]
        owned = self._exchange.reply(first + np.argsort(self._order))
        ghosts = fetch(comm, owned, index_map.ghosts)
        self.indices = np.concatenate([owned, ghosts])

    def sort(self, rows: Array) -> Array:
        """Sort an array that has a row for each local node or cell. Return this rank's share."""
        return self._exchange.send(rows[: self._num_owned])[self._order]


def _raw_mesh(
    msh: "dolfinx.mesh.Mesh", ring: list[int], node_order: _InputOrder, cell_order: _InputOrder
) -> RawMesh:
    """This rank's share of the points and the cells, in the order of DOLFINx's input."""
    geometry = msh.geometry
    corners = cell_order.sort(node_order.indices[geometry.dofmaps[0][:, ring]])
    points = node_order.sort(geometry.x[:, : geometry.dim].astype(float))
    offsets = len(ring) * np.arange(len(corners) + 1)
    raw = RawMesh.polygons(points, offsets, corners.ravel())
    return dataclasses.replace(raw, curves=_curves(msh, ring, cell_order))


def _curves(msh: "dolfinx.mesh.Mesh", ring: list[int], cell_order: _InputOrder) -> Curves | None:
    """The shapes of the sorted cells, or None if the coordinate element is of degree 1.

    The element's nodes need not be evenly spaced, so its map is evaluated at those of a `Lattice`.
    """
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    if element.degree == 1:
        return None
    geometry = msh.geometry
    their_nodes = geometry.x[geometry.dofmaps[0], : geometry.dim].astype(float)
    lattice = Lattice(len(ring), element.degree)
    weights = element.tabulate(0, lattice.nodes.astype(element.dtype))[0, ..., 0]
    nodes = weights @ (their_nodes - their_nodes[:, :1])  # (cells, nodes, dim)

    on_sides = slice(len(ring), len(ring) * element.degree)
    chords = lattice.weights(lattice.nodes[on_sides]) @ nodes[:, : len(ring)]
    side_shape = element.degree - 1, geometry.dim
    bends = (nodes[:, on_sides] - chords).reshape(len(nodes), len(ring), *side_shape)
    noise = 16 * np.finfo(geometry.x.dtype).eps * np.abs(their_nodes).max(axis=(1, 2))
    bends[np.abs(bends).max(axis=(2, 3)) <= noise[:, None]] = 0

    bubbles = lattice.bubbles(nodes, bends)
    return Curves(cell_order.sort(bends).reshape(-1, *side_shape), cell_order.sort(bubbles))


def _converted_tags(
    msh: "dolfinx.mesh.Mesh",
    tags: "dolfinx.mesh.MeshTags",
    result: Mesh,
    node_indices: Array,
    cell_indices: Array,
) -> MeshTags:
    """Put DOLFINx's tags on the entities of the converted mesh `result`. Collective.

    Entities are matched by keys. The key of a cell is its index in the input, and the key of an
    edge or a vertex is the indices of its points. `node_indices` and `cell_indices` give those
    indices for DOLFINx's local nodes and cells.
    """
    from dolfinx.mesh import entities_to_geometry

    dim = tags.dim
    if dim == 2:
        tagged_keys = cell_indices[tags.indices, None]
        result_keys = result.topology.original_cell_index[:, None]
    else:
        msh.topology.create_connectivity(dim, 2)
        msh.topology.create_connectivity(2, dim)
        ends = entities_to_geometry(msh, dim, tags.indices)[:, : dim + 1]
        tagged_keys = node_indices[ends].reshape(-1, dim + 1)
        vertices = result.topology.connectivity(dim, 0).array
        result_keys = result.geometry.input_global_indices[vertices].reshape(-1, dim + 1)

    # Equal keys on any ranks become one item of an index map, which carries the values across.
    keys = np.sort(np.concatenate([tagged_keys, result_keys]), axis=1)
    index_map, items = number_keys(result.comm, keys)
    tagged_items = items[: len(tagged_keys)]
    result_items = items[len(tagged_keys) :]

    # The ranks' values are combined by their maximum. So where a rank has no value, it supplies a
    # lower bound on all values.
    least = min(result.comm.allgather(tags.values.min(initial=0)))
    values = np.full(len(index_map), least, tags.values.dtype)
    values[tagged_items] = tags.values
    entities = np.flatnonzero(marked_anywhere(index_map, tagged_items)[result_items])
    values = combine(index_map, values, np.maximum)[result_items[entities]]

    converted = meshtags(result, dim, entities, values)
    converted.name = tags.name
    return converted
