"""Straight segments of the plane. An array (n, 2) of complex numbers holds their two ends."""

from collections.abc import Iterable

import numpy as np
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.meshing.scaled_region import as_complex, as_points
from vem_petsc.utilities.arrays import Array

# Points are taken for one if they differ by these fractions of a region's size and coordinates.
_OF_SIZE = 1e-10
_OF_COORDINATES = 16 * np.finfo(float).eps

ON_SEGMENT = 1e-13
"""How far rounding may take a mesher's point from its segment, in working coordinates."""


def rounding_distance(low: Array, high: Array) -> float:
    """The distance below which lines touch, in a region with the given bounding box."""
    return float(_OF_SIZE * (high - low).max() + _OF_COORDINATES * np.abs([low, high]).max())


def segments_of(polylines: Iterable[Array]) -> Array:
    """The segments of some polylines (n, 2)."""
    parts = [np.stack([z[:-1], z[1:]], axis=1) for z in map(as_complex, polylines)]
    return np.concatenate([np.zeros((0, 2), complex), *parts])


def sides_of(polygons: Polygons) -> Array:
    """The chords of the polygons' sides."""
    z = as_complex(polygons.corners)
    return np.stack([z, z[polygons.following]], axis=1)


def as_linestrings(segments: Array) -> Array:
    """The segments as an array of shapely's lines."""
    return np.asarray(shapely.linestrings(as_points(segments)))


def as_shapely_points(z: Array) -> Array:
    """Complex numbers as an array of shapely's points."""
    return np.asarray(shapely.points(as_points(z)))


def distinct(segments: Array) -> Array:
    """The segments without repeats, and without those of no length."""
    segments = np.sort(segments[segments[:, 0] != segments[:, 1]], axis=1)
    return np.unique(segments, axis=0)


def in_frames(z: Array, segments: Array) -> Array:
    """Each point in the frame in which its segment runs from 0 to 1."""
    return (z - segments[:, 0]) / (segments[:, 1] - segments[:, 0])


def split(segments: Array, owners: Array, z: Array) -> Array:
    """Divide each of `segments[owners]` at its point of z. An owner may be repeated."""
    count = len(segments)
    places = np.r_[np.zeros(count), in_frames(z, segments[owners]).real.clip(0, 1), np.ones(count)]
    owners = np.r_[np.arange(count), owners, np.arange(count)]
    order = np.lexsort([places, owners])
    z = np.r_[segments[:, 0], z, segments[:, 1]][order]
    pieces = np.stack([z[:-1], z[1:]], axis=1)
    return distinct(pieces[np.diff(owners[order]) == 0])


def touches(z: Array, segments: Array, tolerance: float | Array) -> tuple[Array, Array]:
    """The indices of each point and each segment that are within the tolerance of each other."""
    tree = shapely.STRtree(as_linestrings(segments))
    points, owners = tree.query(as_shapely_points(z), "dwithin", tolerance)
    return points, owners


def lie_on(edges: Array, segments: Array, tolerance: float) -> Array:
    """Whether the segments cover each of the edges from end to end. Both are arrays of segments."""
    tree = shapely.STRtree(as_linestrings(segments))
    margin = tolerance * np.array([[-1], [1]])
    boxes = (np.sort(as_points(edges), axis=1) + margin).reshape(-1, 4)
    owners, nearby = tree.query(shapely.box(*boxes.T))

    # In an edge's frame, a segment covers an interval if it stays close to the real axis there.
    lengths = np.abs(edges[:, 1] - edges[:, 0])
    a, b = np.sort([in_frames(z, edges[owners]) for z in segments[nearby].T], axis=0)
    starts, stops = np.clip([a.real, b.real], 0, 1)
    slopes = np.divide((b - a).imag, (b - a).real, out=np.zeros(len(a)), where=starts < stops)
    heights = a.imag + slopes * ([starts, stops] - a.real)
    is_along = (starts < stops) & (np.abs(heights).max(axis=0) * lengths[owners] <= tolerance)

    # Intervals may overlap. With those of edge e shifted by e, one sweep measures all the unions.
    order = np.flatnonzero(is_along)[np.argsort((owners + starts)[is_along])]
    owners = owners[order]
    reached = np.maximum.accumulate(np.r_[0, owners + stops[order]])[:-1] - owners
    gains = stops[order] - np.maximum(starts[order], reached)
    covered = np.bincount(owners, gains.clip(0), len(edges))
    slack = 2 * tolerance / lengths + np.spacing(4.0 * len(edges))
    return covered >= 1 - np.minimum(slack, 0.5)
