"""The lists in an XDMF file, and the keys by which a writer finds their entries.

`storage/xml_listing.py` defines lists, entries and keys. Here the <Domain> is a list, and so is
each temporal collection. A mesh carries a hash of its points and cells as the attribute `Digest`,
so that a writer can find an equal mesh without reading all the others.
"""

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

XINCLUDE_NAMESPACE = "http://www.w3.org/2001/XInclude"

# The points of equal meshes differ by at most this fraction of the largest coordinate.
_TOLERANCE = 1e-12
# A digest rounds coordinates to this many levels between 0 and the largest one. The number is
# irrational, so that no regular mesh has points on the boundary between two levels.
_NUM_LEVELS = 1e6 / np.pi

ElementTree.register_namespace("xi", XINCLUDE_NAMESPACE)


class Fingerprint:
    """A mesh's points and cells, in a form that ignores the order of each cell's corners."""

    def __init__(self, points: Array, offsets: Array, nodes: Array) -> None:
        # Keep z as well. Otherwise a surface z = f(x, y) would match the plane mesh below it.
        self._points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        self._largest_coordinate = np.abs(points).max()
        sorted_nodes = nodes[np.lexsort((nodes, rows_of(offsets)))]
        self._cells = np.concatenate([offsets, sorted_nodes])

    @staticmethod
    def read(document: Document, grid: Element) -> "Fingerprint | None":
        """The fingerprint of a grid in a file, or None if the grid cannot be read."""
        try:
            mesh = document.elements(grid, has_arrays=False)
            return Fingerprint(mesh.points, mesh.offsets, mesh.nodes)
        except Exception:  # A volume mesh or a damaged one must not keep steps from being added.
            return None

    def digest(self) -> str:
        """A short hash that equal meshes share."""
        levels = np.rint(self._points / self._largest_coordinate * _NUM_LEVELS)
        hashed = hashlib.sha256(levels.astype("<i8").tobytes())
        hashed.update(self._cells.astype("<i8").tobytes())
        return hashed.hexdigest()[:16]

    def matches(self, other: "Fingerprint") -> bool:
        """Whether two meshes with the same digest differ by no more than rounding errors."""
        difference = np.abs(self._points - other._points).max()
        return bool(difference <= _TOLERANCE * self._largest_coordinate)


class XDMFSchema:
    """The `xml_listing.Schema` of the XDMF file at a path."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def parse(self, text: bytes) -> Element:
        """The root of a file. A mesh from another program gets its `Digest` here."""
        root = parse_xml(text)
        document = Document(root, self._path.parent)
        for grid in child(root, "Domain").findall("Grid"):
            if grid.find("Geometry") is not None and "Digest" not in grid.attrib:
                fingerprint = Fingerprint.read(document, grid)
                grid.set("Digest", "none" if fingerprint is None else fingerprint.digest())
        root.set("xmlns:xi", XINCLUDE_NAMESPACE)
        return root

    def list_name(self, element: Element) -> str | None:
        """The name of the domain or of a series, and None for any other element."""
        if element.tag == "Domain":
            return DOMAIN
        if element.get("CollectionType") == "Temporal":
            return series_name(element.get("Name", ""))
        return None

    def keys(self, entry: Element, number: int) -> list[str]:
        """The keys of an entry. A step is found by time, and others by name or by mesh digest."""
        time = entry.find("Time")
        if time is not None:
            with contextlib.suppress(ValueError):
                return [time_key(float(time.get("Value", "")))]

        is_series = self.list_name(entry) is not None
        if is_series:
            return []

        keys = [name_key(entry.tag, entry.get("Name", ""))]
        digest = entry.get("Digest")
        if digest:
            keys += [digest, position_key(digest, number)]
        return keys


def empty_root() -> Element:
    """The XML of a file with nothing in it."""
    root = Element("Xdmf", {"Version": "3.0", "xmlns:xi": XINCLUDE_NAMESPACE})
    root.append(Element("Domain"))
    return root


def series_name(name: str) -> str:
    """The name of the list of a function's steps."""
    return f"series {name}"


def time_key(t: float) -> str:
    """The key of the step at a time."""
    return f"time {t + 0.0!r}"  # Adding zero turns -0.0 into 0.0.


def name_key(tag: str, name: str) -> str:
    """The key of a <Grid> or an <Information>, by its XML tag and its name."""
    return f"{tag} named {name}"


def position_key(digest: str, position: int) -> str:
    """The key of a mesh at a position among the grids of the domain."""
    return f"{digest} at {position}"
