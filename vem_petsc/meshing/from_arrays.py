"""A mesh from a user's arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.element.cell.interval import BULGE_NODES, lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh import arguments
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.mesh.topology import ROW_BY_ROW
from vem_petsc.meshing.faces.polyhedral import surface_cells
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.repair.checks import check_lists, check_points
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.meshing.repair.repair import Repair
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.exchange import fetch, rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.metric import Metric
from vem_petsc.utilities.arrays import Array

CoordinateElement: TypeAlias = ufl.Mesh | ufl.AbstractFiniteElement
LevelSet = Callable[[Any], Any]
_FLAT = 1e-6  # A mesh this thin for its width is plane: single precision leaves as much.


@dataclass(frozen=True)
class Outline:
    """One rank's share of a mesh as it is given.

    Attributes:
        offsets: Cell c has the corners offsets[c] to offsets[c + 1].
        vertices: (corners,), global indices of points.
        points: (n, 2 or 3).
        bends: For curved cells, (corners, order - 1, 3); see `Faces`.
        centers: For curved cells, (cells, 3); see `surface_cells`.
        num_inner_nodes: How many of the points serve curved cells, and are no corners.
    """

    offsets: Array
    vertices: Array
    points: Array
    bends: Array | None = None
    centers: Array | None = None
    num_inner_nodes: int = 0


def create_mesh(
    comm: MPI.Comm,
    cells: Sequence[Sequence[int]] | Array,
    points: npt.ArrayLike | CoordinateElement | None = None,
    x: npt.ArrayLike | CoordinateElement | None = None,
    partitioner: object = None,
    max_facet_to_cell_links: object = None,
    *,
    e: CoordinateElement | None = None,
    chart: Chart | None = None,
    level_set: LevelSet | None = None,
    keep_slits: bool | None = None,
    tolerance: float | None = None,
) -> Mesh:
    """Make a mesh of polygons. Each rank gives any share of the cells and of the points.

    Clockwise cells, duplicate points, hanging nodes and the like are repaired, with one warning.

    Args:
        comm: The communicator.
        cells: For each cell, the global indices of its points, in order around it. Rows may
            be padded at their end by a mask, -1, NaN or their last vertex.
        points: (n, 2) or (n, 3). Their global indices count through the ranks in order. Points
            with one coordinate in common make a plane mesh, and others in space a surface.
        x: The points, in DOLFINx's call `create_mesh(comm, cells, e, x)`.
        partitioner: Without effect.
        max_facet_to_cell_links: Without effect.
        e: The coordinate element in DOLFINx's call, of triangles or quadrilaterals of degree 1.
            The cells then list their corners in DOLFINx's order.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate. By default they do
            so in DOLFINx's call alone.
        tolerance: The distance within which boundaries are joined. By default it allows for
            points that were once rounded to single precision.
    """
    with collective(comm):
        element, points = _element_and_points(points, x, e)
        if element is not None:
            cells = _corners_in_turn(cells, element)
        outline = Outline(*arguments.rings(cells), arguments.coordinates(points))
    if keep_slits is None:
        keep_slits = element is not None  # DOLFINx never joins two vertices.
    msh, _, repairs = mesh_from_outline(
        comm, outline, chart, level_set, keep_slits, None, tolerance
    )
    is_only_reversed = len(repairs) == 1 and "clockwise" in repairs[0]
    if element is not None and is_only_reversed:
        return msh  # DOLFINx's cells may run in either direction.
    if repairs:
        warn(comm, f"repaired the mesh: {'; '.join(repairs)}.")
    return msh


def _element_and_points(
    *arguments: npt.ArrayLike | CoordinateElement | None,
) -> tuple[CoordinateElement | None, npt.ArrayLike | None]:
    """Tell the coordinate element from the points. DOLFINx has had them in either order."""
    given = [argument for argument in arguments if argument is not None]
    elements = [argument for argument in given if isinstance(argument, CoordinateElement)]
    arrays = [argument for argument in given if not isinstance(argument, CoordinateElement)]
    if len(arrays) > 1 or len(elements) > 1:
        raise TypeError(
            "create_mesh takes a communicator, the cells and the points; give the rest by keyword."
        )
    return next(iter(elements), None), next(iter(arrays), None)


def _corners_in_turn(cells: Sequence[Sequence[int]] | Array, element: CoordinateElement) -> Array:
    """The corners of DOLFINx's cells, in order around each."""
    if isinstance(element, ufl.Mesh):
        element = element.ufl_coordinate_element()
    size = {"triangle": 3, "quadrilateral": 4}.get(element.cell.cellname)
    if size is None or element.embedded_subdegree > 1:
        raise MeshError(
            "create_mesh takes triangles or quadrilaterals of degree 1; for curved ones, make the "
            "mesh in DOLFINx and give it to mesh.from_dolfinx."
        )
    table = np.reshape(cells, (-1, size))
    return table[:, ROW_BY_ROW] if size == 4 else table


