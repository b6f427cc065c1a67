"""How the grids of an XDMF file belong together.

A *mesh* is a grid with a <Topology> and a <Geometry>. A *spatial collection* is a grid whose
children are the *pieces* of one mesh, and counts as a single grid here. A *temporal collection* is
a grid whose children are the *steps* of a series. A step either is a mesh itself, or has only
arrays and includes its mesh by an XPointer.
"""

import functools
import re
from collections import Counter, defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Steps
from vem_petsc.io.formats.xdmf.grids import Document, attribute_dim, unsupported_note
from vem_petsc.io.parsing.limits import LimitError
from vem_petsc.utilities.arrays import Array

# A pointer to a grid's <Geometry>, or to several of its children.
_POINTER = re.compile(r"xpointer\((?:/Xdmf)?(?P<grid>/.*)/(?:Geometry|\*\[self::.*\])\)")


class _Step(NamedTuple):
    """A grid with arrays.

    Attributes:
        grid: The grid.
        time: Its time.
        mesh_grid: The grid that has its points and cells, which may be `grid` itself.
        parent: The collection that it is in, if any.
    """

    grid: Element
    time: float
    mesh_grid: Element
    parent: Element | None


class _ArrayKey(NamedTuple):
    """The name of an array, and 0 if it is on the points or 2 if it is on the cells."""

    name: str
    dim: int


class GridLayout:
    """The grids of a document.

    Attributes:
        positions: The position of each grid in the file.
        notes: A phrase for each array that `series` has left out.
    """

    def __init__(self, document: Document) -> None:
        grids = list(document.root.iter("Grid"))
        self.positions = {grid: position for position, grid in enumerate(grids)}
        self.notes: list[str] = []
        self._document = document
        self._parents = {inner: grid for grid in grids for inner in grid.findall("Grid")}
        self._meshes = [grid for grid in grids if _is_mesh(grid)]
        self._meshes_by_pointer: dict[str, list[Element]] = {}

    def main_grid(self) -> Element:
        """The grid of the file's first mesh. If that mesh is in a series, take the last step's."""
        if not self._meshes:
            raise MeshError("there is no <Grid> with a <Topology> and a <Geometry>.")
        first = self._whole(self._meshes[0])
        parent = self._parents.get(first)
        if not _is_collection(parent, "Temporal"):
            return first
        from_last = map(self._whole, reversed(self._meshes))
        return next(grid for grid in from_last if self._parents.get(grid) is parent)

    def read_mesh(self, grid: Element) -> FileMesh:
        """The mesh of a grid, with all its pieces joined."""
        pieces = [self._document.elements(piece) for piece in _pieces(grid)]
        return pieces[0] if len(pieces) == 1 else FileMesh.concatenate(pieces)

    def tag_grids(self) -> list[Element]:
        """The grids that have cells and arrays, but no points."""
        return [
            grid
            for grid in self.positions
            if _has(grid, "Topology") and _has(grid, "Attribute") and not _has(grid, "Geometry")
        ]

    def included_meshes(self, grid: Element) -> list[Element]:
        """The meshes that a grid includes by an XPointer. If there are none, return all meshes."""
        for include in grid.iterfind("{*}include"):
            meshes = self._meshes_named_by(include.get("xpointer", ""))
            if meshes:
                return meshes
        return self._meshes

    def series(self, main_grid: Element, mesh: FileMesh) -> dict[str, Steps]:
        """The steps of each array on `mesh`, which has been read from `main_grid`."""

        @functools.cache
        def holds_the_mesh(grid: Element) -> bool:
            try:
                other = mesh if grid is main_grid else self.read_mesh(grid)
            except LimitError:
                raise
            except MeshError:  # The grid may be a volume mesh, and so is not the one that we read.
                return False
            return np.array_equal(other.points, mesh.points) and _have_same_cells(other, mesh)

        series = {}
        for key, steps in self._steps_by_array(main_grid).items():
            # An array of one name may be in several collections, on different meshes. A collection
            # counts if its last step is on our mesh.
            last_meshes = {step.parent: step.mesh_grid for step in steps}
            steps = [step for step in steps if holds_the_mesh(last_meshes[step.parent])]
            if steps:
                times = np.array([step.time for step in steps])
                read_step = functools.partial(self._read_step, main_grid, mesh, key, steps)
                series[key.name] = Steps(key.dim, times, read_step)
        return series

    def _steps_by_array(self, main_grid: Element) -> dict[_ArrayKey, list[_Step]]:
        """The steps that have each array. An unsupported array on the main grid gets a note."""
        steps = defaultdict(list)
        for step in self._steps():
            first_piece = _pieces(step.grid)[0]
            for attribute in first_piece.findall("Attribute"):
                note = unsupported_note(attribute)
                dim = attribute_dim(attribute)
                if not note and dim is not None:
                    steps[_ArrayKey(attribute.get("Name", ""), dim)].append(step)
                elif step.mesh_grid is main_grid:
                    self.notes.append(note)
        return steps

    def _steps(self) -> list[_Step]:
        """All steps, in the order of the file."""
        steps = []
        listed_times = functools.cache(self._listed_times)
        num_steps_in: Counter[Element | None] = Counter()
        for grid in self.positions:
            mesh_grid = self._mesh_of_step(grid)
            if mesh_grid is None:
                continue
            parent = self._parents.get(grid)
            time = _time_of(grid, listed_times(parent), position=num_steps_in[parent])
            num_steps_in[parent] += 1
            steps.append(_Step(grid, time, mesh_grid, parent))
        return steps

    def _mesh_of_step(self, grid: Element) -> Element | None:
        """The grid that has a step's points and cells, or None if `grid` is not a step."""
        if self._whole(grid) is not grid:
            return None
        pieces = _pieces(grid)
        if not pieces:
            return None

        first = pieces[0]
        if _is_mesh(first) and _is_collection(self._parents.get(grid), "Temporal"):
            return grid
        if _has(first, "Attribute") and not _has(first, "Topology"):
            return self._whole(self.included_meshes(first)[0])
        return None

    def _listed_times(self, collection: Element | None) -> list[float]:
        """The times that a collection may give for all its steps."""
        if collection is None:
            return []
        time = collection.find("Time[DataItem]")
        if time is None:
            return []

        values = self._document.items.values(time[0]).ravel()
        if time.get("TimeType") == "HyperSlab":
            start = values[0]
            stride = values[1]
            values = start + stride * np.arange(len(collection))
        return values.tolist()

    def _read_step(
        self, main_grid: Element, mesh: FileMesh, key: _ArrayKey, steps: list[_Step], index: int
    ) -> Array:
        """The values of an array at one of its steps, with those of all pieces end to end."""
        step = steps[index]
        pieces = _pieces(step.grid)
        if step.mesh_grid is main_grid and len(pieces) == 1:
            piece_meshes = [mesh]
        else:
            piece_meshes = [
                self._document.elements(piece, has_arrays=False)
                for piece in _pieces(step.mesh_grid)
            ]
            if not _have_same_cells(FileMesh.concatenate(piece_meshes), mesh):
                raise MeshError("it lies on another mesh than the last step, whose mesh was read.")

        values = []
        for piece, piece_mesh in zip(pieces, piece_meshes, strict=False):
            count = len(piece_mesh.points) if key.dim == 0 else len(piece_mesh.shapes)
            values.append(self._document.array(piece, key.name, key.dim, count))
        return np.concatenate(values)

    def _whole(self, grid: Element) -> Element:
        """The outermost spatial collection that a grid is a piece of, or else the grid itself."""
        while _is_collection(self._parents.get(grid), "Spatial"):
            if _is_collection(grid, "Temporal"):
                raise MeshError("a spatial collection of time series is not supported.")
            grid = self._parents[grid]
        return grid

    def _meshes_named_by(self, pointer: str) -> list[Element]:
        """The meshes that an XPointer names. Many steps share a pointer, so this is cached."""
        if pointer not in self._meshes_by_pointer:
            match = _POINTER.fullmatch(pointer)
            grids = self._document.root.findall("." + match["grid"]) if match else []
            self._meshes_by_pointer[pointer] = [grid for grid in grids if _is_mesh(grid)]
        return self._meshes_by_pointer[pointer]


