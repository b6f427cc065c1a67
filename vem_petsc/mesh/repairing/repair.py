"""Turn a user's faces into a conforming mesh, on whichever ranks they are."""

import dataclasses
from collections import Counter

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.mesh.meeting import Directory
from vem_petsc.mesh.repairing.checks import check_duplicates, check_shapes, check_sizes
from vem_petsc.mesh.repairing.faces import Faces
from vem_petsc.mesh.repairing.seams import coincident_points, find_rim, hanging_nodes
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import fetch
from vem_petsc.parallel.runtime import MPI

_TINY = 1e-10  # The length, over its cell's perimeter, of an edge that is none.
_LAST = np.iinfo(np.int64).max
_PHRASES = {
    "unused": "dropped {n} unused point{s}",
    "repeated": "removed repeated vertices from {n} cell{s}",
    "tiny": "collapsed {n} edge{s} of almost no length",
    "vanished": "dropped {n} cell{s} that collapsed",
    "clockwise": "reversed {n} clockwise cell{s}",
    "merged": "merged {n} duplicate point{s}",
    "hanging": "inserted {n} hanging node{s}",
}


def repair(
    comm: MPI.Comm, faces: Faces, points: Array, num_points: int, keep_slits: bool
) -> tuple[Faces, list[str]]:
    """Mend what can be mended and refuse the rest. Faces stay on their ranks.

    Args:
        comm: The communicator.
        faces: This rank's faces.
        points: This rank's share of the points that they name.
        num_points: How many points, on all ranks, should be corners.
        keep_slits: Whether separate points at the same place stay separate.

    Returns:
        The faces, counter-clockwise if they are in the plane, and a phrase for each change.
    """
    counts: Counter[str] = Counter()
    directory = Directory(comm, faces.vertices)
    counts["unused"] = num_points * (comm.rank == 0) - directory.count()
    listed = faces.vertices

    with collective(comm):
        given, faces = faces, _without_repeats(faces)
        if len(faces) < len(given):
            face = int(np.argmin(np.isin(given.indices, faces.indices)))
            raise given.fault(face, "has no area", "give it three different vertices or more")
        counts["repeated"] = int((faces.sizes != given.sizes).sum())
        check_sizes(faces)

    is_tiny = faces.lengths <= (_TINY * faces.perimeters + faces.roundings)[faces.owners]
    if _anywhere(comm, is_tiny.any()):
        pairs = np.stack([faces.vertices[is_tiny], faces.end_vertices[is_tiny]], axis=1)
        faces, counts["tiny"] = _merge(comm, faces, points, pairs)
        if not _anywhere(comm, len(faces) > 0):
            with collective(comm):
                if len(given):
                    raise given.fault(0, "has no area", "correct the points, for no cell has any")
    with collective(comm):
        check_shapes(faces)

    if faces.dim == 2 and (is_clockwise := faces.normals[:, 0] < 0).any():
        faces, counts["clockwise"] = faces.reversed(is_clockwise), int(is_clockwise.sum())

    if _anywhere(comm, faces.vertices is not listed):
        directory = Directory(comm, faces.vertices)
    rim = find_rim(comm, faces, directory)
    if not keep_slits and _anywhere(comm, len(pairs := coincident_points(comm, rim)) > 0):
        faces, counts["merged"] = _merge(comm, faces, points, pairs)
        rim = find_rim(comm, faces, Directory(comm, faces.vertices))
    counts["vanished"] = len(given) - len(faces)

    check_duplicates(comm, faces)
    sides, vertices, places = hanging_nodes(comm, faces, rim, keep_slits)
    counts["hanging"] = len(sides)
    with collective(comm):
        for side, other in rim.overlaps[:1]:
            cure = "cells may share edges but no area, so look for a misplaced point"
            raise faces.fault(faces.owners[side], f"overlaps cell {other}", cure)
        if len(sides):
            faces = _insert(faces, sides, vertices, places)
            check_sizes(faces)

    totals = dict(zip(_PHRASES, reduce(comm, [counts[key] for key in _PHRASES]), strict=True))
    phrases = {key: counted(_PHRASES[key], n) for key, n in totals.items() if n > 0}
    for key in ("merged", "hanging"):
        if key in phrases and not keep_slits:
            phrases[key] += " (keep_slits=True keeps a slit open)"
            break
    return faces, list(phrases.values())


def counted(phrase: str, count: int) -> str:
    """A phrase with a number for {n}, and a plural's ending for {s}."""
    return phrase.format(n=count, s="" if count == 1 else "s")


def _anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    return bool(reduce(comm, condition, MPI.LOR))


def _without_repeats(faces: Faces) -> Faces:
    """Drop sides from a vertex to itself, sides that go out and back, and faces with no others."""
    while True:
        is_void = (faces.vertices == faces.end_vertices) | (faces.sizes < 3)[faces.owners]
        if not is_void.any():
            is_spike = faces.vertices == faces.ahead(faces.end_vertices)
            if not is_spike.any():
                return faces
            is_first = is_spike & ~faces.behind(is_spike)
            is_void = is_first | faces.behind(is_first)
            is_void |= faces.totals(is_spike, np.logical_and)[faces.owners]
        faces = faces.with_sides(np.flatnonzero(~is_void))


def _merge(comm: MPI.Comm, faces: Faces, points: Array, pairs: Array) -> tuple[Faces, int]:
    """Replace each vertex by the lowest that pairs (n, 2) lead to, and count those that go."""
    linked = names = pairs.ravel()
    directory = Directory(comm, linked)
    while _anywhere(comm, (names[::2] != names[1::2]).any()):
        names = directory.combine(
            np.repeat(np.minimum(names[::2], names[1::2]), 2), np.minimum, _LAST
        )
    count = Directory(comm, linked[names != linked]).count()

    directory = Directory(comm, np.concatenate([linked, faces.vertices]))
    names = np.concatenate([names, faces.vertices])
    vertices = directory.combine(names, np.minimum, _LAST)[len(linked) :]
    merged = dataclasses.replace(faces, vertices=vertices, corners=fetch(comm, points, vertices))
    return _without_repeats(merged), count


def _insert(faces: Faces, sides: Array, vertices: Array, points: Array) -> Faces:
    """Add vertices on sides, which ascend."""
    count = len(faces.vertices)
    faces = faces.with_sides(np.repeat(np.arange(count), 1 + np.bincount(sides, minlength=count)))
    added = sides + 1 + np.arange(len(sides))
    faces.vertices[added], faces.corners[added] = vertices, points
    return faces
