"""The changes that repairs are made of: merge vertices, split or straighten edges, drop faces."""

import dataclasses

import numpy as np

from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.parallel.components import component_labels
from vem_petsc.parallel.exchange import fetch
from vem_petsc.parallel.index_map import number_keys
from vem_petsc.parallel.rendezvous import Directory, anywhere, look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, unique_rows

_NO_VERTEX = np.iinfo(np.int64).max  # The neutral element of a minimum over vertices.


class Editor:
    """A mesh under repair, whose faces stay on their ranks.

    Any rank may ask to merge, split or straighten any rank's sides, so those calls are collective.

    Args:
        comm: The communicator.
        faces: This rank's faces.
        points: This rank's share of the points.

    Attributes:
        faces: This rank's faces as they are now.
        dropped: The faces that were dropped. Later merges and splits apply to them too, because
            the tags of their sides belong to the edges that those sides have become.
    """

    def __init__(self, comm: MPI.Comm, faces: Faces, points: Array) -> None:
        self._comm = comm
        self._points = points
        self.faces = faces
        self.dropped = faces.take(np.zeros(0, np.int64))

    def merge(self, pairs: Array) -> int:
        """Merge pairs (n, 2) of vertices. Each connected group is replaced by its lowest vertex.

        Returns:
            This rank's part of the number of vertices that were replaced.
        """
        paired = pairs.ravel()
        lowest = _lowest_connected(self._comm, paired)
        self.faces = without_repeats(self._renumbered(self.faces, paired, lowest))
        self.dropped = self._renumbered(self.dropped, paired, lowest)
        return Directory(self._comm, paired[lowest != paired]).count()

    def split(self, splits: Array) -> int:
        """For each row (n, 3), insert the third vertex into every side between the first two.

        Returns:
            How many corners this rank's faces have gained.
        """
        num_corners = len(self.faces.vertices)
        self.faces = self._split(self.faces, splits)
        self.dropped = self._split(self.dropped, splits)
        return len(self.faces.vertices) - num_corners

    def straighten(self, edges: Array) -> None:
        """Replace the sides between pairs of vertices (n, 2) by their chords."""
        sides, _ = self._sides_on(self.faces, edges, edges[:, 0])
        bends = self.faces.bends.copy()
        bends[sides] = 0
        self.faces = dataclasses.replace(self.faces, bends=bends)

    def drop(self, is_chosen: Array, replaced_by: Array | int = -1) -> int:
        """Drop some faces and count them. `replaced_by` sets their `Faces.replaced_by`."""
        chosen = self.faces.take(np.flatnonzero(is_chosen))
        chosen.replaced_by[:] = replaced_by
        self.faces = self.faces.take(np.flatnonzero(~is_chosen))
        self.dropped = self.dropped.followed_by(chosen)
        return len(chosen)

    def remove_repeats(self) -> None:
        """Apply `without_repeats` to this rank's faces."""
        self.faces = without_repeats(self.faces)

    def _renumbered(self, faces: Faces, old: Array, new: Array) -> Faces:
        """Replace the `old` vertices, given by any rank, with `new` ones, which are no higher."""
        directory = Directory(self._comm, np.concatenate([old, faces.vertices]))
        candidates = np.concatenate([new, faces.vertices])
        vertices = directory.combine(candidates, np.minimum, _NO_VERTEX)[len(old) :]
        corners = fetch(self._comm, self._points, vertices)
        return dataclasses.replace(faces, vertices=vertices, corners=corners)

    def _sides_on(self, faces: Faces, edges: Array, values: Array) -> tuple[Array, Array]:
        """Find the sides that lie on `edges` (n, 2), given by any rank, and those edges' values."""
        # Few sides have both ends among the vertices of the edges, and only those are looked up.
        is_marked = is_among(self._comm, faces.vertices, edges.ravel())
        sides = np.flatnonzero(is_marked & faces.ahead(is_marked))

        wanted = np.sort(faces.ends(sides), axis=1)
        rows, values = look_up(self._comm, wanted, np.sort(edges, axis=1), values)
        return sides[rows], values

    def _split(self, faces: Faces, splits: Array) -> Faces:
        sides, vertices = self._sides_on(faces, splits[:, :2], splits[:, 2])
        distinct, _ = unique_rows(np.stack([sides, vertices], axis=1))
        sides = sides[distinct]
        vertices = vertices[distinct]
        points = fetch(self._comm, self._points, vertices)

        # Sort the new vertices along each side. All sides of an edge measure from its lower vertex,
        # and so they agree on the order.
        starts, ends = faces.ends(sides).T
        is_ascending = starts < ends
        segments = faces.segments(sides)
        segments = np.where(is_ascending[:, None, None], segments, segments[:, ::-1])
        low, high = segments.swapaxes(0, 1)
        along = ((points - low) * (high - low)).sum(axis=1)
        signs = np.where(is_ascending, 1, -1)
        order = np.lexsort([signs * vertices, signs * along, sides])

        # Repeat a side for each of its new vertices, and let each repeat start at one of them.
        num_sides = len(faces.vertices)
        num_parts = 1 + np.bincount(sides, minlength=num_sides)
        faces = faces.with_sides(np.repeat(np.arange(num_sides), num_parts))
        inserted = sides[order] + 1 + np.arange(len(sides))
        faces.vertices[inserted] = vertices[order]
        faces.corners[inserted] = points[order]
        return faces


