"""How the grids of an XDMF file belong together: meshes, their pieces, and steps in time."""

import functools
import re
from collections import defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.xdmf.grids import CENTERS, Document, unsupported
from vem_petsc.io.parsing.limits import LimitError
from vem_petsc.io.raw_mesh import RawMesh, Steps
from vem_petsc.utilities.arrays import Array

_POINTER = re.compile(r"xpointer\((?:/Xdmf)?(/.*)/(?:Geometry|\*\[self::.*\])\)")


class _Step(NamedTuple):
    """A grid with arrays, its time, and the grid that has its points."""

    grid: Element
    time: float
    mesh: Element


class GridLayout:
    """The grids of a document. A spatial collection counts as one grid, made of its pieces.

    Attributes:
        places: The position of each grid in the file.
        notes: A phrase for each array that was left out.
    """

    def __init__(self, file: Document) -> None:
        self._file = file
        self.places = {grid: place for place, grid in enumerate(file.root.iter("Grid"))}
        self.notes: list[str] = []
        self._parents = {grid: outer for outer in self.places for grid in outer.findall("Grid")}
        self._meshes = [grid for grid in self.places if _has(grid, "Topology", "Geometry")]
        self._pointed = functools.cache(self._find)

    def first_mesh(self) -> Element:
        """The first mesh; or the last of its series, if each step there has a mesh of its own."""
        if not self._meshes:
            raise MeshError("there is no <Grid> with a <Topology> and a <Geometry>.")
        mesh = self._whole(self._meshes[0])
        if not _is_collection(series := self._parents.get(mesh), "Temporal"):
            return mesh
        wholes = map(self._whole, self._meshes[::-1])
        return next(whole for whole in wholes if self._parents.get(whole) is series)

    def elements(self, grid: Element) -> RawMesh:
        """The elements of a mesh, or of all its pieces."""
        parts = [self._file.elements(piece) for piece in _pieces(grid)]
        return parts[0] if len(parts) == 1 else RawMesh.concatenate(parts)

    def grids_of_tags(self) -> list[Element]:
        """The grids that have cells and arrays, but no points."""
        grids = (grid for grid in self.places if _has(grid, "Topology", "Attribute"))
        return [grid for grid in grids if not _has(grid, "Geometry")]

    def included(self, grid: Element) -> list[Element]:
        """The meshes that a grid's pointer names, or else all of them."""
        found = (self._pointed(each.get("xpointer", "")) for each in grid.iterfind("{*}include"))
        return next(filter(None, found), self._meshes)

    def series(self, main: Element, mesh: RawMesh) -> dict[str, Steps]:
        """The steps of each array on a mesh, which is that of the grid `main`."""
        found: dict[tuple[str, int], list[_Step]] = defaultdict(list)
        for step in self._steps():
            for attribute in next(iter(_pieces(step.grid)), step.grid).findall("Attribute"):
                if not unsupported(attribute):
                    dim = CENTERS[attribute.get("Center", "Node")]
                    found[attribute.get("Name", ""), dim].append(step)
                elif step.mesh is main:
                    self.notes.append(unsupported(attribute))

        @functools.cache
        def is_same(grid: Element) -> bool:
            try:
                other = mesh if grid is main else self.elements(grid)
            except LimitError:
                raise
            except MeshError:  # Such as a volume mesh, which is not the one that is read.
                return False
            return np.array_equal(other.points, mesh.points) and _has_cells_of(other, mesh)

        series = {}
        for (name, dim), steps in found.items():
            # An array of one name may go on in another series, on another mesh.
            lasts = {self._parents.get(step.grid): step.mesh for step in steps}
            steps = [step for step in steps if is_same(lasts[self._parents.get(step.grid)])]
            read = functools.partial(self._read, main, mesh, steps, name, dim)
            if steps:
                series[name] = Steps(dim, np.array([step.time for step in steps]), read)
        return series

    def _steps(self) -> list[_Step]:
        """The grids that are steps of a series, or that include both points and cells."""
        steps = []
        times: dict[Element | None, list[float]] = {}
        counts: dict[Element | None, int] = defaultdict(int)
        for grid in self.places:
            outer = self._parents.get(grid)
            if self._whole(grid) is not grid or not (pieces := _pieces(grid)):
                continue
            if _has(pieces[0], "Topology", "Geometry") and _is_collection(outer, "Temporal"):
                mesh = grid
            elif not _has(pieces[0], "Topology") and _has(pieces[0], "Attribute"):
                mesh = self._whole(self.included(pieces[0])[0])
            else:
                continue
            if outer not in times:
                times[outer] = self._listed_times(outer)
            time = next((each.get("Value") for each in grid.iter("Time")), None)
            position = counts[outer]
            counts[outer] += 1
            listed = times[outer][position : position + 1] or [position]
            steps.append(_Step(grid, float(time or listed[0]), mesh))
        return steps

    def _listed_times(self, series: Element | None) -> list[float]:
        """The times that a collection gives for all its steps: a list, or a start and a stride."""
        time = None if series is None else series.find("Time[DataItem]")
        if series is None or time is None:
            return []
        values = self._file.values(time[0]).ravel()
        if time.get("TimeType") == "HyperSlab":
            values = values[0] + values[1] * np.arange(len(series))
        return values.tolist()

    def _read(
        self, main: Element, mesh: RawMesh, steps: list[_Step], name: str, dim: int, index: int
    ) -> Array:
        step = steps[index]
        pieces = _pieces(steps[index].grid)
        if step.mesh is not main or len(pieces) > 1:
            parts = [self._file.elements(piece, has_arrays=False) for piece in _pieces(step.mesh)]
            if not _has_cells_of(RawMesh.concatenate(parts), mesh):
                raise MeshError("it lies on another mesh than the last step, whose mesh was read.")
        else:
            parts = [mesh]
        counts = (len(part.shapes if dim else part.points) for part in parts)
        pairs = zip(pieces, counts, strict=False)
        return np.concatenate([self._file.array(piece, name, dim, n) for piece, n in pairs])

    def _whole(self, grid: Element) -> Element:
        """The spatial collection that a grid is a piece of, or else the grid itself."""
        while _is_collection(self._parents.get(grid), "Spatial"):
            if _is_collection(grid, "Temporal"):
                raise MeshError("a spatial collection of time series is not supported.")
            grid = self._parents[grid]
        return grid

    def _find(self, pointer: str) -> list[Element]:
        path = _POINTER.fullmatch(pointer)
        named = self._file.root.findall("." + path[1]) if path else []
        return [grid for grid in named if _has(grid, "Topology", "Geometry")]


def _pieces(grid: Element) -> list[Element]:
    """The grids of a spatial collection, or a plain grid itself. Other collections have none."""
    if _is_collection(grid, "Spatial"):
        return [piece for inner in grid.findall("Grid") for piece in _pieces(inner)]
    return [] if grid.get("GridType") in ("Collection", "Tree") else [grid]


def _is_collection(grid: Element | None, kind: str) -> bool:
    if grid is None or grid.get("GridType") != "Collection":
        return False
    return grid.get("CollectionType", "Spatial") == kind


def _has(grid: Element, *tags: str) -> bool:
    return all(grid.find(tag) is not None for tag in tags)


def _has_cells_of(a: RawMesh, b: RawMesh) -> bool:
    """Whether two meshes have the same cells, wherever their points are."""
    return len(a.points) == len(b.points) and np.array_equal(a.nodes, b.nodes)
