"""A CAD model in Gmsh: its faces and curves, and its flat triangles. Lengths are millimetres."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import LimitError
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.gmsh_session import LINE, TRIANGLE, temporary_model

MAX_CELLS = 2_000_000
"""The most cells that a size may ask for. Each takes over a kilobyte on the rank that reads."""

_ENDINGS = {
    "step": rb"END-ISO-10303-21",
    "iges": rb"S[ \d]{7}G[ \d]{7}D[ \d]{7}P[ \d]{7}",  # The counts of the lines of each section.
    "brep": rb"\*\s+[-+ie]\d+ \d+",  # After the last list of parts comes the whole shape.
}
_TAIL_SIZE = 4096

_UNIT = "Geometry.OCCTargetUnit"
_PRECISION = "Mesh.LcIntegrationPrecision"  # Of the spacing of the nodes along a curve.
_OPTIONS = {
    _PRECISION: 1e-9,
    "Geometry.OCCFixDegenerated": 0,
    "Geometry.OCCFixSmallEdges": 0,
    "Geometry.OCCFixSmallFaces": 0,
    "Geometry.OCCImportLabels": 0,
    "Geometry.OCCMakeSolids": 0,
    "Geometry.OCCScaling": 1,
    "Geometry.OCCSewFaces": 0,
    "Geometry.Tolerance": 1e-8,
    "Mesh.MinimumCurveNodes": 3,
}
_EQUILATERAL = math.sqrt(3) / 4  # The area of an equilateral triangle with sides of length 1.
_SEWING = 1e-6  # By default, faces are joined within this fraction of the model's size.
_GRADING = 0.5  # Away from a refined place, the size grows by this much for each unit of distance.
_ELEMENTARY = "Plane", "Cylinder", "Cone", "Sphere", "Torus"  # These have closed-form projections.
_MAX_STEPS = 12
_CONVERGED = 1e-10  # The last step of a projection is below this fraction of the face's size.
_NEAREST = 4  # The size at a point follows from this many refined places.


class SewingError(MeshError):
    """Gmsh has failed on a model whose faces were sewn."""


class Triangulation(NamedTuple):
    """Flat triangles whose vertices lie on a model.

    Attributes:
        points: (vertices, 3).
        triangles: (triangles, 3), their vertices.
        faces: (triangles,), the tag of each triangle's face.
        segments: (segments, 2), the edges that lie on the curves round the faces. The seam along
            which a closed face meets itself is no such curve.
        curves: (segments,), the tag of each segment's curve.
    """

    points: Array
    triangles: Array
    faces: Array
    segments: Array
    curves: Array


@contextlib.contextmanager
def opened(path: Path, format_name: str) -> Iterator[Model]:
    """The model in a file, for the duration of a block."""
    _check_ending(path, format_name)
    with temporary_model(_OPTIONS) as gmsh:
        try:
            _import_in_millimetres(gmsh, path, format_name)
        except Exception as error:  # Gmsh raises nothing more specific.
            raise MeshError(
                f"the file is damaged, or is no {format_name.upper()} file ({error})."
            ) from None
        if not gmsh.model.getEntities(2):
            raise MeshError(
                "the file has no faces; export its surfaces or solids, not only curves."
            )
        model = Model(gmsh)
        if model.has_solids:
            # Loose faces keep the precise spacing, so that two copies of a curve get equal nodes.
            gmsh.option.setNumber(_PRECISION, 1e-3)
        yield model


def _check_ending(path: Path, format_name: str) -> None:
    """Refuse a file that is cut off. OpenCASCADE would read a part of it, or never return."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_SIZE, 0))
        tail = file.read()
    if not re.search(_ENDINGS[format_name], tail):
        raise MeshError(f"the file is cut off, or is no {format_name.upper()} file.")