def _lowest_connected(comm: MPI.Comm, paired: Array) -> Array:
    """For each vertex in a flattened list of pairs, the lowest vertex connected to it by pairs."""
    vertex_map, vertices = number_keys(comm, paired[:, None])
    pairs = np.arange(len(paired)) // 2
    labels = component_labels(vertex_map, len(paired) // 2, pairs, vertices)
    return Directory(comm, labels[pairs]).combine(paired, np.minimum, _NO_VERTEX)


def is_among(comm: MPI.Comm, vertices: Array, marked: Array) -> Array:
    """Whether each of this rank's vertices is among those that any rank has marked. Collective."""
    both = np.concatenate([marked, vertices])
    is_marked = np.arange(len(both)) < len(marked)
    return Directory(comm, both).combine(is_marked, np.logical_or)[len(marked) :]


def surviving_cells(comm: MPI.Comm, faces: Faces, cells: Array) -> Array:
    """Find what has become of some input cells, by following `Faces.replaced_by`. Collective.

    Args:
        comm: The communicator.
        faces: This rank's repaired faces, the dropped ones included.
        cells: Indices of any rank's cells.

    Returns:
        The same indices, with each dropped cell replaced by the cell that took its place, or by -1.
    """
    cells = cells.astype(np.int64)
    is_dropped = faces.replaced_by != faces.indices
    dropped = faces.indices[is_dropped, None]
    replacements = faces.replaced_by[is_dropped]

    is_pending = anywhere(comm, is_dropped.any())
    while is_pending:  # A replacement may have been dropped in its turn.
        rows, replaced_by = look_up(comm, cells[:, None], dropped, replacements)
        cells[rows] = replaced_by
        is_pending = anywhere(comm, len(rows) > 0)
    return cells


def without_repeats(faces: Faces) -> Faces:
    """Remove the sides from a vertex to itself, and *spikes*: two sides that go out and back.

    A face that is left with fewer than three sides is removed. If there is nothing to remove, the
    result is `faces` itself.
    """
    while True:
        is_removed = faces.vertices == faces.end_vertices
        is_removed |= (faces.sizes < 3)[faces.owners]
        if not is_removed.any():
            starts_spike = faces.vertices == faces.ahead(faces.end_vertices)
            if not starts_spike.any():
                return faces

            # Successive spikes share a side, so each round removes only the first of a run.
            is_first = starts_spike & ~faces.behind(starts_spike)
            is_removed = is_first | faces.behind(is_first)
            # A face that consists only of spikes has no first spike, and is removed whole.
            is_removed |= faces.reduce(starts_spike, np.logical_and)[faces.owners]
        faces = faces.with_sides(np.flatnonzero(~is_removed))
