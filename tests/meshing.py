"""Regions for the tests of the meshers, and checks of whole meshes that use shapely alone."""

import numpy as np
import shapely

from vem_petsc import mesh
from vem_petsc.element.cell.interval import arc_bulges
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.meshing.regions import region_from_shapely
from vem_petsc.meshing.scaled_region import boundary_sides

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])


def points_of(z):
    """Complex numbers as points of the plane."""
    return np.stack([np.real(z), np.imag(z)], axis=-1)


def quarter(nodes):
    """A quarter of the unit disk, with so many nodes on its arc."""
    return shapely.Polygon(points_of(np.r_[0, np.exp(0.5j * np.pi * np.linspace(0, 1, nodes))]))


def coast(corners, seed=0):
    """A rough closed line, with detail at every scale."""
    rng = np.random.default_rng(seed)
    modes = np.arange(1, corners // 2)
    amplitudes = np.exp(7j * rng.random(len(modes))) / modes**1.2
    log_radii = 0.1 * corners * np.fft.irfft(np.r_[0, amplitudes], corners)
    return points_of(np.exp(log_radii + 2j * np.pi * np.arange(corners) / corners))


def raster(size, seed):
    """Pixels as in an elevation file: islands and holes, many of which touch at corners."""
    i, j = np.nonzero(np.random.default_rng(seed).random((size, size)) < 0.7)
    return shapely.union_all(shapely.box(i, j, i + 1, j + 1))


def _spiral():
    t = np.linspace(1, 14, 60)
    centre_line = shapely.LineString(points_of(t * np.exp(1j * t)))
    return centre_line.buffer(1, cap_style="flat", quad_segs=1)


SHAPES = {
    "square": shapely.Polygon(SQUARE),
    "L": shapely.Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]),
    "ring": shapely.Polygon(SQUARE, [0.1 + 0.8 * SQUARE]),
    "pinholes": shapely.Polygon(
        SQUARE, [1e-3 * SQUARE + [i / 4, j / 4] for i in (1, 2, 3) for j in (1, 2, 3)]
    ),
    "neck": shapely.union_all(
        [shapely.box(0, 0, 1, 1), shapely.box(1, 0.5, 2, 0.501), shapely.box(2, 0, 3, 1)]
    ),
    "comb": shapely.box(0, 0, 1, 1).difference(
        shapely.union_all([shapely.box(i / 8, 0.1, i / 8 + 0.004, 1) for i in range(1, 8)])
    ),
    "needle": shapely.Polygon([[0, 0], [1, 0], [1, 0.002]]),
    "strip": shapely.Polygon(points_of((SQUARE @ [1e4, 1j]) * np.exp(0.7j))),
    "spiral": _spiral(),
    "tiny edges": quarter(128),
    "micrometres": shapely.Polygon(1e-6 * coast(40)),
    "map": shapely.Polygon(300 * coast(400) + [4e5, 5e6], [20 * coast(30, 1) + [4e5, 5e6]]),
    "raster": raster(7, 3),
}


