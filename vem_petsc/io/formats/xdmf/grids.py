"""One <Grid> of an XDMF file, with its numbers in the XML, in HDF5 or in binary files."""

import dataclasses
import math
import re
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.cells import POLY_LINE, POLY_VERTEX, POLYGON, TAG_NAMES, from_vtk
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import NUMBERS, admit, check_depth, spend
from vem_petsc.io.parsing.markup import child, parse_xml
from vem_petsc.io.parsing.text import Stream, cut_off, integers, numbers, plain
from vem_petsc.io.raw_mesh import Arrays, RawMesh, attempt, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

# For each code of a mixed topology: VTK's type, and the number of nodes if that is fixed.
_KINDS = {
    **{1: (POLY_VERTEX, 0), 2: (POLY_LINE, 0), 3: (POLYGON, 0), 4: (5, 3), 5: (9, 4)},
    **{34: (21, 3), 35: (28, 9), 36: (22, 6), 37: (23, 8)},
}
_CODES = {
    **{"polyvertex": 1, "polyline": 2, "polygon": 3, "triangle": 4, "quadrilateral": 5},
    **{"edge_3": 34, "quadrilateral_9": 35, "triangle_6": 36, "quadrilateral_8": 37},
    **{"quad_9": 35, "tri_6": 36, "quad_8": 37},
}
_SOLID_CODES = (6, 7, 8, 9, 16, 38, 39, 40, 41, 48, 49, 50)
_SOLID_NAMES = ("tet", "pyramid", "wedge", "hex", "polyhedron", "3d")
# The values of the keys of an <Attribute> and of its <DataItem> that are read.
_KNOWN = {
    "Center": ("Node", "Cell"),
    "ItemType": ("Uniform", "HyperSlab"),
    "Format": ("XML", "HDF", "Binary", "xml", "hdf", "binary", "BINARY"),
    "Compression": ("Raw",),
}

CENTERS = {"Node": 0, "Cell": 2}
"""The dimension of the entities that an array lies on."""


