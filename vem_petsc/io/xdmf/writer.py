"""The XML of an XDMF file, and the HDF5 file beside it that holds its numbers, on one rank."""

import contextlib
import copy
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.io import journal
from vem_petsc.io.elements import attempt
from vem_petsc.io.files import replacing
from vem_petsc.io.formats.markup import child
from vem_petsc.io.formats.xdmf_grids import Document
from vem_petsc.io.grids import QUADRILATERAL, TRIANGLE, Grid, distinct_names, save_xml

_INCLUDE = "http://www.w3.org/2001/XInclude"
_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}
_POLYGON, _TRIANGLE, _QUADRILATERAL = 3, 4, 5  # The codes of a mixed topology.

ElementTree.register_namespace("xi", _INCLUDE)


class Writer:
    """Adds grids in the layout of DOLFINx: meshes, tags, and a series for each function's name.

    Tags and steps refer to their mesh by its place among the grids, counted from 1. Its name would
    not do, for an XPointer cannot quote every string.

    Args:
        path: The XDMF file.
        root: Its XML so far, or None for a file that starts anew.
        is_text: Whether the numbers go into the XML.
    """

    def __init__(self, path: Path, root: Element | None, is_text: bool) -> None:
        self._path, self._store, self._is_text = path, path.with_suffix(".h5"), is_text
        self._is_new, self._arrays = root is None, list[tuple[Element, str, Array]]()
        self._domain = Element("Domain") if root is None else child(root, "Domain")
        self._num_old = len(self._domain.findall("Grid"))

    def find_mesh(self, grid: Grid) -> int | None:
        """The place of an equal mesh among those that the file had when it was opened, or None."""
        document = Document(self._root(), self._path.parent)

        def is_same(old: Element) -> Array:
            elements = document.elements(old)
            # All three coordinates count, or the graph of a height would match its plane mesh.
            x = np.pad(elements.points, ((0, 0), (0, 3 - elements.points.shape[1])))
            is_near = np.abs(x - grid.points).max() <= 1e-12 * np.abs(grid.points).max()
            return is_near & np.array_equal(elements.nodes, grid.connectivity)

        for place, old in enumerate(self._domain.findall("Grid")[: self._num_old], 1):
            if old.find("Geometry") is not None and attempt(is_same, old):
                return place
        return None

    def add_mesh(self, grid: Grid, dim: int, name: str) -> int:
        """Add a mesh in `dim` dimensions, and return its place."""
        with self._change():
            mesh = self._grid(name)
            self._topology(mesh, grid, 2, f"Mesh/{_plain(name)}/topology")
            geometry = SubElement(mesh, "Geometry", GeometryType="XYZ"[:dim])
            self._item(geometry, grid.points[:, :dim], f"Mesh/{_plain(name)}/geometry")
        return len(self._domain.findall("Grid"))

    def add_tags(self, mesh: int, grid: Grid, dim: int, values: Array, name: str) -> None:
        """Add the entities of a dimension that have tags."""
        with self._change():
            tags = self._grid(name)
            _include(tags, mesh, "Geometry")
            self._topology(tags, grid, dim, f"MeshTags/{_plain(name)}/topology")
            self._attribute(tags, "Cell", values, f"MeshTags/{_plain(name)}/Values")

    def add_step(self, mesh: int, name: str, t: float, center: str, values: Array) -> None:
        """Add a function's values on points ("Node") or cells, in the place of any at that time."""
        (name,), time = distinct_names([name]), repr(t)
        with self._change():
            known = self._domain.iterfind("Grid[@CollectionType='Temporal']")
            series = next((each for each in known if each.get("Name") == name), None)
            if series is None:
                kind = {"GridType": "Collection", "CollectionType": "Temporal"}
                series = SubElement(self._domain, "Grid", {"Name": name, **kind})
            for old in series.findall(f"Grid/Time[@Value='{time}']/.."):
                series.remove(old)
            step = SubElement(series, "Grid", Name=name, GridType="Uniform")
            _include(step, mesh, "*[self::Topology or self::Geometry]")
            SubElement(step, "Time", Value=time)
            self._attribute(step, center, values, f"Function/{_plain(name)}/{_plain(time)}")

    def add_information(self, name: str, value: str) -> None:
        """Add a string under a name."""
        with self._change():
            SubElement(self._domain, "Information", Name=distinct_names([name])[0]).set(
                "Value", re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", value)
            )

    @contextlib.contextmanager
    def _change(self) -> Iterator[None]:
        """Save the block's changes, the numbers first; or forget them if anything fails."""
        before = copy.deepcopy(self._domain)
        try:
            yield
            if self._arrays:
                self._save_arrays()
            ElementTree.indent(root := self._root())
            with replacing(self._path) as draft:
                save_xml(root, draft)
        except BaseException:
            self._domain = before
            raise
        finally:
            self._arrays = []

    def _save_arrays(self) -> None:
        with contextlib.suppress(OSError), journal.reading(self._store) as file:
            if "format" in file.attrs:
                raise MeshError(
                    f"its numbers would go into {self._store.name}, which is a checkpoint; give "
                    "one of the two another name."
                )
        stored = (item.text or "" for item in self._domain.iter("DataItem"))
        if not self._store.exists() and any(f"{self._store.name}:" in text for text in stored):
            raise MeshError(
                f'its numbers in {self._store.name} are gone; start anew with mode "w".'
            )
        with journal.adding(self._store, self._is_new or not self._store.exists()) as file:
            for item, place, values in self._arrays:
                while place in file:
                    place += "_"
                file[place], item.text = values, f"{self._store.name}:/{place}"
        self._is_new = False

    def _root(self) -> Element:
        root = Element("Xdmf", Version="3.0")
        root.append(self._domain)
        return root

    def _grid(self, name: str) -> Element:
        taken = [
            each.get("Name", "") for each in self._domain.iterfind("Grid[@GridType='Uniform']")
        ]
        return SubElement(
            self._domain, "Grid", Name=distinct_names([*taken, name])[-1], GridType="Uniform"
        )

    def _topology(self, parent: Element, grid: Grid, dim: int, place: str) -> None:
        sizes, rows = np.diff(grid.offsets), grid.connectivity.astype(np.int64)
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
            self._arrays.append((item, place, values))


def _include(grid: Element, mesh: int, parts: str) -> None:
    SubElement(
        grid, f"{{{_INCLUDE}}}include", xpointer=f"xpointer(/Xdmf/Domain/Grid[{mesh}]/{parts})"
    )


def _plain(name: str) -> str:
    """A name that is safe in a path of HDF5."""
    return re.sub(r"[^\w-]", "_", name, flags=re.ASCII) or "f"
