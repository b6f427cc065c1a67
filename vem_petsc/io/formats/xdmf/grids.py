"""One <Grid> of an XDMF file: its cells, its points, and its arrays, which are <Attribute>s."""

from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import Arrays, FileMesh, attempt
from vem_petsc.io.formats.vtk.cells import TAG_NAMES, from_vtk
from vem_petsc.io.formats.xdmf.items import ItemReader
from vem_petsc.io.formats.xdmf.topology import read_topology
from vem_petsc.io.parsing.markup import child, parse_xml
from vem_petsc.utilities.arrays import Array, offsets_of

_CENTER_DIMS = {"Node": 0, "Cell": 2}
_TOPOLOGY_DIMS = {"polyvertex": 0, "polyline": 1, "edge_3": 1}  # Any other topology has faces.
# The values that we can read, for some keys of an <Attribute> and of its <DataItem>.
_SUPPORTED_VALUES = {
    "Center": ("Node", "Cell"),
    "ItemType": ("Uniform", "HyperSlab"),
    "Format": ("XML", "HDF", "Binary", "xml", "hdf", "binary", "BINARY"),
    "Compression": ("Raw",),
}


class Document:
    """An XDMF file, from which grids are read on demand.

    Args:
        root: The file's XML.
        folder: The folder that holds the file's numbers.

    Attributes:
        root: The file's XML.
        items: The reader of its <DataItem>s.
    """

    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self.items = ItemReader(root, folder)

    @staticmethod
    def read(path: Path, folder: Path) -> "Document":
        """Parse a file whose numbers are in `folder`."""
        root = parse_xml(path.read_bytes())
        for include in root.iterfind(".//{*}include[@href]"):
            target = include.attrib["href"]
            if PureWindowsPath(target).name not in ("", path.name):
                raise MeshError(f"xi:include of another file, {target}, is not supported.")
        return Document(root, folder)

    def elements(
        self,
        grid: Element,
        points: Array | None = None,
        label: str | None = None,
        has_arrays: bool = True,
    ) -> FileMesh:
        """The elements of a grid, which is a mesh or a grid of tags.

        Args:
            grid: The <Grid>.
            points: The points of the mesh, if the grid holds tags and so has no points of its own.
            label: For a grid of tags, the name of the array that holds them; by default its first
                array on cells.
            has_arrays: For a mesh, whether to read its other arrays as well as its tags.
        """
        topology = self.items.dereference(child(grid, "Topology"))
        types, sizes, nodes = read_topology(topology, self.items)

        point_data = Arrays()
        notes = []
        if points is not None:
            cell_data = self._labelled_tags(grid, label)
        else:
            cell_data = self._mesh_tags(grid)
            points = self._points(self.items.dereference(child(grid, "Geometry")))
            if has_arrays:
                point_data = self._arrays(grid, 0, len(points))
                cell_data = self._arrays(grid, 2, len(types)) | cell_data
                notes = [note for note in map(unsupported_note, grid.findall("Attribute")) if note]

        mesh = from_vtk(points, offsets_of(sizes), nodes, types, cell_data, point_data)
        return mesh.with_notes(notes)

    def dimension(self, grid: Element) -> int:
        """The dimension of a grid's elements, by the name of its topology."""
        name = child(grid, "Topology").get("TopologyType", "").lower()
        return _TOPOLOGY_DIMS.get(name, 2)

    def array(self, grid: Element, name: str, dim: int, count: int) -> Array:
        """The last array called `name` on a grid's `count` points (`dim` 0) or cells (`dim` 2)."""
        for attribute in reversed(grid.findall("Attribute")):
            if attribute.get("Name", "") == name and attribute_dim(attribute) == dim:
                return self._rows(attribute, count)
        raise MeshError(f"a piece of the mesh lacks the array {name!r}.")

    def _labelled_tags(self, grid: Element, label: str | None) -> Arrays:
        """The values of a grid of tags, under an array name that `from_vtk` recognises as tags."""
        arrays = Arrays()
        for attribute in _cell_attributes_backwards(grid):
            if label is None or attribute.get("Name", "") == label:
                arrays[TAG_NAMES[0]] = self.items.values_of(attribute)
        return arrays

    def _mesh_tags(self, grid: Element) -> Arrays:
        """A mesh's arrays that hold tags. Unlike its other arrays, they must not be damaged."""
        arrays = Arrays()
        for attribute in _cell_attributes_backwards(grid):
            name = attribute.get("Name", "")
            if name in TAG_NAMES:
                arrays[name] = self.items.values_of(attribute)
        return arrays

    def _arrays(self, grid: Element, dim: int, count: int) -> Arrays:
        """A grid's arrays on its `count` points or cells, with None for a damaged one."""
        arrays = Arrays()
        for attribute in grid.findall("Attribute"):
            if attribute_dim(attribute) == dim and not unsupported_note(attribute):
                arrays[attribute.get("Name", "")] = attempt(self._rows, attribute, count)
        return arrays

    def _rows(self, attribute: Element, count: int) -> Array:
        """The values of an array, with a row for each of `count` points or cells."""
        values = self.items.values_of(attribute)
        if values.size % count:
            raise MeshError(f"an array has {values.size} numbers for {count} points or cells.")
        return values if len(values) == count else values.reshape(count, -1)

    def _points(self, geometry: Element) -> Array:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.items.values(item).astype(float) for item in geometry.findall("DataItem")]
        if layout in ("X_Y", "X_Y_Z"):  # Each coordinate has an item of its own.
            return np.stack([array.ravel() for array in arrays], axis=1)
        if layout in ("XY", "XYZ"):
            return arrays[0].reshape(-1, len(layout))
        raise MeshError(f"the geometry {layout!r} is not supported; use XY or XYZ.")


def _cell_attributes_backwards(grid: Element) -> list[Element]:
    """A grid's cell arrays in reverse order, so that the first one overwrites others in a dict."""
    return grid.findall("Attribute[@Center='Cell']")[::-1]


def attribute_dim(attribute: Element) -> int | None:
    """0 for an <Attribute> on the points, 2 for one on the cells, and None for any other."""
    return _CENTER_DIMS.get(attribute.get("Center", "Node"))


def unsupported_note(attribute: Element) -> str:
    """The note for an <Attribute> of a kind that we cannot read, or "" if we can read it."""
    for element in attribute.iter():
        for key, supported in _SUPPORTED_VALUES.items():
            value = element.get(key)
            if value is not None and value not in supported:
                name = attribute.get("Name", "")
                return f"left out the array {name!r}, whose {key}={value} is not supported"
    return ""
