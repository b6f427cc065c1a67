"""Medit's format, as text (.mesh) and binary (.meshb): keywords with a count and a row per item.

    Dimension 2
    Vertices 4
    0.0 1.0 7       A point, and its *reference*, which is Medit's word for a tag.
    Triangles 2
    1 2 3 7         An element's nodes, counted from 1, and its reference.
    End

A binary file starts with the number 1, which shows its byte order, and with its version. Each
section then has a code in place of its keyword, the position of the next section, and the same
numbers as in text. Sections that do not describe the mesh are skipped.
"""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, volume_mesh
from vem_petsc.io.formats.element_types import ElementType, line, quadrilateral, triangle
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.text import cut_off, integers, parse_numbers, plain, read_text
from vem_petsc.utilities.arrays import Array

# A keyword is a word that is not a number such as NaN. A quoted string after it is dropped.
_KEYWORD = re.compile(rb'(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)(?:\s+".*")?')
# The keyword of curved elements ends in their order, as in TrianglesP2 or QuadrilateralsQ3.
_ELEMENT_KEYWORD = re.compile(r"(edges|triangles|quadrilaterals)(?:[pq]\d)?")
_STRAIGHT_TYPES = {"edges": line(), "triangles": triangle(), "quadrilaterals": quadrilateral()}
_SOLIDS = ("tetrahedra", "prisms", "pyramids", "hexahedra", "hexaedra", "polyhedra")
_TAG_ARRAY = "medit:ref"

# The codes of a binary file.
_DIMENSION = 3
_VERTICES = 4
_END = 54
_KEYWORDS_AND_NUM_NODES = {
    5: ("edges", 2),
    25: ("edgesp2", 3),
    92: ("edgesp3", 4),
    93: ("edgesp4", 5),
    6: ("triangles", 3),
    24: ("trianglesp2", 6),
    90: ("trianglesp3", 10),
    91: ("trianglesp4", 15),
    7: ("quadrilaterals", 4),
    27: ("quadrilateralsq2", 9),
    88: ("quadrilateralsq3", 16),
    89: ("quadrilateralsq4", 25),
    # The rest are listed so that `_check_supported` can refuse them.
    47: ("polygons", 0),
    **dict.fromkeys([8, 30, 96, 97], ("tetrahedra", 0)),
    **dict.fromkeys([9, 86, 102, 103], ("prisms", 0)),
    **dict.fromkeys([10, 33, 98, 99], ("hexahedra", 0)),
    **dict.fromkeys([49, 87, 100, 101], ("pyramids", 0)),
    **dict.fromkeys(range(127, 155), ("ordering", 0)),
}


class _Section(NamedTuple):
    """A keyword in lower case, and a row for each point or element. A row ends with the tag."""

    keyword: str
    rows: Array


def read_ascii(path: Path) -> FileMesh:
    """The mesh in a .mesh file."""
    text = plain(read_text(path))
    if text.lstrip().startswith(b"MFEM"):
        raise MeshError("MFEM's format is not supported; save it as VTK.")
    return _mesh(_text_sections(text))


def read_binary(path: Path) -> FileMesh:
    """The mesh in a .meshb file."""
    return _mesh(_binary_sections(path.read_bytes()))


def _mesh(sections: Iterator[_Section]) -> FileMesh:
    vertices = np.zeros((0, 4))
    blocks = []
    references = [np.zeros(0, np.int64)]
    for keyword, rows in sections:
        if keyword == "vertices":
            vertices = rows
        else:
            rows = integers(rows, keyword)
            blocks.append(_straight_type(keyword).block(rows[:, :-1]))
            references.append(rows[:, -1])

    mesh = FileMesh.of_cells(vertices[:, :-1], blocks, base=1)
    mesh = dataclasses.replace(mesh, point_data={_TAG_ARRAY: vertices[:, -1]})
    return mesh.with_tag_array(_TAG_ARRAY, np.concatenate(references))


