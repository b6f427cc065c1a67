"""The `.pvd` file that lists the steps of a ParaView series, on one rank."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from vem_petsc.io.formats.vtk import grids
from vem_petsc.io.formats.vtk.grids import Grid
from vem_petsc.io.storage.files import Drafts, writing_errors
from vem_petsc.io.storage.xml_listing import Entry, Listing

_STEPS = "Collection"


class _Schema:
    """The steps are one list, and are found by their times."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def parse(self, text: bytes) -> Element:
        try:
            root = ElementTree.fromstring(text)
            if root.find(_STEPS) is None:
                raise ValueError("it has no Collection")
            for step in root.iter("DataSet"):
                float(step.get("timestep", 0))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise ValueError(
                f'{self._path} is not a series that can be extended ({error}); the mode "w" '
                "replaces it."
            ) from None
        return root

    def list_name(self, element: Element) -> str | None:
        return _STEPS if element.tag == _STEPS else None

    def keys(self, entry: Element, number: int) -> list[str]:
        return [repr(float(entry.get("timestep", 0)) + 0.0)]


class PVDSeries:
    """One writer's view of a series. The caller holds the lock while it adds a step."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._schema = _Schema(path)
        self._pattern = re.compile(rf"{re.escape(path.stem)}_(\d{{6,}})(\.pvtu|_p\d+\.vtu)")
        self._written: set[str] = set()

    def check(self) -> None:
        """Refuse an existing file that is no series."""
        if self._path.exists():
            with writing_errors(self._path), Listing(self._path, self._schema):
                pass

    def opened(self, replaces: bool) -> Listing:
        """The list of steps, which is empty if the series is new or is to be replaced."""
        is_new = replaces or not self._path.exists()
        root = grids.document("Collection")[0] if is_new else None
        with writing_errors(self._path):
            return Listing(self._path, self._schema, root)

    def own_files(self) -> set[str]:
        """The steps and pieces that the existing series lists, as far as `VTKFile` named them."""
        try:
            root = self._schema.parse(self._path.read_bytes())
        except (OSError, ValueError):
            return set()
        return self._files_of(root.iter("DataSet"))

    def next_stem(self, listing: Listing, obsolete: set[str]) -> str:
        """The start of the next step's names. It passes over steps that are not `obsolete`."""
        last = listing.last(_STEPS, "DataSet")
        number = 0
        if last is not None:
            match = self._pattern.fullmatch(last.element.get("file", ""))
            number = int(match[1]) + 1 if match else last.number
        while True:
            stem = f"{self._path.stem}_{number:06d}"
            name = f"{stem}.pvtu"
            if name in obsolete or not os.path.lexists(self._path.with_name(name)):
                return stem
            number += 1

    def add(self, listing: Listing, name: str, grid: Grid, t: float, drafts: Drafts) -> set[str]:
        """List a step. Return the files of the steps that it replaces.

        Those are from other writers, have the same time, and hold no array that this step lacks.
        """
        names = _names_in(grid)
        replaced: list[Entry] = []
        parts = set()
        for entry in listing.find(_STEPS, repr(t + 0.0)):
            file = entry.element.get("file", "")
            if file not in self._written and _names_at(self._path.parent / file) <= names:
                replaced.append(entry)
            else:
                parts.add(entry.element.get("part", "0"))
        part = next(each for each in map(str, itertools.count()) if each not in parts)
        listing.add(_STEPS, Element("DataSet", timestep=repr(t), part=part, file=name), replaced)
        listing.draft(drafts)
        self._written.add(name)
        return self._files_of(entry.element for entry in replaced)

    def remove(self, files: set[str]) -> None:
        """Remove files that the series no longer lists."""
        for name in files:
            with contextlib.suppress(OSError):
                self._path.with_name(name).unlink()

    def _files_of(self, steps: Iterable[Element]) -> set[str]:
        found = set()
        for name in (step.get("file", "") for step in steps):
            if self._pattern.fullmatch(name):
                pieces = _parsed(self._path.with_name(name)).iter("Piece")
                found |= {name, *(piece.get("Source", "") for piece in pieces)}
        return set(filter(self._pattern.fullmatch, found))


def _names_in(grid: Grid) -> set[str]:
    """The names that a grid's arrays have in a file."""
    sections = grid.point_data, grid.cell_data
    return {each for arrays in sections for each in grids.distinct_names(n for n, _ in arrays)}


def _names_at(path: Path) -> set[str]:
    """The names of the arrays in a step's file."""
    sections = (
        each for each in _parsed(path).iter() if each.tag.endswith(("PointData", "CellData"))
    )
    return {array.get("Name", "") for section in sections for array in section}


def _parsed(path: Path) -> Element:
    """The XML of a step, which is empty if the step is lost."""
    try:
        return ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError):
        return Element("VTKFile")