def _time_of(step: Element, listed_times: list[float], position: int) -> float:
    """A step's time: its <Time>, or else `listed_times[position]`, or else `position` itself."""
    time = next(step.iter("Time"), None)
    if time is not None and time.get("Value"):
        return float(time.attrib["Value"])
    if position < len(listed_times):
        return float(listed_times[position])
    return float(position)


def _pieces(grid: Element) -> list[Element]:
    """The pieces of a spatial collection, or `[grid]` for a single grid.

    Other kinds of collection have no pieces.
    """
    if _is_collection(grid, "Spatial"):
        return [piece for inner in grid.findall("Grid") for piece in _pieces(inner)]
    if grid.get("GridType") in ("Collection", "Tree"):
        return []
    return [grid]


def _is_collection(grid: Element | None, collection_type: str) -> bool:
    if grid is None or grid.get("GridType") != "Collection":
        return False
    return grid.get("CollectionType", "Spatial") == collection_type


def _is_mesh(grid: Element) -> bool:
    return _has(grid, "Topology") and _has(grid, "Geometry")


def _has(grid: Element, tag: str) -> bool:
    return grid.find(tag) is not None


def _have_same_cells(a: FileMesh, b: FileMesh) -> bool:
    """Whether two meshes have the same connectivity, wherever their points are."""
    return len(a.points) == len(b.points) and np.array_equal(a.nodes, b.nodes)
