"""The mesh of a case."""

import numpy as np
import ufl
from support import mesh_from_root
from surface_meshes import sphere_triangles

from vem_petsc import fem, mesh, surface


def origin_of(case):
    """The lower left corner of the square around the domain, or the centre of the sphere."""
    if case.cells == "disk" and case.surface == "plane":  # No chart moves a plane disk.
        return -case.size * np.array([0.5, 0.5, 0.0])
    return case.size * case.distance * np.array([0.6, -0.8, 0.0])


def create_mesh(case, comm):
    """A mesh that can move is made twice as large, and then shrinks to the case's surface."""
    msh = _still_mesh(case, comm)
    x = ufl.SpatialCoordinate(msh)
    if case.geometry == "constant":
        scale = fem.Constant(msh, 2.0)
        msh = mesh.deform(msh, scale * x)
        scale.value = 1.0
    if case.geometry == "function":
        position = fem.Function(fem.functionspace(msh, ("VEM", min(case.order, 3), x.ufl_shape)))
        position.interpolate(2 * x)
        msh = mesh.deform(msh, position)
        position.x.array[:] /= 2
    return msh


def _still_mesh(case, comm):
    if case.geometry == "smoothed":
        cells, points = sphere_triangles(60)
        return mesh_from_root(comm, cells, case.size * points, smooth=True, crease_angle=60)
    if case.surface == "sphere":
        return mesh.create_sphere(comm, 2 * case.count, radius=case.size)

    chart = _chart(case)
    if case.cells == "disk":
        return mesh.create_voronoi(comm, mesh.Disk(case.size / 2), case.count**2, chart=chart)

    unit_square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    corners = unit_square * [case.size, case.size / case.stretch] + origin_of(case)[:2]
    if case.cells == "polygons":
        return mesh.create_voronoi(comm, mesh.Polygon(corners), case.count**2, chart=chart)
    kind = mesh.CellType.triangle if case.cells == "triangles" else mesh.CellType.quadrilateral
    return mesh.create_rectangle(comm, corners[[0, 2]], (case.count, case.count), kind, chart=chart)


def _chart(case):
    length = case.size
    x0, y0, _ = origin_of(case)
    # A disk is meshed about the origin, and its chart moves it.
    shift = (x0 + length / 2, y0 + length / 2) if case.cells == "disk" else (0.0, 0.0)

    def position(s):
        x = s[0] + shift[0]
        y = s[1] + shift[1]
        if case.surface == "tilted":
            return x, y0 + 0.6 * (y - y0), 0.8 * (y - y0)
        return x, y, length * ufl.sin((x - x0 + y - y0) / length) / 2

    def metric(s):
        shear = ufl.sin((s[0] - x0) / length) / 2
        return [[2, shear], [shear, 1]]

    if case.geometry == "metric":
        return surface.Chart(metric=metric)
    return None if case.surface == "plane" else surface.Chart(position)
