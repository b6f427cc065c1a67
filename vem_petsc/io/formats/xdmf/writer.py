"""Adding meshes, tags and steps to an XDMF file, in the layout of DOLFINx. Only one rank writes."""

import bisect
import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.vtk.grids import Grid, save_xml, xml_name
from vem_petsc.io.formats.xdmf import schema
from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.formats.xdmf.schema import DOMAIN, Fingerprint, XDMFSchema
from vem_petsc.io.formats.xdmf.store import HDF5Store, PendingItem
from vem_petsc.io.formats.xdmf.topology import CODES
from vem_petsc.io.storage import locks
from vem_petsc.io.storage.files import writing_errors
from vem_petsc.io.storage.xml_listing import Entry, Listing
from vem_petsc.utilities.arrays import Array

_ATTRIBUTE_TYPES = {1: "Scalar", 3: "Vector", 9: "Tensor"}  # By the number of components.
_TOPOLOGY_TYPES = {1: "Polyvertex", 2: "Polyline", 3: "Triangle", 4: "Quadrilateral"}  # By nodes.
# The characters that XML cannot hold. Unlike a name, a text may have tabs and line ends.
_FORBIDDEN_IN_TEXT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class StoredMesh:
    """A mesh in the file: its digest, and its position among the grids, counted from 1.

    Tags and steps refer to a mesh by that position, since an XPointer cannot quote every name.
    """

    digest: str
    position: int


class XDMFWriter:
    """Adds grids to a file, which is complete after each addition. Other writers may take turns.

    Args:
        path: The XDMF file.
        replaces: Whether the first addition replaces an existing file.
        is_text: Whether the numbers go into the XML, and not into HDF5.
    """

    def __init__(self, path: Path, replaces: bool, is_text: bool) -> None:
        self._path = path
        self._is_text = is_text
        self._claim = locks.Claim(path, replaces)
        self._schema = XDMFSchema(path)
        self._store = HDF5Store(path)
        self._pending_items: list[PendingItem] = []  # The unsaved items of the entry being built.
        self._written_digests: set[str] = set()  # The digests of the meshes this writer has added.

    def check(self) -> None:
        """Refuse an existing file that is not an XDMF file."""
        with writing_errors(self._path), locks.reading(self._path), self._open_listing():
            pass

    def close(self) -> None:
        """Let other jobs replace the file."""
        self._claim.release()

    def add_mesh(self, grid: Grid, dim: int, name: str) -> StoredMesh:
        """Add a mesh with `dim` coordinates, unless another writer has added an equal one."""
        fingerprint = Fingerprint(grid.points, grid.offsets, grid.connectivity)
        digest = fingerprint.digest()
        with self._turn() as listing:
            if digest not in self._written_digests:
                for entry in listing.find(DOMAIN, digest):
                    if self._holds_mesh(entry, fingerprint):
                        return StoredMesh(digest, entry.number)

            mesh = _new_grid(listing, name)
            mesh.set("Digest", digest)
            group = f"Mesh/{_hdf5_name(mesh.attrib['Name'])}"
            cell_dim = 1 if (grid.types == cell_types.LINE).all() else 2
            self._add_topology(mesh, grid, cell_dim, f"{group}/topology")
            geometry = SubElement(mesh, "Geometry", GeometryType="XYZ"[:dim])
            self._add_item(geometry, grid.points[:, :dim], f"{group}/geometry")
            position = self._save(listing, DOMAIN, mesh)
        self._written_digests.add(digest)
        return StoredMesh(digest, position)

    def add_tags(self, mesh: StoredMesh, grid: Grid, dim: int, values: Array, name: str) -> None:
        """Add tags on some entities of a dimension, which are given as the cells of `grid`."""
        with self._turn() as listing:
            tags = _new_grid(listing, name)
            tags.append(_include(listing, mesh, "Geometry"))
            group = f"MeshTags/{_hdf5_name(tags.attrib['Name'])}"
            self._add_topology(tags, grid, dim, f"{group}/topology")
            self._add_attribute(tags, "Cell", values, f"{group}/Values")
            self._save(listing, DOMAIN, tags)

    def add_step(self, mesh: StoredMesh, name: str, t: float, center: str, values: Array) -> None:
        """Add a function's values at the time t, replacing any earlier values at that time.

        `center` is "Node" for values on the points, and "Cell" for values on the cells.
        """
        name = xml_name(name)
        list_name = schema.series_name(name)
        dataset = f"Function/{_hdf5_name(name)}/{_hdf5_name(repr(t))}"
        with self._turn() as listing:
            step = Element("Grid", Name=name, GridType="Uniform")
            step.append(_include(listing, mesh, "*[self::Topology or self::Geometry]"))
            SubElement(step, "Time", Value=repr(t))
            self._add_attribute(step, center, values, dataset)

            if listing.has_list(list_name):
                same_time = listing.find(list_name, schema.time_key(t))
                self._save(listing, list_name, step, replaced=same_time)
            else:
                series = Element(
                    "Grid", Name=name, GridType="Collection", CollectionType="Temporal"
                )
                series.append(step)
                self._save(listing, DOMAIN, series)

    def add_information(self, name: str, value: str) -> None:
        """Add a string under a name, in place of any string that has that name."""
        name = xml_name(name)
        information = Element("Information", Name=name, Value=_FORBIDDEN_IN_TEXT.sub(" ", value))
        with self._turn() as listing:
            same_name = listing.find(DOMAIN, schema.name_key("Information", name))
            self._save(listing, DOMAIN, information, replaced=same_name)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[Listing]:
        """Open the file's `Listing` for one addition, with other writers and readers locked out."""
        with self._claim.turn(), locks.changing(self._path), self._open_listing() as listing:
            try:
                yield listing
            finally:
                self._pending_items = []

    def _is_new(self) -> bool:
        return self._claim.replaces or not self._path.exists()

    def _open_listing(self) -> Listing:
        return Listing(self._path, self._schema, schema.empty_root() if self._is_new() else None)

    def _holds_mesh(self, entry: Entry, fingerprint: Fingerprint) -> bool:
        document = Document(entry.element, self._path.parent)
        stored = Fingerprint.read(document, entry.element)
        return stored is not None and fingerprint.matches(stored)

    def _save(
        self, listing: Listing, list_name: str, entry: Element, replaced: Sequence[Entry] = ()
    ) -> int:
        """Save the pending items, and then add their entry to a list. Return its position."""
        is_new = self._is_new()
        with self._claim.drafts() as drafts, contextlib.ExitStack() as stack:
            if is_new and self._pending_items and self._path.exists():
                # Old XML must never refer to new numbers, even if the process is killed while it
                # replaces the two files. So three drafts are published in turn: empty XML, the new
                # numbers, and the new XML. A lock makes readers wait while the empty XML is there.
                with drafts.draft(self._path) as empty_xml:
                    save_xml(schema.empty_root(), empty_xml)
                    stack.enter_context(locks.changing(empty_xml))

            if self._pending_items:
                self._store.save(self._pending_items, is_new, drafts)
            if not is_new:  # The XML may change in place, so its numbers must be there already.
                drafts.publish()

            position = listing.add(list_name, entry, replaced)
            listing.draft(drafts)
            drafts.publish()
        return position

    def _add_topology(self, parent: Element, grid: Grid, dim: int, dataset: str) -> None:
        """Add a <Topology> with the cells of a grid, which have the dimension `dim`."""
        sizes = np.diff(grid.offsets)
        topology = SubElement(parent, "Topology", NumberOfElements=str(len(sizes)))
        are_triangles = (grid.types == cell_types.TRIANGLE).all()
        are_quadrilaterals = (grid.types == cell_types.QUADRILATERAL).all()

        if dim < 2 or are_triangles or are_quadrilaterals:
            size = int(sizes.max(initial=dim + 1))
            topology.set("TopologyType", _TOPOLOGY_TYPES[size])
            topology.set("NodesPerElement", str(size))
            self._add_item(topology, grid.connectivity.astype(np.int64).reshape(-1, size), dataset)
        else:
            topology.set("TopologyType", "Mixed")
            self._add_item(topology, _mixed_topology(grid), dataset)

    def _add_attribute(self, parent: Element, center: str, values: Array, dataset: str) -> None:
        """Add an <Attribute> that has the name of its parent grid."""
        if values.ndim == 1:
            values = values[:, None]
        attribute = SubElement(parent, "Attribute", Name=parent.attrib["Name"])
        attribute.set("AttributeType", _ATTRIBUTE_TYPES.get(values.shape[1], "Matrix"))
        attribute.set("Center", center)
        self._add_item(attribute, values, dataset)

    def _add_item(self, parent: Element, values: Array, dataset: str) -> None:
        """Add a <DataItem>. Unless it holds its numbers as text, it is pending until `_save`."""
        item = SubElement(parent, "DataItem", Dimensions=" ".join(map(str, values.shape)))
        item.set("DataType", "Float" if values.dtype.kind == "f" else "Int")
        item.set("Precision", str(values.itemsize))
        if self._is_text:
            item.set("Format", "XML")
            item.text = " ".join(map(repr, values.ravel().tolist()))
        else:
            item.set("Format", "HDF")
            self._pending_items.append(PendingItem(item, dataset, values))


