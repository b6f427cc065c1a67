"""Meshes of spheres and tori about the origin, as atlases of Voronoi polygons."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.meshing.atlas import create_atlas
from vem_petsc.meshing.regions import Disk, Polygon, checked_count
from vem_petsc.meshing.voronoi.sizing import Size
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart, stereographic


def create_sphere(
    comm: MPI.Comm,
    num_cells: int | Sequence[int],
    *,
    radius: float = 1.0,
    seed: int = 0,
    size: Size = None,
) -> Mesh:
    """Mesh the sphere with Voronoi polygons in two stereographic charts.

    Args:
        comm: The communicator.
        num_cells: The number of cells of each hemisphere, or a pair (north, south).
        radius: The radius.
        seed: Chooses the polygons.
        size: As for `create_voronoi`, within each chart.
    """
    with collective(comm):
        counts = [checked_count(n, "the number of cells") for n in np.ravel(num_cells).tolist()]
        if len(counts) not in (1, 2):
            raise MeshError(
                f"num_cells must be a number or a pair (north, south), not {num_cells}."
            )
        north = stereographic("north", radius)
        south = stereographic("south", radius)
    check_same(comm, radius=radius)

    hemispheres = [(north, Disk(), counts[0]), (south, Disk(), counts[-1])]
    return create_atlas(comm, hemispheres, seed=seed, size=size)


def create_cubed_sphere(
    comm: MPI.Comm, cells_per_face: int, *, radius: float = 1.0, seed: int = 0, size: Size = None
) -> Mesh:
    """Mesh the sphere in six equiangular charts, about +x, +y, +z, -x, -y and -z.

    Args:
        comm: The communicator.
        cells_per_face: The number of Voronoi polygons in each chart.
        radius: The radius.
        seed: Chooses the polygons.
        size: As for `create_voronoi`, within each chart.
    """
    check_same(comm, radius=radius)
    if not 0 < radius < math.inf:
        raise MeshError(f"the radius must be positive and finite, not {radius}.")

    def face_chart(axis: int, sign: int) -> Chart:
        def position(s: Expr) -> Expr:
            on_x_face = [sign, ufl.tan(s[0]), ufl.tan(s[1])]
            on_cube = ufl.as_vector(on_x_face[-axis:] + on_x_face[:-axis])
            return float(radius) * on_cube / ufl.sqrt(ufl.dot(on_cube, on_cube))

        return Chart(position)

    square = Polygon(math.pi / 4 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
    charts = [face_chart(axis, sign) for sign in (1, -1) for axis in range(3)]
    faces = [(chart, square, cells_per_face) for chart in charts]
    return create_atlas(comm, faces, seed=seed, size=size)


def create_torus(
    comm: MPI.Comm,
    major_radius: float,
    minor_radius: float,
    num_cells: int,
    *,
    seed: int = 0,
    size: Size = None,
) -> Mesh:
    """Mesh the torus about the z axis in one chart, whose opposite sides are glued.

    The chart coordinates are the lengths round the axis and round the tube, in minor radii.

    Args:
        comm: The communicator.
        major_radius: The distance from the axis to the middle of the tube.
        minor_radius: The radius of the tube.
        num_cells: How many Voronoi polygons to make.
        seed: Chooses the polygons.
        size: As for `create_voronoi`, within each chart.
    """
    check_same(comm, major_radius=major_radius, minor_radius=minor_radius)
    if not 0 < minor_radius < major_radius < math.inf:
        raise MeshError(
            "a torus needs 0 < minor_radius < major_radius, not "
            f"minor_radius = {minor_radius} and major_radius = {major_radius}."
        )
    r = float(minor_radius)
    ratio = float(major_radius / minor_radius)

    def position(s: Expr) -> tuple[Expr, Expr, Expr]:
        distance = r * (ratio + ufl.cos(s[1]))
        angle = s[0] / ratio
        return distance * ufl.cos(angle), distance * ufl.sin(angle), r * ufl.sin(s[1])

    rectangle = Polygon(2 * math.pi * np.array([(0, 0), (ratio, 0), (ratio, 1), (0, 1)]))
    return create_atlas(comm, [(Chart(position), rectangle, num_cells)], seed=seed, size=size)
