"""VTK's XML formats: unstructured grids (.vtu), polygon data (.vtp), and lists of pieces (.pvtu).

    <VTKFile type="UnstructuredGrid">
      <UnstructuredGrid>
        <Piece NumberOfPoints="4" NumberOfCells="2">
          <Points>      One <DataArray>, of coordinates.
          <Cells>       The arrays "connectivity", "offsets" (the end of each cell), and "types".
          <PointData>   Any arrays on the points.
          <CellData>    Any arrays on the cells.
      <AppendedData>    The numbers of the arrays that do not hold their own.

Polygon data has <Verts>, <Lines>, <Polys> and <Strips> in place of <Cells>, without types. The
pieces of a .pvtu file only name their `Source` files. `data_arrays` decodes the numbers.
"""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import Arrays, FileMesh, attempt
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.vtk.cells import GHOSTS, TAG_NAMES, from_vtk
from vem_petsc.io.formats.vtk.data_arrays import AppendedData, ArrayDecoder
from vem_petsc.io.parsing.limits import read_whole
from vem_petsc.io.parsing.markup import child, parse_xml
from vem_petsc.io.parsing.text import as_utf8, integers
from vem_petsc.utilities.arrays import Array, offsets_of

_POLYDATA_TYPES = {
    "Verts": cell_types.POLY_VERTEX,
    "Lines": cell_types.POLY_LINE,
    "Polys": cell_types.POLYGON,
    "Strips": cell_types.TRIANGLE_STRIP,
}
_APPENDED_DATA_START = re.compile(rb"<AppendedData(?P<attributes>[^>]*)>\s*_")


def read(path: Path, folder: Path) -> FileMesh:
    """The mesh in a .vtu or .vtp file, or in the files in `folder` that a .pvtu file lists."""
    files = [_VTKXMLFile(path)]
    sources = [piece.attrib["Source"] for piece in files[0].root.iterfind(".//Piece[@Source]")]
    if sources:
        files = [_VTKXMLFile(folder / source) for source in sources]

    meshes = [file.mesh(piece) for file in files for piece in file.pieces()]
    if not meshes:
        raise MeshError("there is no <Piece>, and so there are no cells.")
    return meshes[0] if len(meshes) == 1 else FileMesh.concatenate(meshes)


def _split_appended_data(data: bytes) -> tuple[bytes, AppendedData]:
    """A file's XML, and its appended data. Raw bytes would not be valid within the XML."""
    if b"<AppendedData" not in data:  # Decoding the whole file would spoil raw bytes.
        data = as_utf8(data)
    opening = _APPENDED_DATA_START.search(data)
    if opening is None:
        return data, AppendedData()

    end = data.rfind(b"</AppendedData>")
    if end < opening.end():
        raise MeshError("the file is cut off: <AppendedData> has no end.")
    appended = AppendedData(data[opening.end() : end], is_raw=b"raw" in opening["attributes"])
    return data[: opening.start()] + b"</VTKFile>", appended


class _VTKXMLFile:
    """One parsed file, whose arrays are decoded on demand."""

    def __init__(self, path: Path) -> None:
        xml, appended = _split_appended_data(read_whole(path))
        self.root = parse_xml(xml)
        self._decoder = ArrayDecoder(self.root, appended)

    def pieces(self) -> list[Element]:
        file_type = self.root.get("type")
        if file_type not in ("UnstructuredGrid", "PolyData"):
            raise MeshError(f"VTK's {file_type} is not supported; save it as an UnstructuredGrid.")
        return self.root.findall("*/Piece")

    def mesh(self, piece: Element) -> FileMesh:
        points = self._points(piece)
        offsets, nodes, types = self._cells(piece)
        cell_data = self._arrays(piece, "CellData", len(types))
        point_data = self._arrays(piece, "PointData", len(points))
        return from_vtk(points, offsets, nodes, types, cell_data, point_data)

    def _points(self, piece: Element) -> Array:
        count = int(piece.get("NumberOfPoints", 0))
        if count == 0:
            return np.zeros((0, 3))
        array = child(piece, "Points/DataArray")
        dim = int(array.get("NumberOfComponents", 3))
        return self._decoder.values(array, count * dim).astype(float).reshape(count, dim)

    def _cells(self, piece: Element) -> tuple[Array, Array, Array]:
        """The offsets, the nodes and the types of a piece's cells."""
        sizes = [np.zeros(0, np.int64)]
        nodes = [np.zeros(0, np.int64)]
        types = [np.zeros(0, np.int64)]
        for section in ("Cells", *_POLYDATA_TYPES):
            count = int(piece.get(f"NumberOf{section}", 0))
            if count == 0:
                continue
            ends = self._indices(piece, section, "offsets", count)
            sizes.append(np.diff(ends, prepend=0))
            nodes.append(self._indices(piece, section, "connectivity", int(ends[-1])))
            if section == "Cells":
                types.append(self._indices(piece, section, "types", count))
            else:
                types.append(np.full(count, _POLYDATA_TYPES[section]))
        return offsets_of(np.concatenate(sizes)), np.concatenate(nodes), np.concatenate(types)

    def _indices(self, piece: Element, section: str, name: str, count: int) -> Array:
        array = child(piece, f"{section}/DataArray[@Name='{name}']")
        return integers(self._decoder.values(array, count), name)

    def _arrays(self, piece: Element, section: str, count: int) -> Arrays:
        """The numeric arrays on `count` cells or points, with None for a damaged one.

        Damaged tags or ghost marks are an error, since the mesh would be wrong without them.
        """
        arrays = Arrays()
        for array in piece.iterfind(f"{section}/DataArray"):
            if array.get("type") == "String" or count == 0:
                continue
            name = array.get("Name", "")
            if section == "CellData" and name in (*TAG_NAMES, GHOSTS):
                arrays[name] = self._rows(array, count)
            else:
                arrays[name] = attempt(self._rows, array, count)
        return arrays

    def _rows(self, array: Element, count: int) -> Array:
        width = int(array.get("NumberOfComponents") or 1)
        return self._decoder.values(array, count * width).reshape(count, width)