def random_shape(seed):
    """One of six kinds of awkward shape, at unit, micrometre or map scale."""
    rng = np.random.default_rng(seed)
    box = shapely.box(0, 0, 1, 1)
    turns = (np.arange(20) + 0.4 * rng.random(20)) / 20
    centres = shapely.points(rng.random((12, 2)))
    holes = shapely.buffer(centres, 10 ** rng.uniform(-3, -1, 12), quad_segs=2)
    path = shapely.LineString(1.4 * rng.random((5, 2)) - 0.2)

    star = shapely.Polygon(points_of(rng.uniform(0.05, 1, 20) * np.exp(2j * np.pi * turns)))
    flattened_coast = shapely.Polygon(coast(100, seed) * [1, 10 ** rng.uniform(-3, 0)])
    perforated_box = box - shapely.union_all(holes)
    cracked_box = box - path.buffer(10 ** rng.uniform(-6, -2), quad_segs=1)
    ribbon = path.buffer(10 ** rng.uniform(-3, -1), quad_segs=1)
    shape = [star, flattened_coast, perforated_box, cracked_box, ribbon, raster(6, seed)][seed % 6]

    scale, shift = [(1, 0), (1e-6, 0), (1e3, [4e5, 5e6])][seed // 6 % 3]
    return shapely.transform(shape, lambda points: scale * points + shift)


def with_arcs(corners, arcs):
    """One polygon, some of whose sides are arcs about the origin."""
    points = points_of(np.array(corners, complex))
    arcs = np.array(arcs)
    polygon = Polygons.straight([0, len(points)], points)
    return polygon.bend(arcs, arc_bulges(points[arcs], points[polygon.following[arcs]]))


def curved_cells():
    """Cells that are not star-shaped, or barely so, each with its area and its perimeter."""
    pi = np.pi
    rim = np.exp(0.5j * np.pi * np.arange(4))
    thin = 1.001
    return {
        "horseshoe": (
            with_arcs([*2 * rim, *rim[::-1]], [0, 1, 2, 4, 5, 6]),
            2.25 * pi,
            4.5 * pi + 2,
        ),
        "thin band": (
            with_arcs([1, thin, thin * 1j, 1j], [1, 3]),
            (thin**2 - 1) * pi / 4,
            (thin + 1) * pi / 2 + 2 * (thin - 1),
        ),
        "two cusps": (with_arcs([1, 1 + 1j, 1j], [2]), 1 - pi / 4, 2 + pi / 2),
        "bite": (with_arcs([1, 1.1, 1.1 + 1.1j, 1.1j, 1j], [4]), 1.21 - pi / 4, 2.4 + pi / 2),
        "lens": (with_arcs([1, 1j], [0]), pi / 4 - 0.5, pi / 2 + 2**0.5),
        "slit": (with_arcs([0, *rim, 1], [1, 2, 3, 4]), pi, 2 * pi + 2),
    }


def least_cells(shape):
    """A mesh needs one cell for each piece of the shape, and two if the piece has holes."""
    return sum(1 + bool(part.interiors) for part in shapely.get_parts(shape))


def side_lengths(polygons):
    return np.linalg.norm(polygons.corners[polygons.following] - polygons.corners, axis=1)


def roundness(polygons):
    """Area over diameter squared: 0.65 for a regular hexagon, 0.5 for a square."""
    squared_diameters = np.zeros(len(polygons))
    others = polygons.following
    for _ in range(polygons.sizes.max(initial=0) // 2):
        squared_distances = ((polygons.corners[others] - polygons.corners) ** 2).sum(axis=1)
        np.maximum.at(squared_diameters, polygons.owners, squared_distances)
        others = polygons.following[others]
    return polygons.areas() / squared_diameters


def check_cells(cells, area, perimeter, tolerance=1e-12):
    """The cells are conforming, can be integrated over, and have this area and this boundary."""
    polygons = cells.polygons
    _, cells_per_edge = np.unique(cells.edge_keys(), axis=0, return_counts=True)
    assert cells_per_edge.max() <= 2

    # All cells put a vertex in the same place.
    places = np.zeros((cells.vertices.max() + 1, 2))
    places[cells.vertices] = polygons.corners
    assert np.abs(places[cells.vertices] - polygons.corners).max() <= 1e-15 * np.abs(places).max()

    t, weights = np.polynomial.legendre.leggauss(12)
    tangents = polygons.trace(np.flatnonzero(boundary_sides(cells)), (t + 1) / 2)[1]
    length = (np.linalg.norm(tangents, axis=-1) @ weights).sum() / 2
    assert abs(length / perimeter - 1) < tolerance
    assert abs(polygons.areas().sum() / area - 1) < tolerance

    patches, offsets = cut_into_patches(polygons)
    assert np.diff(offsets).min() > 0
    areas_from_patches = np.add.reduceat(patches.areas(), offsets[:-1])
    assert np.allclose(areas_from_patches, polygons.areas(), rtol=1e-9, atol=0)


def check_mesh_of(shape, cells):
    """The cells are simple polygons that tile the shape and have its corners to the last bit."""
    polygons = cells.polygons
    corners = shapely.get_coordinates(shape)
    rounding = 1e-15 * np.abs(corners).max() * shape.length / shape.area
    check_cells(cells, shape.area, shape.length, 1e-12 + rounding)
    assert np.isin(corners @ [1, 1j], polygons.corners @ [1, 1j]).all()
    rings = shapely.linearrings(polygons.corners, indices=polygons.owners)
    assert shapely.is_simple(rings).all() and shapely.is_ccw(rings).all()


def check_round_mesh(region, cells):
    """The cells tile a disk or a sector, and have the sector's three corners."""
    radius = region.radius
    if isinstance(region, mesh.Disk):
        check_cells(cells, np.pi * radius**2, 2 * np.pi * radius)
        return
    check_cells(cells, region.angle * radius**2 / 2, radius * (region.angle + 2))
    for corner in [0, 1, np.exp(1j * region.angle)]:
        assert np.abs(cells.polygons.corners @ [1, 1j] / radius - corner).min() < 1e-15


REGIONS = {name: region_from_shapely(shape) for name, shape in SHAPES.items()}
