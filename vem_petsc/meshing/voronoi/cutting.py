"""Tile a shape with Voronoi cells that are cut along lines.

Lloyd's algorithm keeps the sites away from the lines, so the diagram's edges zigzag about them. The
vertices of such a zigzag are moved onto the lines, and the lines then replace its edges.
"""

import numpy as np
import scipy
import shapely

from vem_petsc.errors import MeshError
from vem_petsc.meshing.lines.segments import (
    ON_SEGMENT,
    as_linestrings,
    as_shapely_points,
    distinct,
    in_frames,
    sides_of,
    split,
    touches,
)
from vem_petsc.meshing.scaled_region import as_complex, as_points
from vem_petsc.meshing.voronoi.diagram import voronoi_diagram
from vem_petsc.meshing.voronoi.tiling import faces_of
from vem_petsc.utilities.arrays import Array

# A vertex's *radius* is its distance from the nearest site. These are fractions of the radius.
_TO_LINE = 0.5  # A vertex moves onto a line that is this close.
_TO_NODE = 0.25  # It then moves on to a node that is this close.
_ACROSS = 0.8  # A gap between two lines is bridged if it is this narrow.

_ALONG = 0.25  # An edge runs along a line if its middle is within this fraction of its length.
_TWIST = 0.1  # A cut turns at random by up to this angle, so as not to run along a line.
_OVERSHOOT = 1e-6  # A cut is longer by this fraction, so that it crosses a side despite rounding.
_MAX_ROUNDS = 8


