"""The grids of an XDMF file, on one rank."""

import bisect
import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.grids import QUADRILATERAL, TRIANGLE, Grid, distinct_names, save_xml
from vem_petsc.io.formats.xdmf import schema
from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.formats.xdmf.schema import DOMAIN, Shape, XDMFSchema
from vem_petsc.io.formats.xdmf.store import Item, Store
from vem_petsc.io.storage import locks
from vem_petsc.io.storage.files import writing_errors
from vem_petsc.io.storage.xml_listing import Entry, Listing
from vem_petsc.utilities.arrays import Array

_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}
_POLYGON, _TRIANGLE, _QUADRILATERAL = 3, 4, 5  # The codes of a mixed topology.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class StoredMesh:
    """A mesh in the file, by its digest and its place among the grids, counted from 1.

    Tags and steps refer to that place. A name would not do, for an XPointer cannot quote every one.
    """

    digest: str
    place: int


class Writer:
    """Adds grids in the layout of DOLFINx: meshes, tags, and a series for each function's name.

    Args:
        path: The XDMF file.
        replaces: Whether the first addition replaces an existing file.
        is_text: Whether the numbers go into the XML.
    """

    def __init__(self, path: Path, replaces: bool, is_text: bool) -> None:
        self._path = path
        self._is_text = is_text
        self._claim = locks.Claim(path, replaces)
        self._schema = XDMFSchema(path)
        self._store = Store(path)
        self._items: list[Item] = []
        self._digests: set[str] = set()

    def check(self) -> None:
        """Refuse an existing file that is no XDMF file."""
        with writing_errors(self._path), locks.reading(self._path), self._opened():
            pass

    def close(self) -> None:
        """Let other jobs replace the file."""
        self._claim.release()

    def add_mesh(self, grid: Grid, dim: int, name: str) -> StoredMesh:
        """Add a mesh in `dim` dimensions, unless another writer has added an equal one."""
        shape = Shape(grid.points, grid.offsets, grid.connectivity)
        digest = shape.digest()
        with self._turn() as listing:
            for entry in [] if digest in self._digests else listing.find(DOMAIN, digest):
                old = Shape.read(Document(entry.element, self._path.parent), entry.element)
                if old is not None and shape.equals(old):
                    return StoredMesh(digest, entry.number)
            mesh = _new_grid(listing, name)
            mesh.set("Digest", digest)
            group = f"Mesh/{_plain(mesh.attrib['Name'])}"
            self._topology(mesh, grid, 2, f"{group}/topology")
            geometry = SubElement(mesh, "Geometry", GeometryType="XYZ"[:dim])
            self._item(geometry, grid.points[:, :dim], f"{group}/geometry")
            place = self._save(listing, DOMAIN, mesh)
        self._digests.add(digest)
        return StoredMesh(digest, place)

    def add_tags(self, mesh: StoredMesh, grid: Grid, dim: int, values: Array, name: str) -> None:
        """Add the entities of a dimension that have tags."""
        with self._turn() as listing:
            tags = _new_grid(listing, name)
            tags.append(_include(listing, mesh, "Geometry"))
            group = f"MeshTags/{_plain(tags.attrib['Name'])}"
            self._topology(tags, grid, dim, f"{group}/topology")
            self._attribute(tags, "Cell", values, f"{group}/Values")
            self._save(listing, DOMAIN, tags)

    def add_step(self, mesh: StoredMesh, name: str, t: float, center: str, values: Array) -> None:
        """Add a function's values on points ("Node") or cells, in the place of any at that time."""
        (name,) = distinct_names([name])
        steps = schema.series_name(name)
        with self._turn() as listing:
            step = Element("Grid", Name=name, GridType="Uniform")
            step.append(_include(listing, mesh, "*[self::Topology or self::Geometry]"))
            SubElement(step, "Time", Value=repr(t))
            self._attribute(step, center, values, f"Function/{_plain(name)}/{_plain(repr(t))}")
            if listing.has_list(steps):
                self._save(listing, steps, step, listing.find(steps, schema.time_key(t)))
            else:
                series = Element(
                    "Grid", Name=name, GridType="Collection", CollectionType="Temporal"
                )
                series.append(step)
                self._save(listing, DOMAIN, series)

    def add_information(self, name: str, value: str) -> None:
        """Add a string under a name, in the place of any that has it."""
        (name,) = distinct_names([name])
        information = Element("Information", Name=name, Value=_NOT_XML.sub(" ", value))
        with self._turn() as listing:
            old = listing.find(DOMAIN, schema.name_key("Information", name))
            self._save(listing, DOMAIN, information, old)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[Listing]:
        """The file's lists, with other writers and readers kept out."""
        with self._claim.turn(), locks.changing(self._path), self._opened() as listing:
            try:
                yield listing
            finally:
                self._items = []

    def _is_new(self) -> bool:
        return self._claim.replaces or not self._path.exists()

    def _opened(self) -> Listing:
        return Listing(self._path, self._schema, schema.empty_root() if self._is_new() else None)

    def _save(
        self, listing: Listing, name: str, entry: Element, replaced: Sequence[Entry] = ()
    ) -> int:
        """Add an entry to a list, and return its number. Its numbers reach the disk first."""
        is_new = self._is_new()
        with self._claim.drafts() as drafts, contextlib.ExitStack() as stack:
            if is_new and self._items and self._path.exists():
                # Old XML must never refer to new numbers, even if the process is killed between
                # their replacements. So empty XML comes first, and readers wait while it is there.
                with drafts.draft(self._path) as empty:
                    save_xml(schema.empty_root(), empty)
                    stack.enter_context(locks.changing(empty))
            if self._items:
                self._store.save(self._items, is_new, drafts)
            if not is_new:
                drafts.publish()
            number = listing.add(name, entry, replaced)
            listing.draft(drafts)
            drafts.publish()
        return number

    def _topology(self, parent: Element, grid: Grid, dim: int, place: str) -> None:
        sizes = np.diff(grid.offsets)
        rows = grid.connectivity.astype(np.int64)
        topology = SubElement(parent, "Topology", NumberOfElements=str(len(sizes)))
        is_simple = (grid.types == TRIANGLE).all() or (grid.types == QUADRILATERAL).all()
        if dim < 2 or is_simple:
            size = int(sizes.max(initial=dim + 1))
            kind = ("Polyvertex", "Polyline", "Triangle", "Quadrilateral")[size - 1]
            topology.attrib |= {"TopologyType": kind, "NodesPerElement": str(size)}
            self._item(topology, rows.reshape(-1, size), place)
            return
        is_kind = [grid.types == TRIANGLE, grid.types == QUADRILATERAL]
        codes = np.select(is_kind, [_TRIANGLE, _QUADRILATERAL], _POLYGON)
        is_written = np.column_stack([codes > 0, codes == _POLYGON])  # A polygon states its size.
        heads = np.column_stack([codes, sizes])[is_written]
        topology.set("TopologyType", "Mixed")
        self._item(
            topology, np.insert(rows, grid.offsets[:-1].repeat(is_written.sum(1)), heads), place
        )

    def _attribute(self, grid: Element, center: str, values: Array, place: str) -> None:
        values = values if values.ndim > 1 else values[:, None]
        kind = {"AttributeType": _KINDS.get(values.shape[1], "Matrix"), "Center": center}
        self._item(
            SubElement(grid, "Attribute", {"Name": grid.attrib["Name"], **kind}), values, place
        )

    def _item(self, parent: Element, values: Array, place: str) -> None:
        item = SubElement(parent, "DataItem", Dimensions=" ".join(map(str, values.shape)))
        item.set("DataType", "Float" if values.dtype.kind == "f" else "Int")
        item.attrib |= {
            "Precision": str(values.itemsize),
            "Format": "XML" if self._is_text else "HDF",
        }
        if self._is_text:
            item.text = " ".join(map(repr, values.ravel().tolist()))
        else:
            self._items.append((item, place, values))


