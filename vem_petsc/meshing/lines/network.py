"""Fit lines to each other and to a region, so that segments meet only at their ends, the *nodes*.

Shapely finds the crossings. It misses contacts that hold only to rounding, so those are made exact.
"""

import dataclasses
import math

import numpy as np
import scipy
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.lines.polylines import Lines, checked_polylines
from vem_petsc.meshing.lines.segments import (
    ON_SEGMENT,
    as_linestrings,
    distinct,
    in_frames,
    lie_on,
    rounding_distance,
    segments_of,
    sides_of,
    split,
    touches,
)
from vem_petsc.meshing.regions import rings_of
from vem_petsc.meshing.scaled_region import ScaledRegion, as_complex, as_points, polygons_of
from vem_petsc.utilities.arrays import Array, ranges
from vem_petsc.utilities.graphs import components


def with_lines(region: ScaledRegion, lines: Lines | None, arc_step: float) -> ScaledRegion:
    """The region with a user's lines, whose nodes are added to its corners.

    `arc_step` is the largest angle of a chord in the new outline of a disk or a sector.
    """
    polylines = {} if lines is None else checked_polylines(lines)
    if not polylines:
        return region
    box = region.origin + region.scale * shapely.total_bounds(region.islands).reshape(2, 2)
    tolerance = rounding_distance(*box) / region.scale
    for name, points in polylines.items():
        if np.ptp(points, axis=0).max() <= tolerance * region.scale:
            raise MeshError(f"{name} at {format_point(points[0])} is too short for its region.")

    given = segments_of(polylines.values())
    segments = as_complex((as_points(given.ravel()) - region.origin) / region.scale).reshape(-1, 2)
    network = segments
    if region.has_slit:
        network = _beside_slit(_noded(segments, region.corners[:2], tolerance), region, tolerance)
        segments = _beside_slit(segments, region, tolerance)
    islands = region.islands
    if region.angle:
        islands = _round_outline(region, network, arc_step, tolerance)
    names = np.repeat(list(polylines), [len(points) - 1 for points in polylines.values()])
    _check_inside(dataclasses.replace(region, islands=islands), segments, names, tolerance)

    network = _noded(network, as_complex(shapely.get_coordinates(islands)), tolerance)
    nodes = np.unique(network)
    islands = _with_nodes(islands, nodes, tolerance)
    outline = sides_of(polygons_of(rings_of(islands)))
    network = network[~lie_on(network, outline, tolerance)]

    # A node that the user gave returns to the chart as it was, to the last bit.
    nodes = np.setdiff1d(nodes, region.corners)
    true_nodes = region.origin + region.scale * as_points(nodes)
    distances, nearest = scipy.spatial.KDTree(as_points(segments.ravel())).query(as_points(nodes))
    is_given = distances <= tolerance
    true_nodes[is_given] = as_points(given.ravel()[nearest[is_given]])
    return dataclasses.replace(
        region,
        islands=islands,
        corners=np.r_[region.corners, nodes],
        true_corners=np.r_[region.true_corners, true_nodes],
        lines=network,
    )


def line_sides(cells: Cells, region: ScaledRegion) -> Array:
    """Whether each side of a mesh of the region lies on its lines."""
    if len(region.lines) == 0:
        return np.zeros(len(cells.vertices), bool)
    return lie_on(sides_of(cells.polygons), region.lines, ON_SEGMENT)


def lines_in(island: shapely.Polygon, region: ScaledRegion) -> Array:
    """The segments of the region's lines that lie in one of its islands."""
    return region.lines[shapely.contains_xy(island, *as_points(region.lines.mean(axis=1)).T)]


def on_true_lines(cells: Cells, region: ScaledRegion) -> Cells:
    """Refuse a mesh that has lost a part of the lines, and undo their move to a slit's side."""
    if len(region.lines) == 0:
        return cells
    is_followed = lie_on(region.lines, sides_of(cells.polygons), ON_SEGMENT)
    if not is_followed.all():
        place = region.describe(region.lines[np.argmin(is_followed)].mean())
        raise MeshError(
            f"found no mesh that follows the lines near {place}; join lines that nearly touch "
            "there, or move them apart."
        )
    if not region.has_slit:
        return cells

    # The nodes themselves are moved later, with the other corners.
    ends = region.lines
    is_moved = np.abs(ends - np.abs(ends) * region.corners[2]) <= ON_SEGMENT
    shifts = np.where(is_moved, np.abs(ends) - ends, 0)
    z = as_complex(cells.polygons.corners).copy()
    free = np.flatnonzero(~region.is_corner(cells.polygons.corners))
    touching, owners = touches(z[free], ends, ON_SEGMENT)
    t = in_frames(z[free[touching]], ends[owners]).real
    z[free[touching]] += (1 - t) * shifts[owners, 0] + t * shifts[owners, 1]
    return Cells.plain(Polygons.straight(cells.polygons.offsets, as_points(z)), cells.vertices)


