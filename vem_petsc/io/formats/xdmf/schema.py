"""The lists in an XDMF file, and the keys by which a writer finds their entries."""

import contextlib
import hashlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.parsing.markup import child, parse_xml
from vem_petsc.utilities.arrays import Array, rows_of

DOMAIN = "domain"
"""The name of the list of meshes, tags, information and series."""

INCLUDE = "http://www.w3.org/2001/XInclude"
_SAME = 1e-12  # Equal meshes have the same points within this fraction of the largest coordinate.
_LEVELS = 1e6 / np.pi  # A digest rounds to these, whose boundaries no regular mesh lies on.

ElementTree.register_namespace("xi", INCLUDE)


class Shape:
    """A mesh's points and cells, whichever way round each cell runs."""

    def __init__(self, points: Array, offsets: Array, nodes: Array) -> None:
        # All three coordinates count, or the graph of a height would match its plane mesh.
        self._points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        self._reach = np.abs(points).max()
        self._cells = np.concatenate([offsets, nodes[np.lexsort((nodes, rows_of(offsets)))]])

    @staticmethod
    def read(document: Document, grid: Element) -> "Shape | None":
        """The shape of a grid, or None if that cannot be read."""
        try:
            elements = document.elements(grid, has_arrays=False)
            return Shape(elements.points, elements.offsets, elements.nodes)
        except Exception:  # A volume mesh or a damaged one must not keep steps from being added.
            return None

    def digest(self) -> str:
        """A word that equal meshes share."""
        levels = np.rint(self._points / self._reach * _LEVELS)
        parts = (each.astype("<i8").tobytes() for each in (levels, self._cells))
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    def equals(self, other: "Shape") -> bool:
        """Whether two meshes with one digest differ by rounding at most."""
        return bool(np.abs(self._points - other._points).max() <= _SAME * self._reach)


class XDMFSchema:
    """The domain is a list, and so is each series in it."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def parse(self, text: bytes) -> Element:
        """The root of a file. Each mesh in it gets a `Digest`."""
        root = parse_xml(text)
        grids = child(root, "Domain").findall("Grid")
        document = Document(root, self._path.parent)
        for grid in grids:
            if grid.find("Geometry") is not None and "Digest" not in grid.attrib:
                shape = Shape.read(document, grid)
                grid.set("Digest", shape.digest() if shape else "none")
        root.set("xmlns:xi", INCLUDE)
        return root

    def list_name(self, element: Element) -> str | None:
        """The name of the domain or of a series."""
        if element.tag == "Domain":
            return DOMAIN
        if element.get("CollectionType") == "Temporal":
            return series_name(element.get("Name", ""))
        return None

    def keys(self, entry: Element, number: int) -> list[str]:
        """A step's time, or else an entry's name and a mesh's digest."""
        time = entry.find("Time")
        if time is not None:
            with contextlib.suppress(ValueError):
                return [time_key(float(time.get("Value", "")))]
        if self.list_name(entry) is not None:
            return []
        keys = [name_key(entry.tag, entry.get("Name", ""))]
        if digest := entry.get("Digest"):
            keys += [digest, place_key(digest, number)]
        return keys


def empty_root() -> Element:
    """The XML of a file with nothing in it."""
    root = Element("Xdmf", {"Version": "3.0", "xmlns:xi": INCLUDE})
    root.append(Element("Domain"))
    return root


def series_name(name: str) -> str:
    """The name of the list of a function's steps."""
    return f"series {name}"


def time_key(t: float) -> str:
    """The key of a step. Both zeros have the same."""
    return f"time {t + 0.0!r}"


def name_key(tag: str, name: str) -> str:
    """The key of a mesh, of tags or of information."""
    return f"{tag} named {name}"


def place_key(digest: str, place: int) -> str:
    """The key of a mesh at its place among the grids."""
    return f"{digest} at {place}"