def _import_in_millimetres(gmsh: ModuleType, path: Path, format_name: str) -> None:
    """Import a file, whatever unit the user has set in Gmsh before."""
    load = functools.partial(gmsh.model.occ.importShapes, str(path), False, format_name)
    users_unit = gmsh.option.getString(_UNIT)
    try:
        gmsh.option.setString(_UNIT, "MM")
        load()
    except Exception:
        # No unit can be set before OpenCASCADE has read its first file. Then it is still "MM".
        gmsh.option.setString(_UNIT, "")
        load()
    finally:
        gmsh.option.setString(_UNIT, users_unit)
    gmsh.model.occ.synchronize()


class Model:
    """Gmsh's current model."""

    def __init__(self, gmsh: ModuleType) -> None:
        self._gmsh = gmsh
        self._model = gmsh.model
        self._failure = MeshError  # The kind of error for a failure of Gmsh.
        self._fine_places = np.zeros((0, 3))
        self._fine_sizes = np.zeros(0)

    @property
    def has_solids(self) -> bool:
        """Whether the model has solids, whose faces the file itself has joined."""
        return bool(self._model.getEntities(3))

    def sew(self, tolerance: float | None) -> None:
        """Join loose faces along the curves that they have in common."""
        low, high = np.reshape(self._model.getBoundingBox(-1, -1), (2, 3))
        diameter = float(np.linalg.norm(high - low))
        tolerance = max(tolerance or 0, _SEWING * diameter)
        area = self._area()

        self._failure = SewingError
        with self._explained("join the faces"):
            self._model.occ.healShapes(tolerance=tolerance)
            self._model.occ.synchronize()
        if not math.isclose(self._area(), area, rel_tol=10 * tolerance / diameter):
            raise SewingError("joining the faces has changed their area.")

    def size_for(self, num_cells: float) -> float:
        """The width of the cells, if that many equilateral triangles cover the faces."""
        return math.sqrt(self._area() / _EQUILATERAL / num_cells)

    def refine_round(self, corners: Array) -> None:
        """Make later meshes half as coarse round some triangles (n, 3, 3)."""
        lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        middles = (corners + np.roll(corners, 1, axis=1)) / 2
        self._fine_places = np.concatenate([self._fine_places, middles.reshape(-1, 3)])
        self._fine_sizes = np.append(self._fine_sizes, lengths.max(axis=1).repeat(3) / 2)

        tree = scipy.spatial.KDTree(self._fine_places)
        sizes = self._fine_sizes
        count = min(_NEAREST, len(sizes))

        def size_at(dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
            distances, places = tree.query((x, y, z), count)
            beyond = np.maximum(distances - sizes[places], 0)
            return min(size, (sizes[places] + _GRADING * beyond).min())

        self._model.mesh.setSizeCallback(size_at)

    def triangulate(self, size: float) -> Triangulation:
        """Mesh the faces afresh, with edges no longer than about `size`."""
        if size < self.size_for(MAX_CELLS):
            raise LimitError(
                f"this size asks for more than the limit of {MAX_CELLS:,} cells. Check its unit, "
                "or read the file with a larger size, and use mesh.refine."
            )
        mesh = self._model.mesh
        mesh.clear()
        self._gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        with self._explained("mesh the faces"):
            mesh.generate(2)

        face_tags = [tag for _, tag in self._model.getEntities(2)]
        triangles, faces = self._elements(TRIANGLE, face_tags)
        unmeshed = np.setdiff1d(face_tags, faces)
        if len(unmeshed):
            raise self._failure(f"Gmsh leaves face {unmeshed[0]} without cells; try another size.")
        segments, curves = self._elements(LINE, self._rim_curves(face_tags))

        labels, coordinates, _ = mesh.getNodes()
        used = np.unique(triangles)
        order = np.argsort(labels)
        points = coordinates.reshape(-1, 3)[order[np.searchsorted(labels, used, sorter=order)]]
        is_edge = (segments[:, 0] != segments[:, 1]) & np.isin(segments, used).all(axis=1)
        segments = np.searchsorted(used, segments[is_edge])
        return Triangulation(
            points, np.searchsorted(used, triangles), faces, segments, curves[is_edge]
        )

    def closest_points(self, dim: int, tag: int, points: Array) -> Array:
        """The nearest points of a curve or a face. Each row of `points` (n, m, 3) is a cluster."""
        if dim == 1 or self._model.getType(dim, tag) in _ELEMENTARY:
            return self._search(dim, tag, points)[0]

        # A search of a free-form face is slow, so it only finds a start for each row of points.
        _, starts = self._search(dim, tag, points[:, points.shape[1] // 2])
        targets = points.reshape(-1, 3)
        closest = self._descend(tag, targets, starts.repeat(points.shape[1], axis=0))
        has_failed = np.isnan(closest[:, 0])
        if has_failed.any():
            closest[has_failed], _ = self._search(dim, tag, targets[has_failed])
        return closest.reshape(points.shape)

    def _area(self) -> float:
        return sum(abs(self._model.occ.getMass(*face)) for face in self._model.getEntities(2))

    @contextlib.contextmanager
    def _explained(self, task: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Gmsh raises nothing more specific.
            raise self._failure(f"Gmsh cannot {task} ({error}); try another size.") from None

    def _search(self, dim: int, tag: int, points: Array) -> tuple[Array, Array]:
        """The closest points by OpenCASCADE's global search, and their parameters (n, dim)."""
        closest, parameters = self._model.getClosestPoint(dim, tag, points.ravel())
        return np.reshape(closest, points.shape), np.reshape(parameters, (-1, dim))

    def _descend(self, face: int, targets: Array, starts: Array) -> Array:
        """The closest points by the Gauss-Newton method, or NaN where that fails, as at a seam."""
        low, high = self._model.getParametrizationBounds(2, face)
        tolerance = _CONVERGED * np.ptp(targets, axis=0).max()
        closest = np.full_like(targets, np.nan)
        active = np.arange(len(targets))
        uv = starts
        for _ in range(_MAX_STEPS):
            x = self._model.getValue(2, face, uv.ravel()).reshape(-1, 3)
            a, b = self._model.getDerivative(2, face, uv.ravel()).reshape(-1, 2, 3).swapaxes(0, 1)
            normals = np.cross(a, b)
            duals = np.stack([np.cross(b, normals), np.cross(normals, a)], axis=1)
            steps = np.einsum("pij,pj->pi", duals, targets[active] - x)
            steps /= (normals**2).sum(axis=1, keepdims=True)

            moves = steps[:, :1] * a + steps[:, 1:] * b
            has_converged = np.linalg.norm(moves, axis=1) <= tolerance
            closest[active[has_converged]] = (x + moves)[has_converged]
            goes_on = ~has_converged & np.isfinite(steps).all(axis=1)
            active = active[goes_on]
            uv = np.clip(uv + steps, low, high)[goes_on]
            if len(active) == 0:
                break
        return closest

    def _rim_curves(self, face_tags: list[int]) -> list[int]:
        """The curves that bound a face, other than its seams. A face lists a seam twice."""
        rims: set[int] = set()
        for face in face_tags:
            boundary = self._model.getBoundary([(2, face)], combined=False, oriented=False)
            counts = collections.Counter(abs(tag) for _, tag in boundary)
            rims.update(tag for tag, count in counts.items() if count == 1)
        return sorted(rims)

    def _elements(self, kind: int, tags: list[int]) -> tuple[Array, Array]:
        """The node labels of the lines or the triangles on some entities, and each one's entity."""
        num_nodes = 2 if kind == LINE else 3
        blocks = [self._model.mesh.getElementsByType(kind, tag)[1] for tag in tags]
        nodes = np.concatenate([np.zeros(0, np.uint64), *blocks]).reshape(-1, num_nodes)
        entities = np.repeat(
            np.array(tags, np.int64), [len(block) // num_nodes for block in blocks]
        )
        return nodes, entities
