"""A mesh from a user's arrays."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import MeshError
from vem_petsc.mesh import arguments
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import ROW_BY_ROW
from vem_petsc.meshing.faces.smoothing.smooth import CREASE_ANGLE, Smoothing
from vem_petsc.meshing.from_raw import LevelSetFunction, MeshOptions, mesh_from_raw
from vem_petsc.meshing.raw_mesh import RawMesh
from vem_petsc.parallel.collective import collective, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array

CoordinateElement: TypeAlias = ufl.Mesh | ufl.AbstractFiniteElement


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
    level_set: LevelSetFunction | None = None,
    keep_slits: bool | None = None,
    tolerance: float | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
) -> Mesh:
    """Make a mesh of polygons. Each rank gives any share of the cells and of the points.

    Clockwise cells, duplicate points, hanging nodes and the like are repaired, with one warning.

    Args:
        comm: The communicator.
        cells: For each cell, the global indices of its points, in order around it. Rows may
            be padded at their end by a mask, -1, NaN or their last vertex.
        points: (n, 2) or (n, 3). Their global indices count through the ranks in order. Points in
            space make a surface, unless they all have the same x, y or z, which gives a plane mesh.
        x: The points, in DOLFINx's call `create_mesh(comm, cells, e, x)`.
        partitioner: Without effect.
        max_facet_to_cell_links: Without effect.
        e: The coordinate element in DOLFINx's call, of triangles or quadrilaterals of degree 1.
            The cells then list their corners in DOLFINx's order.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate. The default is true in
            DOLFINx's call, which gives a coordinate element, and false otherwise.
        tolerance: The distance within which boundaries are joined. By default it allows for
            points that were once rounded to single precision.
        smooth: Whether to take the smooth surface through the vertices, and smooth rims.
        crease_angle: With `smooth`, an edge or a corner that bends by more degrees stays sharp.
        noise: With `smooth`, the distance by which the vertices may be wrong, and so may move.
    """
    with collective(comm):
        element, points = _element_and_points(points, x, e)
        if element is not None:
            cells = _from_dolfinx_order(cells, element)
        offsets, vertices = arguments.rings(cells)
        raw = RawMesh.polygons(arguments.coordinates(points), offsets, vertices)

    is_dolfinx_call = element is not None
    if keep_slits is None:
        keep_slits = is_dolfinx_call  # DOLFINx never joins two vertices.
    smoothing = Smoothing(smooth, crease_angle, noise)
    options = MeshOptions(chart, level_set, keep_slits, tolerance, smoothing=smoothing)
    msh, _, repairs = mesh_from_raw(comm, raw, options)

    is_only_reversed = len(repairs) == 1 and "clockwise" in repairs[0]
    if is_dolfinx_call and is_only_reversed:
        return msh  # DOLFINx's cells may run in either direction.
    if repairs:
        warn(comm, f"repaired the mesh: {'; '.join(repairs)}.")
    return msh


def create_cell_partitioner(*arguments: object, **options: object) -> None:
    """Return None. Scripts pass the result as `partitioner`, which has no effect here."""


def _element_and_points(
    *candidates: npt.ArrayLike | CoordinateElement | None,
) -> tuple[CoordinateElement | None, npt.ArrayLike | None]:
    """Tell the coordinate element from the points. Their order depends on DOLFINx's version."""
    elements = []
    arrays = []
    for candidate in candidates:
        if isinstance(candidate, CoordinateElement):
            elements.append(candidate)
        elif candidate is not None:
            arrays.append(candidate)

    if len(arrays) > 1 or len(elements) > 1:
        raise TypeError(
            "create_mesh takes a communicator, the cells and the points; give the rest by keyword."
        )
    element = elements[0] if elements else None
    points = arrays[0] if arrays else None  # A rank that has no points may give None.
    return element, points


def _from_dolfinx_order(
    cells: Sequence[Sequence[int]] | Array, element: CoordinateElement
) -> Array:
    """List the corners of DOLFINx's cells in order around each cell."""
    if isinstance(element, ufl.Mesh):
        element = element.ufl_coordinate_element()
    num_corners = {"triangle": 3, "quadrilateral": 4}.get(element.cell.cellname)
    if num_corners is None or element.embedded_subdegree > 1:
        raise MeshError(
            "create_mesh takes triangles or quadrilaterals of degree 1; for curved ones, make the "
            "mesh in DOLFINx and give it to mesh.from_dolfinx."
        )
    table = np.reshape(cells, (-1, num_corners))
    return table[:, ROW_BY_ROW] if num_corners == 4 else table
