"""The three changes that repairs are made of: merge vertices, split edges and drop faces."""

import dataclasses

import numpy as np

from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.parallel.exchange import fetch
from vem_petsc.parallel.rendezvous import Directory, anywhere, look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, unique_rows

_LAST = np.iinfo(np.int64).max


class Editor:
    """A mesh under repair. Any rank may ask for a change to any rank's faces, which stay put.

    Attributes:
        faces: This rank's faces.
        dropped: Those that were dropped. They follow later changes, since the tags of their
            sides belong to the edges that these have become.
    """

    def __init__(self, comm: MPI.Comm, faces: Faces, points: Array) -> None:
        self.comm = comm
        self.faces = faces
        self._points = points
        self.dropped = faces.take(np.zeros(0, np.int64))

    def merge(self, pairs: Array) -> int:
        """Replace each vertex by the lowest that pairs (n, 2) lead to, and count those that go."""
        comm = self.comm
        linked = pairs.ravel()
        names = pairs.ravel()
        directory = Directory(comm, linked)
        while anywhere(comm, (names[::2] != names[1::2]).any()):
            lower = np.repeat(np.minimum(names[::2], names[1::2]), 2)
            names = directory.combine(lower, np.minimum, _LAST)

        def renamed(faces: Faces) -> Faces:
            directory = Directory(comm, np.concatenate([linked, faces.vertices]))
            offered = np.concatenate([names, faces.vertices])
            vertices = directory.combine(offered, np.minimum, _LAST)[len(linked) :]
            corners = fetch(comm, self._points, vertices)
            return dataclasses.replace(faces, vertices=vertices, corners=corners)

        self.faces, self.dropped = without_repeats(renamed(self.faces)), renamed(self.dropped)
        return Directory(comm, linked[names != linked]).count()

    def split(self, splits: Array) -> int:
        """For each row (n, 3), put the last vertex in every side between the first two.

        Returns:
            How many corners this rank's faces have gained.
        """
        before = len(self.faces.vertices)
        self.faces, self.dropped = (self._split(f, splits) for f in (self.faces, self.dropped))
        return len(self.faces.vertices) - before

    def straighten(self, edges: Array) -> None:
        """Replace the sides between pairs of vertices (n, 2) by their chords."""
        bends = self.faces.bends.copy()
        bends[self._sides_on(self.faces, edges, edges[:, 0])[0]] = 0
        self.faces = dataclasses.replace(self.faces, bends=bends)

    def drop(self, is_chosen: Array, heirs: Array | int = -1) -> int:
        """Drop faces, whose places the cells `heirs` take, and count them."""
        chosen = self.faces.take(np.flatnonzero(is_chosen))
        chosen.heirs[:] = heirs
        self.faces = self.faces.take(np.flatnonzero(~is_chosen))
        self.dropped = self.dropped.followed_by(chosen)
        return len(chosen)

    def _sides_on(self, faces: Faces, edges: Array, values: Array) -> tuple[Array, Array]:
        """Each side that lies on one of any rank's edges (n, 2), and that edge's value."""
        # Few sides have both ends on the edges, and only those are looked up.
        named = np.concatenate([edges.ravel(), faces.vertices])
        is_end = np.arange(len(named)) < edges.size
        is_end = Directory(self.comm, named).combine(is_end, np.logical_or)[edges.size :]
        sides = np.flatnonzero(is_end & faces.ahead(is_end))
        wanted = np.sort(faces.ends(sides), axis=1)
        rows, values = look_up(self.comm, wanted, np.sort(edges, axis=1), values)
        return sides[rows], values

    def _split(self, faces: Faces, splits: Array) -> Faces:
        found = np.stack(self._sides_on(faces, splits[:, :2], splits[:, 2]), axis=1)
        sides, vertices = found[unique_rows(found)[0]].T
        points = fetch(self.comm, self._points, vertices)

        # All sides of an edge measure from its lower vertex, and so agree on the order.
        ways = np.where(np.less(*faces.ends(sides).T), 1, -1)
        segments = faces.segments(sides)
        low, high = np.where(ways[:, None, None] > 0, segments, segments[:, ::-1]).swapaxes(0, 1)
        along = ((points - low) * (high - low)).sum(axis=1)
        order = np.lexsort([ways * vertices, ways * along, sides])

        count = len(faces.vertices)
        repeats = 1 + np.bincount(sides, minlength=count)
        faces = faces.with_sides(np.repeat(np.arange(count), repeats))
        added = sides[order] + 1 + np.arange(len(sides))
        faces.vertices[added] = vertices[order]
        faces.corners[added] = points[order]
        return faces


def heirs_of(comm: MPI.Comm, faces: Faces, cells: Array) -> Array:
    """For indices of cells in the input, those that took their places; or -1, where none did."""
    cells = cells.astype(np.int64)
    is_dropped = faces.heirs != faces.indices
    is_pending = anywhere(comm, is_dropped.any())
    while is_pending:  # An heir may have been dropped in its turn.
        rows, heirs = look_up(
            comm, cells[:, None], faces.indices[is_dropped, None], faces.heirs[is_dropped]
        )
        cells[rows] = heirs
        is_pending = anywhere(comm, len(rows) > 0)
    return cells


def without_repeats(faces: Faces) -> Faces:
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