@dataclasses.dataclass
class Document:
    """The XML of a file, and the folder in which it lies."""

    root: Element
    folder: Path

    @staticmethod
    def read(path: Path, folder: Path) -> "Document":
        """Parse a file whose numbers are in `folder`."""
        root = parse_xml(path.read_bytes())
        for include in root.iterfind(".//{*}include[@href]"):
            if PureWindowsPath(include.get("href", "")).name not in ("", path.name):
                raise MeshError(
                    f"xi:include of another file, {include.get('href')}, is not supported."
                )
        return Document(root, folder)

    def elements(
        self,
        grid: Element,
        points: Array | None = None,
        label: str | None = None,
        has_arrays: bool = True,
    ) -> RawMesh:
        """A grid's elements.

        A grid of tags has no points of its own, and is given the `points` of its mesh. Its tags are
        then its array on cells that is named `label`, or by default its first.
        """
        topology = self._referred(child(grid, "Topology"))
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if name.startswith(_SOLID_NAMES):
            raise volume_mesh(f"its topology is {name}")
        if name != "mixed" and name not in _CODES:
            raise MeshError(f"the topology {name!r} is not supported; use {', '.join(_CODES)}.")
        values = integers(self.values(child(topology, "DataItem")), "indices")
        if name == "mixed":
            kinds, sizes, nodes = _mixed(values.ravel())
        else:
            kind, size = _KINDS[_CODES[name]]
            size = size or int(topology.get("NodesPerElement") or values.shape[-1])
            nodes = values.ravel()
            count = values.size // size
            kinds = np.full(count, kind)
            sizes = np.full(count, size)
        if (claimed := int(topology.get("NumberOfElements", 0))) > len(kinds):
            raise cut_off("cells", claimed, len(kinds))

        data = Arrays()
        for attribute in grid.findall("Attribute[@Center='Cell']")[::-1]:
            name = attribute.get("Name", "")
            if points is not None and label in (None, name):
                data[TAG_NAMES[0]] = self.values(child(attribute, "DataItem"))
            elif points is None and name in TAG_NAMES:
                data[name] = self.values(child(attribute, "DataItem"))
        point_data = Arrays()
        notes = []
        if points is None:
            points = self._points(self._referred(child(grid, "Geometry")))
            if has_arrays:
                point_data = self.arrays(grid, "Node", len(points))
                data = self.arrays(grid, "Cell", len(kinds)) | data
                notes = [note for note in map(unsupported, grid.findall("Attribute")) if note]
        nodes = nodes - int(topology.get("BaseOffset", 0))
        return from_vtk(points, offsets_of(sizes), nodes, kinds, data, point_data).with_notes(notes)

    def dimension(self, grid: Element) -> int:
        """The dimension of a grid's elements, by the name of its topology."""
        name = child(grid, "Topology").get("TopologyType", "").lower()
        return {"polyvertex": 0, "polyline": 1, "edge_3": 1}.get(name, 2)

    def arrays(self, grid: Element, center: str, count: int) -> Arrays:
        """A grid's arrays on its `count` points ("Node") or cells ("Cell")."""
        attributes = (a for a in grid.findall("Attribute") if a.get("Center", "Node") == center)
        wanted = (each for each in attributes if not unsupported(each))
        return {each.get("Name", ""): attempt(self._rows, each, count) for each in wanted}

    def array(self, grid: Element, name: str, dim: int, count: int) -> Array:
        """One of a grid's arrays on its `count` points (`dim` 0) or cells (`dim` 2)."""
        for each in grid.findall("Attribute")[::-1]:
            if each.get("Name", "") == name and CENTERS.get(each.get("Center", "Node")) == dim:
                return self._rows(each, count)
        raise MeshError(f"a piece of the mesh lacks the array {name!r}.")

    def _rows(self, attribute: Element, count: int) -> Array:
        values = self.values(child(attribute, "DataItem"))
        if values.size % count:
            raise MeshError(f"an array has {values.size} numbers for {count} points or cells.")
        return values if len(values) == count else values.reshape(count, -1)

    def _points(self, geometry: Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.values(item).astype(float) for item in geometry.findall("DataItem")]
        if kind in ("X_Y", "X_Y_Z"):
            return np.stack([array.ravel() for array in arrays], axis=1)
        if kind not in ("XY", "XYZ"):
            raise MeshError(f"the geometry {kind!r} is not supported; use XY or XYZ.")
        return arrays[0].reshape(-1, len(kind))

    def values(self, item: Element, part: tuple[slice, ...] = ()) -> Array:
        """The numbers of a <DataItem>, or a part of them."""
        item = self._referred(item)
        text = (item.text or "").strip()
        kind = item.get("ItemType", "Uniform")
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        count = math.prod(shape)
        form = item.get("Format", "XML").upper()
        if kind == "HyperSlab" and len(item) == 2 and not part:
            # Its first item has a start, a stride and a count for each axis of its second.
            slab = integers(self.values(item[0], (slice(None),)), "a HyperSlab").reshape(3, -1)
            cuts = (slice(start, start + step * n, step) for start, step, n in slab.T.tolist())
            values = self.values(item[1], tuple(cuts))
        elif kind != "Uniform":
            raise MeshError(f"a <DataItem> of the ItemType {kind} is not supported here.")
        elif form == "HDF":
            name, _, key = text.rpartition(":")
            with hdf5.opened(self._find(name)) as file:
                if key not in file:
                    raise MeshError(f"its numbers should be in {name}, which lacks {key}.")
                if part and list(file[key].shape) == shape:
                    return hdf5.stored(file[key], part)
                values = hdf5.stored(file[key])
        elif form == "BINARY":
            values = self._from_binary(item, self._find(text), count)
        elif form == "XML":
            spend(NUMBERS, len(text) // 2, "a <DataItem>")
            values = numbers(plain(text.encode()), None)
        else:
            raise MeshError(f"a <DataItem> of the Format {form} is not supported.")
        if values.size < count:
            raise cut_off("numbers in a <DataItem>", count, values.size)
        if shape and values.size > count:
            raise MeshError(f"a <DataItem> holds more than the {count} numbers that it claims.")
        return values.reshape(shape or values.shape)[part]

    def _from_binary(self, item: Element, path: Path, count: int) -> Array:
        if item.get("Compression", "Raw") != "Raw":
            raise MeshError(f"Compression={item.get('Compression')} is not supported; use HDF5.")
        kind = item.get("NumberType", item.get("DataType", "Float"))[0].lower().replace("c", "i")
        size = 1 if "Char" in item.get("NumberType", "") else int(item.get("Precision", "4"))
        admit(path)
        with path.open("rb") as file:
            file.seek(int(item.get("Seek", 0)))
            data = file.read(min(count * size, path.stat().st_size))
        spend(NUMBERS, len(data) // size, path.name)
        stream = Stream(data, 0, ">" if item.get("Endian") == "Big" else "<")
        return stream.take(count, f"{kind}{size}", path.name)

    def _referred(self, item: Element, depth: int = 0) -> Element:
        """The element that another refers to, or else that one itself."""
        if not (reference := item.get("Reference")):
            return item
        check_depth(depth, "its references")
        path = (item.text or "").strip() if reference == "XML" else reference
        path = re.sub("^(?:/Xdmf|(?=//))", ".", path)
        return self._referred(child(self.root, path), depth + 1)

    def _find(self, name: str) -> Path:
        """A file of numbers. meshio names it from the folder in which meshio itself ran."""
        stated = self.folder / name
        beside = self.folder / PureWindowsPath(name).name
        return beside if beside.is_file() and not stated.is_file() else stated


def unsupported(attribute: Element) -> str:
    """The phrase for an <Attribute> of a kind that is not read, or ""."""
    features = [
        f"{key}={each.get(key)}"
        for each in attribute.iter()
        for key, known in _KNOWN.items()
        if each.get(key, known[0]) not in known
    ]
    if not features:
        return ""
    return f"left out the array {attribute.get('Name', '')!r}, whose {features[0]} is not supported"


def _mixed(values: Array) -> tuple[Array, Array, Array]:
    """The types, sizes and nodes of cells, each of which starts with its code."""
    cells = list[tuple[int, int, int]]()
    position = 0
    view = values.data
    while position < len(view):
        code = view[position]
        if code in _SOLID_CODES:
            raise volume_mesh(f"cell {len(cells)} has XDMF's type {code}")
        if code not in _KINDS:
            raise MeshError(f"cell {len(cells)} has XDMF's type {code}, which is not supported.")
        kind, size = _KINDS[code]
        start, size = (position + 1, size) if size else (position + 2, view[position + 1])
        position = start + size
        if size < 0 or position > len(view):
            raise cut_off(f"points of cell {len(cells)}", size, len(view) - start)
        cells.append((kind, size, start))
    kinds, sizes, starts = np.array(cells, np.int64).reshape(-1, 3).T
    return kinds, sizes, values[ranges(starts, sizes)]
