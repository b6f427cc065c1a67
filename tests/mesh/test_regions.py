"""The regions that the meshers fill, and the faults that they refuse."""

import numpy as np
import pytest
import shapely
from meshing import SQUARE

from vem_petsc import MeshError, mesh
from vem_petsc.meshing.regions import region_from_shapely
from vem_petsc.meshing.voronoi.create import voronoi_cells


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mesh.Disk(0), "radius"),
        (lambda: mesh.Disk(np.nan), "radius"),
        (lambda: mesh.Disk("1"), "radius"),
        (lambda: mesh.Sector(1, -1), "radius"),
        (lambda: mesh.Sector(0), "angle"),
        (lambda: mesh.Sector(90), "radians"),
        (lambda: mesh.Polygon([[0, 0], [1, 0], [0, 0]]), "three different corners"),
        (lambda: mesh.Polygon([[0, 0], [1, 0], [2, 0]]), "not valid"),
        (lambda: mesh.Polygon([[0, 0], [1, 0], [1]]), "pairs of numbers"),
        (lambda: mesh.Polygon(np.eye(3)), r"shape \(n, 2\)"),
        (lambda: mesh.Polygon([[0, 0], [1, 0], [1, np.inf]]), "corner 2 .* not finite"),
        (lambda: mesh.Polygon(SQUARE[[0, 1, 3, 2]]), r"self-intersection near \(0.5, 0.5\)"),
        (lambda: mesh.Polygon(SQUARE, [SQUARE + 2]), "hole lies outside"),
        (lambda: mesh.Polygon(SQUARE, [SQUARE + 0.5]), "self-intersection"),
        (lambda: mesh.Polygon(SQUARE, SQUARE / 2), "hole 0"),
        (lambda: region_from_shapely(shapely.Polygon()), "empty"),
        (lambda: region_from_shapely(shapely.Point(0, 0)), "not Point"),
    ],
)
def test_faulty_regions_are_refused(make, message):
    with pytest.raises(MeshError, match=message):
        make()


@pytest.mark.parametrize(
    "corners",
    [SQUARE[::-1], SQUARE[[0, 1, 1, 2, 3, 0]], [*SQUARE, (-1e-17, 2e-16)]],
    ids=["clockwise", "repeated", "closed up to rounding"],
)
def test_ways_to_list_corners(corners):
    polygons = voronoi_cells(mesh.Polygon(corners), 1, 0).polygons
    assert polygons.sizes.tolist() == [4]
    assert polygons.areas() == pytest.approx([1])


def test_corners_on_a_straight_side_are_kept():
    corners = [[0, 0], [0.3, 0], [1, 0], [0, 1]]
    assert [0.3, 0] in voronoi_cells(mesh.Polygon(corners), 9, 0).polygons.corners.tolist()
