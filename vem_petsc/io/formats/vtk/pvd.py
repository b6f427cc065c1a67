"""The .pvd file that lists the steps of a ParaView series. Only one rank writes it.

    <VTKFile type="Collection">
      <Collection>
        <DataSet timestep="0.5" part="0" file="u_000003.pvtu"/>

Each step is a .pvtu file, which lists a piece for each rank: u_000003_p0.vtu, and so on. Steps with
the same time have different numbers as their `part`, and ParaView shows them together.
"""

import contextlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from vem_petsc.io.formats.vtk.grids import Grid, distinct_names, new_document
from vem_petsc.io.storage.files import Drafts, writing_errors
from vem_petsc.io.storage.xml_listing import Entry, Listing

_STEPS = "Collection"  # The XML tag of the list of steps, and also that list's name in a `Listing`.


class _PVDSchema:
    """The `xml_listing.Schema` of a .pvd file: it has one list, whose keys are the steps' times."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def parse(self, text: bytes) -> Element:
        try:
            root = ElementTree.fromstring(text)
            if root.find(_STEPS) is None:
                raise ValueError("it has no Collection")
            for step in root.iter("DataSet"):
                _time_of(step)  # This raises an error if the time is not a number.
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise ValueError(
                f'{self._path} is not a series that can be extended ({error}); the mode "w" '
                "replaces it."
            ) from None
        return root

    def list_name(self, element: Element) -> str | None:
        return _STEPS if element.tag == _STEPS else None

    def keys(self, entry: Element, number: int) -> list[str]:
        return [_time_key(_time_of(entry))]


class PVDSeries:
    """A series as one writer sees it. The caller holds the file's lock while it adds a step."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._schema = _PVDSchema(path)
        # The names that `VTKFile` gives to steps and pieces. No other file is ever removed.
        stem = re.escape(path.stem)
        self._generated_name = re.compile(rf"{stem}_(?P<number>\d{{6,}})(\.pvtu|_p\d+\.vtu)")
        self._written_steps: set[str] = set()  # The names of the steps from this writer.

    def check(self) -> None:
        """Refuse an existing file that is not a series."""
        if self._path.exists():
            with writing_errors(self._path), Listing(self._path, self._schema):
                pass

    def opened(self, replaces: bool) -> Listing:
        """The list of steps, which is empty if the series is new or is to be replaced."""
        empty_root = None
        if replaces or not self._path.exists():
            empty_root, _ = new_document("Collection")
        with writing_errors(self._path):
            return Listing(self._path, self._schema, empty_root)

    def generated_files(self) -> set[str]:
        """The names of the existing series' steps and pieces, if `VTKFile` has named them."""
        try:
            root = self._schema.parse(self._path.read_bytes())
        except (OSError, ValueError):
            return set()
        return self._files_of(root.iter("DataSet"))

    def next_stem(self, listing: Listing, obsolete: set[str]) -> str:
        """The stem of the next step's files, such as u_000004.

        Its number follows that of the last step. A number is skipped if its file exists, unless
        that file is among the `obsolete` ones, which are about to be removed.
        """
        number = 0
        last = listing.last(_STEPS, "DataSet")
        if last is not None:
            match = self._generated_name.fullmatch(last.element.get("file", ""))
            number = int(match["number"]) + 1 if match else last.number

        while True:
            stem = f"{self._path.stem}_{number:06d}"
            name = f"{stem}.pvtu"
            if name in obsolete or not os.path.lexists(self._path.with_name(name)):
                return stem
            number += 1

    def add(self, listing: Listing, name: str, grid: Grid, t: float, drafts: Drafts) -> set[str]:
        """List the step in the file `name`, and return the files of the steps that it replaces.

        The new step replaces another writer's step at the same time, unless the old step has an
        array that `grid` lacks. If some steps at that time remain, the new step gets the first
        unused `part` number.
        """
        array_names = _array_names(grid)
        replaced: list[Entry] = []
        taken_parts = set()
        for entry in listing.find(_STEPS, _time_key(t)):
            file = entry.element.get("file", "")
            is_from_other_writer = file not in self._written_steps
            if is_from_other_writer and _stored_names(self._path.parent / file) <= array_names:
                replaced.append(entry)
            else:
                taken_parts.add(entry.element.get("part", "0"))

        part = 0
        while str(part) in taken_parts:
            part += 1

        step = Element("DataSet", timestep=repr(t), part=str(part), file=name)
        listing.add(_STEPS, step, replaced)
        listing.draft(drafts)
        self._written_steps.add(name)
        return self._files_of(entry.element for entry in replaced)

    def remove(self, files: set[str]) -> None:
        """Remove files that the series no longer lists."""
        for name in files:
            with contextlib.suppress(OSError):
                self._path.with_name(name).unlink()

    def _files_of(self, steps: Iterable[Element]) -> set[str]:
        """The names of some steps' files and of their pieces, if `VTKFile` has named them."""
        names = set()
        for step in steps:
            name = step.get("file", "")
            if self._generated_name.fullmatch(name):
                names.add(name)
                pieces = _parse_step(self._path.with_name(name)).iter("Piece")
                names.update(piece.get("Source", "") for piece in pieces)
        return {name for name in names if self._generated_name.fullmatch(name)}


def _time_of(step: Element) -> float:
    return float(step.get("timestep", 0))


def _time_key(t: float) -> str:
    return repr(t + 0.0)  # Adding zero turns -0.0 into 0.0.


def _array_names(grid: Grid) -> set[str]:
    """The names that a grid's arrays get in a file."""
    point_names = distinct_names(name for name, _ in grid.point_data)
    cell_names = distinct_names(name for name, _ in grid.cell_data)
    return {*point_names, *cell_names}


def _stored_names(path: Path) -> set[str]:
    """The names of the arrays in a step's file."""
    names: set[str] = set()
    for section in _parse_step(path).iter():
        if section.tag.endswith(("PointData", "CellData")):
            names.update(array.get("Name", "") for array in section)
    return names


def _parse_step(path: Path) -> Element:
    """The XML of a step's file, which is empty if the file is missing or damaged."""
    try:
        return ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError):
        return Element("VTKFile")
