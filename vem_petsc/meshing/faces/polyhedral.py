"""Make cells of polygons in space, each with a chart of its own.

The chart of a flat face is its plane. For a curved face, and for most non-planar quadrilaterals,
the chart adds a polynomial displacement to the plane; see `curved`. For any other non-planar face
it adds a `Warp`. The charts themselves are in `surface.faces`.
"""

import dataclasses

import numpy as np

from vem_petsc.element.cell.interval import lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces import curved
from vem_petsc.meshing.faces.curved import FaceShapes
from vem_petsc.meshing.faces.lifting import LevelSetFunction, lift_faces
from vem_petsc.meshing.faces.orientation import FaceEdges
from vem_petsc.meshing.faces.planes import NO_AREA, Planes, face_sums
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface import faces as charts
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.utilities.arrays import Array

_ROUNDING = 16 * np.finfo(float).eps  # The relative error of coordinates.


def surface_cells(
    comm: MPI.Comm, faces: Faces, shapes: FaceShapes, level_set: LevelSetFunction | None = None
) -> tuple[list[Metric], Cells]:
    """The arguments of `build_mesh` for faces in space. Any rank may give any share of them.

    The cells keep the order of the faces and of their corners.

    Args:
        comm: The communicator.
        faces: The faces, whose corners may run in either direction.
        shapes: The curved shapes of the faces. They must have the same degree on all ranks.
        level_set: A UFL function of the point, onto whose zeros the faces are lifted.
    """
    cells = unplaced_cells(faces)
    edges = FaceEdges(comm, cells)
    shapes = dataclasses.replace(shapes, bends=without_rounding(faces, shapes.bends))

    if level_set is None:
        planes = Planes.fit(comm, cells, faces.corners, NO_AREA)
        metric, cells = _through_nodes(comm, cells, planes, shapes)
    else:
        at_middle = lagrange(np.linspace(0, 1, shapes.degree + 1), np.array([0.5]))[0, 1:-1]
        sags = at_middle @ shapes.bends
        metric, cells, planes = lift_faces(comm, cells, edges, faces.corners, sags, level_set)

    signs = edges.orient(cells.signs, planes.centers, planes.areas)
    return [metric], dataclasses.replace(cells, signs=signs)


def unplaced_cells(faces: Faces) -> Cells:
    """Cells that have the vertices of some faces, but as yet no coordinates in a chart."""
    rings = Polygons.straight(faces.offsets, np.zeros((len(faces.vertices), 2)))
    cells = Cells.plain(rings, faces.vertices)
    return dataclasses.replace(cells, indices=np.asarray(faces.indices, np.int64))


def without_rounding(faces: Faces, bends: Array) -> Array:
    """The bends, with 0 for each side that bends by no more than the rounding errors."""
    if bends.size == 0:
        return bends
    noise = _ROUNDING * (np.abs(faces.corners) + np.abs(faces.ahead(faces.corners))).max(axis=1)
    is_curved = np.abs(bends).max(axis=(1, 2)) > noise
    return np.where(is_curved[:, None, None], bends, 0.0)


def _through_nodes(
    comm: MPI.Comm, cells: Cells, planes: Planes, shapes: FaceShapes
) -> tuple[Metric, Cells]:
    """Make each face's chart pass through its nodes. Terms that no face needs are left out."""
    sizes = planes.polygons.sizes
    with collective(comm):
        is_mapped = _is_mapped(cells, planes, shapes)
    has_mapped_quadrilateral = bool(reduce(comm, (is_mapped & (sizes == 4)).any(), MPI.LOR))

    position = charts.IN_PLANE
    tables = [planes.parameters]
    heights = planes.local[:, 2]
    if shapes.degree > 1 or has_mapped_quadrilateral:
        polynomial = Polynomial(charts.FRAME_WIDTH, shapes.degree, 3, has_mapped_quadrilateral)
        table, heights = curved.displacements(planes, shapes, is_mapped, has_mapped_quadrilateral)
        position = position + polynomial.components
        tables.append(table)

    is_warped = _is_nonplanar(planes, heights)
    most_corners = int(reduce(comm, sizes[is_warped].max(initial=0), MPI.MAX))
    if most_corners:
        first = sum(table.shape[1] for table in tables)
        position = position + charts.Warp(first).displacement
        tables.append(_warp_parameters(planes, heights, is_warped, most_corners))

    polygons = curved.chart_polygons(planes, shapes.bends, shapes.is_graph)
    cells = dataclasses.replace(cells, polygons=polygons, parameters=np.hstack(tables))
    return charts.polyhedral_metric(position), cells


def _rounding_errors(planes: Planes) -> Array:
    """The rounding error of the coordinates of each face."""
    return _ROUNDING * (np.abs(planes.origins).max(axis=1) + planes.sizes)


def _is_nonplanar(planes: Planes, heights: Array) -> Array:
    """Whether the heights (corners,) of each face's corners exceed the rounding errors."""
    sizes = planes.polygons.sizes
    total_heights = face_sums(planes.polygons, np.abs(heights))
    return (total_heights > _rounding_errors(planes) * sizes) & (sizes > 3)


def _is_mapped(cells: Cells, planes: Planes, shapes: FaceShapes) -> Array:
    """Whether each face is a curved triangle, or a quadrilateral that is curved or bilinear."""
    polygons = planes.polygons
    has_curved_side = face_sums(polygons, shapes.bends.any(axis=(1, 2))) > 0
    has_bubble = np.abs(shapes.bubbles).max(axis=(1, 2), initial=0) > _rounding_errors(planes)
    is_curved = (has_curved_side | has_bubble) & ~shapes.is_graph

    may_be_mapped = (polygons.sizes <= 4) & curved.is_convex(polygons, min_sine=0)
    unsupported = np.flatnonzero(is_curved & ~may_be_mapped)
    if len(unsupported):
        face = unsupported[0]
        raise MeshError(
            f"cell {cells.indices[face]} near {format_point(planes.origins[face])} is curved, "
            "but no triangle or convex quadrilateral; split it."
        )

    is_bilinear = (polygons.sizes == 4) & curved.is_convex(polygons) & ~shapes.is_graph
    return is_curved | (is_bilinear & _is_nonplanar(planes, planes.local[:, 2]))


def _warp_parameters(planes: Planes, heights: Array, is_chosen: Array, most_corners: int) -> Array:
    """The parameters of `Warp`: the number of corners, and their plane coordinates and heights.

    The number is 0 for a face that is not chosen.
    """
    offsets = planes.polygons.offsets[:, None]
    corners = np.minimum(offsets[:-1] + np.arange(most_corners), offsets[1:] - 1)
    counts = np.where(is_chosen, planes.polygons.sizes, 0)
    local = np.column_stack([planes.local[:, :2], heights])
    return np.column_stack([counts, local[corners].reshape(-1, 3 * most_corners)])
