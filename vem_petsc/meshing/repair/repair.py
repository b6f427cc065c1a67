"""Turn a user's faces into a conforming mesh, on whichever ranks they are."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.meshing.repair import degenerate, poles, seams
from vem_petsc.meshing.repair.checks import check_shapes, check_sizes
from vem_petsc.meshing.repair.contacts import find_contacts, joining_changes
from vem_petsc.meshing.repair.editing import Editor, without_repeats
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.meshing.repair.gaps import gap_warning
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.rendezvous import Directory, anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# The most rounds in which hanging nodes are inserted. Where three parts of a mesh meet, one round
# uncovers the hanging nodes of the next.
_MAX_ROUNDS = 4

# How the warning reports each kind of repair, in this order.
_PHRASES = {
    "unused": "dropped {n} unused point{s}",
    "repeated": "removed repeated vertices from {n} cell{s}",
    "tiny": "collapsed {n} edge{s} of almost no length",
    "vanished": "dropped {n} cell{s} that collapsed",
    "duplicate": "dropped {n} duplicate cell{s}",
    "flat": "absorbed {n} cell{s} of no height",
    "clockwise": "reversed {n} clockwise cell{s}",
    "merged": "merged {n} duplicate point{s}",
    "hanging": "inserted {n} hanging node{s}",
}


class RepairedFaces(NamedTuple):
    """The outcome of `repair_faces`.

    Attributes:
        faces: This rank's faces. Plane faces run counter-clockwise.
        dropped: This rank's faces that were dropped as duplicates or for having no height.
        phrases: A phrase for each kind of repair that any rank has made.
        warning: The message about boundaries that nearly meet and are left open, or None.
    """

    faces: Faces
    dropped: Faces
    phrases: list[str]
    warning: str | None


def repair_faces(
    comm: MPI.Comm,
    faces: Faces,
    points: Array,
    num_points: int,
    keep_slits: bool,
    tolerance: float | None,
) -> RepairedFaces:
    """Mend the faults that can be mended, and raise `MeshError` for the rest. Collective.

    Args:
        comm: The communicator.
        faces: This rank's faces.
        points: This rank's share of the points.
        num_points: How many points, on all ranks together, should be corners of faces.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined, or None to allow for rounding.
    """
    return _Repair(comm, faces, points, keep_slits, tolerance).run(num_points)


def counted(phrase: str, count: int) -> str:
    """A phrase with the count in place of {n}, and the ending of a plural in place of {s}."""
    return phrase.format(n=count, s="" if count == 1 else "s")


class _Repair:
    """The state of one repair. Each step returns whether it has changed the mesh on any rank."""

    _boundary: seams.BoundarySides  # Set by `_merge_duplicate_points`, and used by the later steps.

    def __init__(
        self, comm: MPI.Comm, faces: Faces, points: Array, keep_slits: bool, tolerance: float | None
    ) -> None:
        self._comm = comm
        self._input = faces
        self._keep_slits = keep_slits
        self._tolerance = tolerance
        self._editor = Editor(comm, without_repeats(faces), points)
        self._precision = Precision.of(comm, points, faces.corners, tolerance)

        self._counts: Counter[str] = Counter()  # This rank's part of the numbers in `_PHRASES`.
        self._num_rounds = 0
        self._has_joined = False
        self._joining_splits = np.zeros((0, 3), np.int64)

    @property
    def _faces(self) -> Faces:
        return self._editor.faces

    def run(self, num_points: int) -> RepairedFaces:
        """Repair the mesh until no step changes it, and check the result."""
        self._count_unused_points(num_points)
        self._count_repeated_vertices()
        with collective(self._comm):
            check_sizes(self._faces)
        self._check_tolerance()

        # One repair may uncover the need for another, so each change starts the list anew.
        steps = (
            self._collapse_tiny_edges,
            self._merge_duplicate_points,
            self._drop_duplicate_faces,
            self._absorb_flat_faces,
            self._join_boundaries,
            self._insert_hanging_nodes,
        )
        while any(step() for step in steps):
            pass

        dropped = self._editor.dropped
        self._counts["vanished"] = len(self._input) - len(self._faces) - len(dropped)
        self._check_result()
        phrases = self._phrases()
        warning = None
        if not self._keep_slits:
            warning = gap_warning(self._comm, self._faces, self._boundary, self._tolerance)

        faces = dataclasses.replace(self._faces)  # The copy frees the cached lengths and normals.
        return RepairedFaces(faces, dropped, phrases, warning)

    def _count_unused_points(self, num_points: int) -> None:
        self._counts["unused"] = num_points if self._comm.rank == 0 else 0
        self._counts["unused"] -= Directory(self._comm, self._input.vertices).count()

    def _count_repeated_vertices(self) -> None:
        """Count the faces that `without_repeats` has shortened."""
        if self._faces is not self._input:
            rows = np.searchsorted(self._input.indices, self._faces.indices)
            self._counts["repeated"] = int((self._faces.sizes != self._input.sizes[rows]).sum())

    def _check_tolerance(self) -> None:
        if not self._tolerance:
            return
        longest = float(reduce(self._comm, self._faces.lengths.max(initial=0), MPI.MAX))
        if 0 < longest <= self._tolerance:
            raise MeshError(
                f"tolerance={self._tolerance:g} is too large, for no edge is longer than "
                f"{longest:.3g}; give a little more than the gap, or leave it out to be told the "
                "gap."
            )

    def _merge(self, kind: str, pairs: Array) -> bool:
        """Merge pairs of vertices, and count them under `kind`. Return whether any rank had one."""
        if not anywhere(self._comm, len(pairs) > 0):
            return False
        self._counts[kind] += self._editor.merge(pairs)
        return True

    def _collapse_tiny_edges(self) -> bool:
        return self._merge("tiny", degenerate.tiny_edges(self._faces, self._precision))

    def _merge_duplicate_points(self) -> bool:
        """Find the boundary, and merge its points that are at one place."""
        comm = self._comm
        if self._faces.dim == 2:
            self._reverse_clockwise_faces()
        self._boundary = boundary = seams.find_boundary(comm, self._faces, self._precision)
        if self._keep_slits:
            return False

        if self._merge("merged", seams.coincident_points(comm, boundary)):
            return True
        scattered = poles.scattered_points(comm, self._faces, boundary, self._precision)
        return self._merge("tiny", scattered)

    def _reverse_clockwise_faces(self) -> None:
        faces = self._faces
        is_clockwise = faces.normals[:, 0] < 0
        if is_clockwise.any():
            has_height = faces.widths > degenerate.negligible_lengths(faces)
            self._counts["clockwise"] += int((is_clockwise & has_height).sum())
            self._editor.faces = faces.reversed(is_clockwise)

    def _drop_duplicate_faces(self) -> bool:
        originals = degenerate.first_copies(self._comm, self._faces)
        is_duplicate = originals != self._faces.indices
        if not anywhere(self._comm, is_duplicate.any()):
            return False
        self._counts["duplicate"] += self._editor.drop(is_duplicate, originals[is_duplicate])
        return True

    def _absorb_flat_faces(self) -> bool:
        """Insert the corners of flat faces into their neighbours, which then touch each other."""
        overlapping = np.unique(self._faces.owners[self._boundary.overlaps.sides])
        is_flat = degenerate.flat_faces(self._faces, overlapping, self._precision)
        if not anywhere(self._comm, is_flat.any()):
            return False

        flat = np.flatnonzero(is_flat)
        while True:
            splits = degenerate.corners_inside_sides(self._faces, flat)
            if not anywhere(self._comm, len(splits) > 0):
                break
            self._editor.split(splits)
            with collective(self._comm):
                check_sizes(self._faces, is_flat)

        self._counts["flat"] += self._editor.drop(is_flat)
        self._editor.remove_repeats()
        return True

    def _join_boundaries(self) -> bool:
        """Merge the vertices that face each other within the user's tolerance.

        A vertex that faces the inside of a side is left for `_insert_hanging_nodes`.
        """
        if not self._tolerance:
            return False
        contacts = find_contacts(self._comm, self._faces, self._boundary, self._tolerance)
        pairs, self._joining_splits = joining_changes(contacts, self._tolerance)
        if anywhere(self._comm, contacts.size > 0):
            self._has_joined = True
            self._editor.straighten(contacts.vertices.reshape(-1, 2))
        return self._merge("merged", pairs)

    def _insert_hanging_nodes(self) -> bool:
        if self._num_rounds == _MAX_ROUNDS:
            return False
        splits = seams.hanging_nodes(
            self._comm, self._faces, self._boundary, self._precision, self._keep_slits
        )
        splits = np.concatenate([splits, self._joining_splits])
        if not anywhere(self._comm, len(splits) > 0):
            return False

        self._num_rounds += 1
        self._counts["hanging"] += self._editor.split(splits)
        self._editor.remove_repeats()
        return True

    def _check_result(self) -> None:
        """Refuse the faults that are left, and blame the tolerance if it has joined boundaries."""
        is_empty = not anywhere(self._comm, len(self._faces) > 0)
        try:
            with collective(self._comm):
                if is_empty and len(self._input):
                    cure = "correct the points, for no cell has any"
                    raise self._input.error(0, "has no area", cure)
                check_sizes(self._faces)
                check_shapes(self._faces)
            with collective(self._comm):
                self._check_overlaps()
        except MeshError as error:
            if not self._has_joined:
                raise
            fault, _, _ = str(error).partition(";")
            raise MeshError(
                f"after boundaries were joined with tolerance={self._tolerance:g}, {fault}; if the "
                "cell was sound, the tolerance is too large for it, so give a smaller one or make "
                "the boundaries meet more closely."
            ) from None

    def _check_overlaps(self) -> None:
        faces = self._faces
        sides, first_cells = self._boundary.overlaps
        owners = faces.owners[sides]
        overlaps_another = first_cells != faces.indices[owners]
        if overlaps_another.any():
            row = overlaps_another.argmax()
            cure = "cells may share edges but no area, so look for a misplaced point"
            raise faces.error(owners[row], f"overlaps cell {first_cells[row]}", cure)

    def _phrases(self) -> list[str]:
        """A phrase for each kind of repair that any rank has made."""
        totals = reduce(self._comm, [self._counts[kind] for kind in _PHRASES])
        phrases = {}
        for kind, total in zip(_PHRASES, totals, strict=True):
            if total > 0:
                phrases[kind] = counted(_PHRASES[kind], total)

        # These two repairs may have closed a slit that the user meant to have.
        closings = [kind for kind in ("merged", "hanging") if kind in phrases]
        if closings and not self._keep_slits and self._tolerance is None:
            phrases[closings[0]] += " (keep_slits=True keeps a slit open)"
        return list(phrases.values())