def mesh_from_outline(
    comm: MPI.Comm,
    outline: Outline,
    chart: Chart | None = None,
    level_set: LevelSet | None = None,
    keep_slits: bool = False,
    gdim: int | None = None,
    tolerance: float | None = None,
) -> tuple[Mesh, Faces, list[str]]:
    """Check, repair and distribute a mesh. It warns of open seams, but not of its repairs.

    Returns:
        The mesh, this rank's share of the input as repaired, and a phrase for each repair. That
        share ends with the faces that were dropped as copies or for having no height.
    """
    offsets = outline.offsets
    vertices = outline.vertices
    points = outline.points
    first_cell = rank_offsets(comm, len(offsets) - 1)[comm.rank]
    point_offsets = rank_offsets(comm, len(points))
    metric = shared_metric(comm, chart)
    with collective(comm):
        if chart is not None and level_set is not None:
            raise MeshError("give a chart or a level set, not both.")
        keep_slits = bool(keep_slits)
        tolerance = arguments.checked_tolerance(tolerance, keep_slits)
        check_points(points, point_offsets[comm.rank])
        check_lists(offsets, vertices, point_offsets[-1], first_cell)
    options = {"level_set": arguments.presence(level_set), "gdim": gdim}
    arguments.check_same(comm, **options, keep_slits=keep_slits, tolerance=tolerance)

    is_surface = level_set is not None or (gdim == 3 and chart is None)
    own_order = 0 if outline.bends is None else outline.bends.shape[1]
    dim, order = reduce(comm, [3 if is_surface else points.shape[1], own_order], MPI.MAX)
    points = np.pad(points, ((0, 0), (0, dim - points.shape[1])))
    corners = fetch(comm, points, vertices) if comm.size > 1 else points.take(vertices, axis=0)
    bends = np.zeros((len(vertices), order, dim)) if outline.bends is None else outline.bends
    notes: list[str] = []
    if dim == 3 and not is_surface:
        axes, notes = _spanned_axes(comm, corners, bends)
        if len(axes) == 3 and (chart is not None or gdim == 2):
            raise MeshError(
                f"{'gdim=2' if chart is None else 'a chart'} needs a plane mesh, but the points "
                "vary in x, y and z; leave it out to get a surface."
            )
        points, corners, bends = (x.take(axes, axis=-1) for x in (points, corners, bends))

    indices = first_cell + np.arange(len(offsets) - 1)
    faces = Faces(offsets, vertices, corners, bends, np.arange(len(vertices)), indices, indices)
    num_points = int(point_offsets[-1] - reduce(comm, outline.num_inner_nodes))
    repair = Repair(comm, faces, points, num_points, keep_slits, tolerance)
    faces = repair.faces
    dropped = repair.dropped
    repairs = repair.phrases
    warning = repair.warning
    faces = dataclasses.replace(faces)  # This and the next line free the caches.
    del repair
    if faces.dim == 2:
        msh = build_mesh(comm, [metric], _plane_cells(faces))
    else:
        msh = build_mesh(
            comm, *_cells_in_space(comm, faces, outline.centers, first_cell, level_set)
        )
    if warning:
        warn(comm, warning)
    elif chart is not None and not keep_slits:
        warn_of_open_seam(msh)
    return msh, faces.followed_by(dropped) if len(dropped) else faces, notes + repairs


def _cells_in_space(
    comm: MPI.Comm, faces: Faces, centers: Array | None, first: int, level_set: LevelSet | None
) -> tuple[list[Metric], Cells]:
    curves = {}
    order = faces.bends.shape[1] + 1
    if order > 2:
        raise MeshError(f"a surface may have cells of order 1 or 2, not {order}.")
    if order == 2:
        curves["midpoints"] = (faces.corners + faces.ahead(faces.corners)) / 2 + faces.bends[:, 0]
        if centers is not None:
            curves["centers"] = centers[faces.indices - first]
    parts = faces.offsets, faces.vertices, faces.corners, faces.indices
    return surface_cells(comm, *parts, **curves, level_set=level_set)


def _spanned_axes(comm: MPI.Comm, corners: Array, bends: Array) -> tuple[list[int], list[str]]:
    """The two axes of a plane mesh, or all three, and a phrase unless the plane is z = 0."""
    bounds = [
        [x.max(initial=-np.inf), -x.min(initial=np.inf), np.abs(b).max(initial=0)]
        for x, b in zip(corners.T, bends.T, strict=True)
    ]
    highs, negated_lows, heights = reduce(comm, bounds, MPI.MAX).T
    extents = np.maximum(highs + negated_lows, heights)
    normal = 2 - int(np.argmin(extents[::-1]))
    blur = _FLAT * np.median(extents)
    if extents[normal] > blur:
        return [0, 1, 2], []
    axes = [axis for axis in range(3) if axis != normal]
    if normal == 2 and not highs[2] > blur and not negated_lows[2] > blur:
        return axes, []
    first, second, third = ("xyz"[axis] for axis in (*axes, normal))
    return axes, [f"took {first} and {second} in the plane {third} = {highs[normal] + 0.0:.9g}"]


def _plane_cells(faces: Faces) -> Cells:
    polygons = Polygons.straight(faces.offsets, faces.corners)
    if faces.bends.size:
        curved = np.flatnonzero(faces.bends.any(axis=(1, 2)))
        weights = lagrange(np.linspace(0, 1, faces.bends.shape[1] + 2), BULGE_NODES)[:, 1:-1]
        polygons = polygons.bend(curved, weights @ faces.bends[curved])
    cells = Cells.plain(polygons, faces.vertices)
    cells.indices[:] = faces.indices
    return cells


def create_cell_partitioner(*arguments: object, **options: object) -> None:
    """Return None. Scripts pass the result as `partitioner`, which has no effect here."""
