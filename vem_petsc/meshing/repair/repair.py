"""Turn a user's faces into a conforming mesh, on whichever ranks they are."""

from collections import Counter

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.meshing.repair import degenerate, gaps, poles, seams
from vem_petsc.meshing.repair.checks import check_shapes, check_sizes
from vem_petsc.meshing.repair.editing import Editor, without_repeats
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.rendezvous import Directory, anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_MAX_SPLITS = 4  # Rounds of hanging nodes. Where three parts meet, one prepares the next.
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


class Repair(Editor):
    """Mends what can be mended and refuses the rest. Plane faces end up counter-clockwise.

    Args:
        comm: The communicator.
        faces: This rank's faces.
        points: This rank's share of the points that they name.
        num_points: How many points, on all ranks, should be corners.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined, or None to allow for rounding.

    Attributes:
        phrases: One for each kind of change.
        warning: The message about boundaries that nearly meet and are left open; or None.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        faces: Faces,
        points: Array,
        num_points: int,
        keep_slits: bool,
        tolerance: float | None,
    ) -> None:
        super().__init__(comm, without_repeats(faces), points)
        self._keep_slits = keep_slits
        self._tolerance = tolerance
        self._precision = Precision.of(comm, points, faces.corners, tolerance)
        self._counts: Counter[str] = Counter()
        self._is_joined = False
        self._splits = 0
        self._counts["unused"] = num_points * (comm.rank == 0)
        self._counts["unused"] -= Directory(comm, faces.vertices).count()
        if self.faces is not faces:
            sizes = faces.sizes[np.searchsorted(faces.indices, self.faces.indices)]
            self._counts["repeated"] = int((self.faces.sizes != sizes).sum())
        with collective(comm):
            check_sizes(self.faces)
        if tolerance and 0 < (longest := self._longest_side()) <= tolerance:
            raise MeshError(
                f"tolerance={tolerance:g} is too large, for no edge is longer than {longest:.3g}; "
                "give a little more than the gap, or leave it out to be told the gap."
            )

        # One repair may uncover the need for another, so each change starts the list anew.
        steps = (
            self._collapse,
            self._merge,
            self._drop_copies,
            self._absorb_flat,
            self._join,
            self._insert_hanging_nodes,
        )
        while any(step() for step in steps):
            pass
        self._counts["vanished"] = len(faces) - len(self.faces) - len(self.dropped)
        self._check(faces)
        self.phrases = self._phrases()
        self.warning = None
        if not keep_slits:
            self.warning = gaps.describe_gaps(comm, self.faces, self._rim, tolerance)

    def _longest_side(self) -> float:
        return float(reduce(self.comm, self.faces.lengths.max(initial=0), MPI.MAX))

    def _merged(self, kind: str, pairs: Array) -> bool:
        if is_needed := anywhere(self.comm, len(pairs) > 0):
            self._counts[kind] += self.merge(pairs)
        return is_needed

    def _collapse(self) -> bool:
        return self._merged("tiny", degenerate.tiny_edges(self.faces, self._precision))

    def _merge(self) -> bool:
        """Find the rim, for the later steps too, and merge its points that are at one place."""
        comm = self.comm
        faces = self.faces
        if faces.dim == 2 and (is_clockwise := faces.normals[:, 0] < 0).any():
            has_height = faces.widths > degenerate.negligible(faces)
            self._counts["clockwise"] += int((is_clockwise & has_height).sum())
            self.faces = faces = faces.reversed(is_clockwise)
        self._rim = rim = seams.find_rim(comm, faces, self._precision)
        return not self._keep_slits and (
            self._merged("merged", seams.coincident_points(comm, rim))
            or self._merged("tiny", poles.scattered_points(comm, faces, rim, self._precision))
        )

    def _drop_copies(self) -> bool:
        firsts = degenerate.first_copies(self.comm, self.faces)
        is_copy = firsts != self.faces.indices
        if is_needed := anywhere(self.comm, is_copy.any()):
            self._counts["duplicate"] += self.drop(is_copy, firsts[is_copy])
        return is_needed

    def _absorb_flat(self) -> bool:
        """Pass the corners of flat faces on to their neighbours, until these touch each other."""
        overlapping = np.unique(self.faces.owners[self._rim.overlaps[:, 0]])
        is_flat = degenerate.flat_faces(self.faces, overlapping, self._precision)
        if not anywhere(self.comm, is_flat.any()):
            return False
        flat = np.flatnonzero(is_flat)
        while anywhere(self.comm, len(splits := degenerate.inner_corners(self.faces, flat)) > 0):
            self.split(splits)
            with collective(self.comm):
                check_sizes(self.faces, is_flat)
        self._counts["flat"] += self.drop(is_flat)
        self.faces = without_repeats(self.faces)
        return True

    def _join(self) -> bool:
        """Merge the vertices that face each other within the tolerance."""
        self._guests = np.zeros((0, 3), np.int64)
        if not self._tolerance:
            return False
        contacts = gaps.find_contacts(self.comm, self.faces, self._rim, self._tolerance)
        pairs, self._guests = gaps.joints(contacts, self._tolerance)
        if anywhere(self.comm, len(contacts.gaps) > 0):
            self._is_joined = True
            self.straighten(contacts.vertices.reshape(-1, 2))
        return self._merged("merged", pairs)

    def _insert_hanging_nodes(self) -> bool:
        if self._splits == _MAX_SPLITS:
            return False
        arguments = self.faces, self._rim, self._precision, self._keep_slits
        splits = np.concatenate([seams.hanging_nodes(self.comm, *arguments), self._guests])
        if is_needed := anywhere(self.comm, len(splits) > 0):
            self._splits += 1
            self._counts["hanging"] += self.split(splits)
            self.faces = without_repeats(self.faces)
        return is_needed

    def _check(self, given: Faces) -> None:
        faces = self.faces
        is_empty = not anywhere(self.comm, len(self.faces) > 0)
        try:
            with collective(self.comm):
                if is_empty and len(given):
                    raise given.fault(0, "has no area", "correct the points, for no cell has any")
                check_sizes(faces)
                check_shapes(faces)
            with collective(self.comm):
                for side, other in self._rim.overlaps:
                    if other != faces.indices[faces.owners[side]]:
                        cure = "cells may share edges but no area, so look for a misplaced point"
                        raise faces.fault(faces.owners[side], f"overlaps cell {other}", cure)
        except MeshError as error:
            if not self._is_joined:
                raise
            raise MeshError(
                f"after boundaries were joined with tolerance={self._tolerance:g}, "
                f"{str(error).split(';')[0]}; if the cell was sound, the tolerance is too large "
                "for it, so give a smaller one or make the boundaries meet more closely."
            ) from None

    def _phrases(self) -> list[str]:
        totals = zip(_PHRASES, reduce(self.comm, [self._counts[k] for k in _PHRASES]), strict=True)
        phrases = {key: counted(_PHRASES[key], n) for key, n in totals if n > 0}
        for key in ("merged", "hanging"):
            if key in phrases and not self._keep_slits and self._tolerance is None:
                phrases[key] += " (keep_slits=True keeps a slit open)"
                break
        return list(phrases.values())


def counted(phrase: str, count: int) -> str:
    """A phrase with a number for {n}, and a plural's ending for {s}."""
    return phrase.format(n=count, s="" if count == 1 else "s")