def _mixed_topology(grid: Grid) -> Array:
    """For each cell its code, then its size if it is a general polygon, and then its points."""
    codes = np.full(len(grid.types), CODES["polygon"])
    codes[grid.types == cell_types.TRIANGLE] = CODES["triangle"]
    codes[grid.types == cell_types.QUADRILATERAL] = CODES["quadrilateral"]

    headers = np.column_stack([codes, np.diff(grid.offsets)])
    is_written = np.ones(headers.shape, bool)
    is_written[:, 1] = codes == CODES["polygon"]
    positions = grid.offsets[:-1].repeat(is_written.sum(axis=1))
    return np.insert(grid.connectivity.astype(np.int64), positions, headers[is_written])


def _new_grid(listing: Listing, name: str) -> Element:
    """An empty <Grid> for a mesh or for tags. A name that is taken gets a number, as in mesh_2."""

    def is_free(candidate: str) -> bool:
        return not listing.find(DOMAIN, schema.name_key("Grid", candidate))

    name = xml_name(name)
    if not is_free(name):
        # An adaptive run numbers thousands of meshes in a row, so bisection finds the first gap.
        numbers = range(2, 2**31)
        first_free = bisect.bisect(numbers, False, key=lambda number: is_free(f"{name}_{number}"))
        name = f"{name}_{numbers[first_free]}"
    return Element("Grid", Name=name, GridType="Uniform")


def _include(listing: Listing, mesh: StoredMesh, children: str) -> Element:
    """An <xi:include> of some children of a mesh's grid. `children` selects them in XPath."""
    if not listing.find(DOMAIN, schema.position_key(mesh.digest, mesh.position)):
        raise MeshError("another program has removed the mesh from the file; open it again.")
    pointer = f"xpointer(/Xdmf/Domain/Grid[{mesh.position}]/{children})"
    return Element(f"{{{schema.XINCLUDE_NAMESPACE}}}include", xpointer=pointer)


def _hdf5_name(name: str) -> str:
    """A name that is safe as one part of a path in HDF5."""
    return re.sub(r"[^\w-]", "_", name, flags=re.ASCII) or "f"