def cut_tiles(
    shape: shapely.Polygon,
    lines: Array,
    sites: Array,
    metrics: Array | None,
    has_apex: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The faces between the lines and the diagram's edges. None has a hole, or a line inside it.

    If `has_apex`, no tile wraps round the origin, where a slit from the right ends.

    Returns:
        The tiles, and the segments across which they must not be merged.
    """
    cells, _ = voronoi_diagram(sites, shape, metrics)
    shapely.prepare(shape)
    segments = _fitted_edges(distinct(sides_of(cells)), lines, sites, shape, rng)
    tips = _tips(lines, shape)
    if has_apex:
        tips = np.r_[tips, [[0, -1]]]

    barriers = lines
    for _ in range(_MAX_ROUNDS):
        tiles = faces_of(shape, as_linestrings(segments)).tiles
        tip_cuts = _cuts_from_tips(tiles, tips, rng)
        cuts = np.r_[tip_cuts, _cuts_through_holes(tiles, rng)]
        if len(cuts) == 0:
            return tiles, barriers
        segments = np.r_[segments, cuts]
        barriers = np.r_[barriers, tip_cuts]
    raise MeshError("found no cuts round the ends and loops of the lines; try another seed.")


def _fitted_edges(
    edges: Array, lines: Array, sites: Array, shape: shapely.Polygon, rng: np.random.Generator
) -> Array:
    """The lines and the diagram's edges together, with the vertices near the lines on them."""
    vertices, ends = np.unique(edges, return_inverse=True)
    ends = ends.reshape(-1, 2)
    radii, _ = scipy.spatial.KDTree(sites).query(as_points(vertices))
    tree = shapely.STRtree(as_linestrings(lines))
    near, _ = tree.query(as_shapely_points(vertices), "dwithin", _TO_LINE * radii)
    moved = np.unique(near[shapely.contains_xy(shape, *as_points(vertices[near]).T)])
    radii = radii[moved]

    _, owners = tree.query_nearest(as_shapely_points(vertices[moved]), all_matches=False)
    a, b = lines[owners].T
    t = in_frames(vertices[moved], lines[owners]).real.clip(0, 1)
    feet = a + t * (b - a)
    angles = np.angle(feet - vertices[moved]) + _TWIST * rng.uniform(-1, 1, len(moved))
    nodes = np.where(t < 0.5, a, b)
    feet = np.where(np.abs(nodes - feet) < _TO_NODE * radii, nodes, feet)
    vertices[moved] = feet

    edges = vertices[ends]
    on_lines = np.flatnonzero(np.isin(ends, moved).all(axis=1))
    middles = as_shapely_points(edges[on_lines].mean(axis=1))
    lengths = np.abs(edges[on_lines, 1] - edges[on_lines, 0])
    along, _ = tree.query(middles, "dwithin", _ALONG * lengths)
    chords = distinct(np.delete(edges[on_lines], along, axis=0))
    edges = np.delete(edges, on_lines, axis=0)

    # A chord from line to line may meet other nodes, and must then pass through them exactly.
    pieces = split(lines, owners, feet)
    nodes = np.union1d(pieces, as_complex(shapely.get_coordinates(shape)))
    touching, touched = touches(nodes, chords, ON_SEGMENT)
    chords = split(chords, touched, nodes[touching])

    # A narrow gap beyond a line has no sites, and so would be one long tile without these bridges.
    # A bridge that reaches no other line or boundary is a loose end, which bounds no face.
    bridges = np.stack([feet, feet + _ACROSS * radii * np.exp(1j * angles)], axis=1)
    probes = as_linestrings(bridges + _OVERSHOOT * np.diff(bridges) * [1, 0])
    is_needed = ~shapely.contains_properly(shape, probes)
    is_needed[tree.query(probes, "intersects")[0]] = True
    return np.r_[edges, chords, bridges[is_needed], pieces]


def _tips(lines: Array, shape: shapely.Polygon) -> Array:
    """(n, 2), each free end of the lines, and the direction in which its line would go on."""
    nodes, places, degrees = np.unique(lines, return_index=True, return_counts=True)
    is_free = (degrees == 1) & shapely.contains_xy(shape, *as_points(nodes).T)
    directions = nodes - lines[:, ::-1].ravel()[places]
    return np.stack([nodes, directions], axis=1)[is_free]


def _cuts_from_tips(tiles: Array, tips: Array, rng: np.random.Generator) -> Array:
    """A cut ahead from each tip that a single tile surrounds."""
    found, owners = shapely.STRtree(tiles).query(as_shapely_points(tips[:, 0]), "intersects")
    is_alone = np.bincount(found)[found] == 1
    starts, directions = tips[found[is_alone]].T
    angles = np.angle(directions) + _TWIST * rng.uniform(-1, 1, len(starts))
    return _rays(starts, angles, tiles[owners[is_alone]])


def _cuts_through_holes(tiles: Array, rng: np.random.Generator) -> Array:
    """Two cuts in opposite directions from inside each hole of the tiles."""
    tiles = tiles[shapely.get_num_interior_rings(tiles) > 0]
    rings, owners = shapely.get_rings(tiles, return_index=True)
    is_hole = np.diff(owners, prepend=-1) == 0
    inner_points = shapely.point_on_surface(shapely.polygons(rings[is_hole]))
    starts = as_complex(shapely.get_coordinates(inner_points))
    angles = rng.uniform(0, np.pi, len(starts))
    return np.concatenate([_rays(starts, angles + t, tiles[owners[is_hole]]) for t in (0, np.pi)])


def _rays(starts: Array, angles: Array, tiles: Array) -> Array:
    """The segment from each start, at its angle, to the outer ring of its tile."""
    steps = shapely.length(tiles) * np.exp(1j * angles)
    rays = as_linestrings(np.stack([starts, starts + steps], axis=1))
    crossings = shapely.intersection(rays, shapely.get_exterior_ring(tiles))
    points, owners = shapely.get_coordinates(crossings, return_index=True)
    fractions = np.abs((as_complex(points) - starts[owners]) / steps[owners])

    nearest = np.ones(len(starts))
    np.minimum.at(nearest, owners[fractions > 0], fractions[fractions > 0])
    return np.stack([starts, starts + (nearest + _OVERSHOOT) * steps], axis=1)