def _text_sections(text: bytes) -> Iterator[_Section]:
    """The sections of points and of elements in a text file."""
    preamble, *parts = _KEYWORD.split(text)
    keywords = parts[::2]
    bodies = parts[1::2]
    if b"Vertices" not in keywords:
        raise MeshError("there are no Vertices, so this is no Medit file, or it is cut off.")

    dim = 0
    next_line = 1 + preamble.count(b"\n")
    for word, body in zip(keywords, bodies, strict=True):
        keyword = word.decode().lower()
        first_line = next_line
        next_line += body.count(b"\n")
        has_count_zero = re.match(rb"\s*0(?!\S)", body)
        if has_count_zero:
            continue

        _check_supported(keyword)
        if keyword == "dimension":
            dim = Stream(parse_numbers(body, first_line)).take_int("i8", "Dimension")
        elif keyword == "vertices" or _ELEMENT_KEYWORD.fullmatch(keyword):
            yield _Section(keyword, _text_rows(keyword, body, first_line, dim))


def _text_rows(keyword: str, body: bytes, first_line: int, dim: int) -> Array:
    """The rows of one section.

    The width of a row is the number of values divided by the count. The keyword cannot give the
    width, since Gmsh lists curved quadrilaterals under the keyword of straight ones.
    """
    values = parse_numbers(body, first_line)
    count = Stream(values).take_int("i8", f"the count of {keyword}")
    values = values[1:]

    has_points = keyword == "vertices"
    least_width = dim + 1 if has_points else _straight_type(keyword).num_corners + 1
    width, num_left_over = divmod(len(values), max(count, 1))
    if count < 0 or width < least_width:
        raise cut_off(keyword, count, len(values) // least_width)
    if num_left_over or (has_points and width > least_width):
        raise MeshError(f"line {first_line}: the numbers do not make {count} {keyword}.")
    return values.reshape(count, width)


def _binary_sections(data: bytes) -> Iterator[_Section]:
    """The sections of points and of elements in a binary file."""
    stream = Stream(data, byte_order="<" if data.startswith(b"\1") else ">")
    one, version = stream.take(2, "i4", "the header").tolist()
    if one != 1 or version not in (1, 2, 3, 4):
        raise MeshError("this is no binary Medit file of the versions 1 to 4.")
    real_type = "f8" if version >= 2 else "f4"
    position_type = "i8" if version >= 3 else "i4"
    integer_type = "i8" if version >= 4 else "i4"

    dim = 0
    while stream.position < len(data):
        code = stream.take_int("i4", "a keyword")
        if code == _END:
            return
        next_position = stream.take_int(position_type, "a keyword")

        if code == _DIMENSION:
            dim = stream.take_int("i4", "Dimension")
        elif code == _VERTICES:
            yield _Section("vertices", _take_vertices(data, stream, dim, real_type, integer_type))
        elif code in _KEYWORDS_AND_NUM_NODES:
            keyword, num_nodes = _KEYWORDS_AND_NUM_NODES[code]
            count = stream.take_int(integer_type, keyword)
            if count:
                _check_supported(keyword)
                values = stream.take(count * (num_nodes + 1), integer_type, keyword)
                yield _Section(keyword, values.reshape(count, -1))
        elif next_position >= stream.position:
            stream.position = next_position
        else:  # No section follows.
            return


def _take_vertices(
    data: bytes, stream: Stream, dim: int, real_type: str, integer_type: str
) -> Array:
    """Read a count, and then that many rows of coordinates and a tag. `stream` reads `data`."""
    count = stream.take_int(integer_type, "Vertices")
    record = np.dtype(
        [
            ("point", stream.byte_order + real_type, (dim,)),
            ("reference", stream.byte_order + integer_type),
        ]
    )
    available = (len(data) - stream.position) // record.itemsize
    if not 0 <= count <= available:
        raise cut_off("vertices", count, available)

    records = np.frombuffer(data, record, count, stream.position)
    stream.position += records.nbytes
    return np.column_stack([records["point"], records["reference"]]).astype(float)


def _check_supported(keyword: str) -> None:
    if keyword.startswith(_SOLIDS):
        raise volume_mesh(f"it has {keyword}")
    if keyword.endswith("ordering") or "polygon" in keyword:
        raise MeshError(f"Medit's keyword {keyword!r} is not supported; save it as VTK.")


def _straight_type(keyword: str) -> ElementType:
    """The type of order 1 that has the same corners as the elements of a keyword."""
    name = next(name for name in _STRAIGHT_TYPES if keyword.startswith(name))
    return _STRAIGHT_TYPES[name]
