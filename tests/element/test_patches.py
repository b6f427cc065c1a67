"""A polygon is cut into four-sided patches, which carry its quadrature."""

import numpy as np
import pytest
import shapely
from meshing import SHAPES, coast, curved_cells, points_of, with_arcs

from vem_petsc.element.cell.interval import BULGE_NODES, gauss
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons


def straight(corners):
    return Polygons.straight([0, len(corners)], np.array(corners, float))


def integrand(points):
    """A polynomial, and its antiderivative along the first axis."""
    x, y = np.moveaxis(points, -1, 0)
    return 1 + 3 * x**2 * y + y**2, x + x**3 * y + x * y**2


def check_rule(polygon):
    """Check that the patches' Gauss rule is positive, obeys Green's formula, and lies inside."""
    patches, offsets = cut_into_patches(polygon)
    assert offsets[1] > 0

    # A patch is swept by straight lines from its bottom side to its top side, which runs backwards.
    t, weights = gauss(28)
    bottom_sides = 4 * np.arange(len(patches))
    bottom, bottom_tangents = patches.trace(bottom_sides, t)
    top, top_tangents = patches.trace(bottom_sides + 2, 1 - t)
    v = t[:, None, None, None]
    points = (1 - v) * bottom + v * top
    along = (1 - v) * bottom_tangents - v * top_tangents
    across = top - bottom
    jacobians = along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0]
    assert jacobians.min() > 0

    local = polygon.centered()
    sides = np.arange(len(polygon.corners))
    rim, tangents = local.trace(sides, t)
    _, antiderivative = integrand(rim)
    values, _ = integrand(points)
    over_sides = ((antiderivative * tangents[..., 1]) @ weights).sum()
    over_patches = weights @ ((values * jacobians) @ weights).sum(axis=1)
    assert over_patches == pytest.approx(over_sides, rel=1e-11)

    outline, _ = local.trace(sides, np.linspace(0, 1, 200)[:-1])
    region = shapely.Polygon(outline.reshape(-1, 2))
    shapely.prepare(region)
    some_points = shapely.points(points[::9, :, ::9].reshape(-1, 2))
    assert shapely.dwithin(region, some_points, 1e-4).all()


@pytest.mark.parametrize("name", ["square", "L", "comb", "spiral", "needle", "tiny edges"])
def test_straight_polygons(name):
    ring = shapely.orient_polygons(SHAPES[name]).exterior
    check_rule(straight(shapely.get_coordinates(ring)[:-1]))


@pytest.mark.parametrize("name", curved_cells())
def test_curved_polygons(name):
    polygon, area, _ = curved_cells()[name]
    check_rule(polygon)
    assert cut_into_patches(polygon)[0].areas().sum() == pytest.approx(area, rel=1e-12)


def wavy_star(seed):
    """A star whose sides bulge in, out or both ways, as far as it stays simple."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 12)
    turns = (np.arange(size) + 0.4 * rng.random(size)) / size
    z = rng.uniform(0.1, 1, size) * np.exp(2j * np.pi * turns)

    t = BULGE_NODES
    even, odd = rng.normal(size=(2, size, 1))
    normals = 1j * (np.roll(z, -1) - z)[:, None]
    waves = normals * t * (1 - t) * (even + 2 * odd * (2 * t - 1))
    while True:
        star = straight(points_of(z)).bend(np.arange(size), points_of(waves))
        rim, _ = star.trace(np.arange(size), np.sin(np.linspace(0, 1.57, 400)) ** 2)
        ring = shapely.LinearRing(rim.reshape(-1, 2))
        if ring.is_simple and ring.is_ccw:
            return star
        waves *= 0.8


@pytest.mark.parametrize("seed", range(14))
def test_random_curved_polygons(seed):
    check_rule(wavy_star(seed))


def test_a_cusp_between_two_curves():
    """The horn between y = x² and y = 2x²."""
    sag = -1j * BULGE_NODES * (1 - BULGE_NODES)
    horn = straight([[0, 0], [1, 1], [1, 2]]).bend(np.array([0, 2]), points_of([sag, 2 * sag]))
    check_rule(horn)
    assert cut_into_patches(horn)[0].areas().sum() == pytest.approx(1 / 3, rel=1e-12)


def test_a_long_coast_with_one_arc():
    z = coast(300) @ [1, 1j]
    check_rule(with_arcs([*z[:150], -3, -3j, 3], [150, 151]))


def test_faulty_polygons_get_no_patches_and_spoil_no_others():
    crossed = with_arcs([1, 0.6 + 0.6j, 1j], [2])  # The arc passes beyond the opposite corner.
    bow = straight([[0, 0], [2, 2], [2, 0], [0, 1]])
    flat = straight([[0, 0], [1, 1], [2, 2]])
    good = curved_cells()["horseshoe"][0]
    patches, offsets = cut_into_patches(Polygons.concatenate([crossed, good, bow, flat, good]))
    assert (np.diff(offsets) > 0).tolist() == [False, True, False, False, True]
    assert patches.areas().sum() == pytest.approx(4.5 * np.pi)  # The area of two horseshoes.