def _check_inside(region: ScaledRegion, segments: Array, names: Array, tolerance: float) -> None:
    """Refuse a line that leaves the region by more than the tolerance."""
    shape = shapely.multipolygons(region.islands).buffer(tolerance, join_style="bevel")
    shapely.prepare(shape)
    is_inside = shapely.covers(shape, as_linestrings(segments))
    if is_inside.all():
        return

    first = np.argmin(is_inside)
    start, end = map(region.describe, segments[first])
    raise MeshError(
        f"{names[first]} leaves the region, or crosses a hole or a slit, between {start} and "
        f"{end}; clip it to the region, as shapely.intersection does."
    )


def _noded(segments: Array, corners: Array, tolerance: float) -> Array:
    """Divide segments where they touch or cross each other, or touch the region's corners."""
    segments = _snapped(segments, corners, tolerance)
    pieces = shapely.get_parts(shapely.union_all(shapely.multilinestrings(as_points(segments))))
    segments = segments_of(map(shapely.get_coordinates, pieces))
    # Three lines through one point cross at three points that differ by rounding.
    return _snapped(segments, corners, tolerance)


def _snapped(segments: Array, corners: Array, tolerance: float) -> Array:
    """Merge ends that are close, and lead each segment through the points that are close to it."""
    z = np.r_[corners, segments.ravel()]
    pairs = scipy.spatial.KDTree(as_points(z)).query_pairs(tolerance, output_type="ndarray")
    _, clusters = components(len(z), *pairs.T)
    _, firsts = np.unique(clusters, return_index=True)  # Corners come first, and so never move.
    nodes = z[firsts]
    segments = distinct(nodes[clusters[len(corners) :]].reshape(-1, 2))

    touching, owners = touches(nodes, segments, tolerance)
    return split(segments, owners, nodes[touching])


def _with_nodes(islands: Array, nodes: Array, tolerance: float) -> Array:
    """The islands, with a corner at each node that lies on one of their sides."""
    rings, ring_islands = shapely.get_rings(islands, return_index=True)
    polygons = polygons_of(rings)
    sides = sides_of(polygons)
    touching, owners = touches(nodes, sides, tolerance)
    is_new = np.abs(sides[owners] - nodes[touching, None]).min(axis=1) > tolerance

    z = np.r_[sides[:, 0], nodes[touching[is_new]]]
    owners = np.r_[np.arange(len(sides)), owners[is_new]]
    order = np.lexsort([np.abs(z - sides[owners, 0]), owners])
    rings = shapely.linearrings(as_points(z[order]), indices=polygons.owners[owners[order]])
    return np.asarray(shapely.polygons(rings, indices=ring_islands))


def _beside_slit(segments: Array, region: ScaledRegion, tolerance: float) -> Array:
    """Move the ends that reach a slit from below to its lower side, which is held apart."""
    is_on_slit = (np.abs(segments.imag) <= tolerance) & (segments.real > tolerance)
    is_from_below = segments[:, ::-1].imag < -tolerance
    return np.where(is_on_slit & is_from_below, segments.real * region.corners[-1], segments)


def _round_outline(region: ScaledRegion, segments: Array, step: float, tolerance: float) -> Array:
    """The island of a disk or a sector, with chords that cut off no part of the segments."""
    is_disk = len(region.corners) == 0
    z = np.r_[segments.ravel(), segments.mean(axis=1)]
    depths = 1 - np.abs(z)
    on_circle = segments[np.abs(np.abs(segments) - 1) <= tolerance]
    start = np.exp(1j * np.angle(on_circle[0])) if is_disk and len(on_circle) else 1
    total = 2 * math.pi if is_disk else np.angle(region.corners[-1]) % (2 * math.pi)

    # The ends on the circle are corners, and the arcs between them are divided evenly.
    fixed = np.sort(np.angle(on_circle / start) % (2 * math.pi))
    is_new = (np.diff(fixed, prepend=0) > tolerance) & (fixed < total - tolerance)
    fixed = np.r_[0, fixed[is_new], total]
    counts = np.ceil(np.diff(fixed) / step).astype(np.int64)
    offsets = ranges(np.zeros_like(counts), counts) * np.repeat(np.diff(fixed) / counts, counts)
    angles = np.r_[np.repeat(fixed[:-1], counts) + offsets, total]

    # A chord is halved until it leaves each point at least half its distance from the circle.
    directions = np.angle(z / start) % (2 * math.pi)
    is_inner = (depths > tolerance) & (directions < total)
    directions = directions[is_inner]
    depths = depths[is_inner]
    while True:
        chords = np.searchsorted(angles, directions, "right") - 1
        halves = np.diff(angles)[chords] / 2
        middles = angles[chords] + halves
        is_close = np.cos(halves) - (1 - depths) * np.cos(directions - middles) < depths / 2
        if not is_close.any():
            break
        angles = np.union1d(angles, middles[is_close])

    ring = start * np.exp(1j * angles[:-1])
    if not is_disk:
        ring = np.r_[0, ring, region.corners[-1]]
    return np.asarray(shapely.polygons(as_points(ring)[None]))