def _new_grid(listing: Listing, name: str) -> Element:
    """A grid for a mesh or for tags. A name that is taken gets a number."""

    def is_free(candidate: str) -> bool:
        return not listing.find(DOMAIN, schema.name_key("Grid", candidate))

    (name,) = distinct_names([name])
    if not is_free(name):
        # An adaptive run numbers thousands of meshes in a row, so the search is by bisection.
        numbers = range(2, 2**31)
        first = bisect.bisect(numbers, False, key=lambda number: is_free(f"{name}_{number}"))
        name = f"{name}_{numbers[first]}"
    return Element("Grid", Name=name, GridType="Uniform")


def _include(listing: Listing, mesh: StoredMesh, parts: str) -> Element:
    """A reference to some parts of a mesh."""
    if not listing.find(DOMAIN, schema.place_key(mesh.digest, mesh.place)):
        raise MeshError("another program has removed the mesh from the file; open it again.")
    pointer = f"xpointer(/Xdmf/Domain/Grid[{mesh.place}]/{parts})"
    return Element(f"{{{schema.INCLUDE}}}include", xpointer=pointer)


def _plain(name: str) -> str:
    """A name that is safe in a path of HDF5."""
    return re.sub(r"[^\w-]", "_", name, flags=re.ASCII) or "f"
