"""Medit's format, as text and binary: keywords, each with a count and a row for each item."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import Stream, cut_off, integers, numbers, plain, read_text
from vem_petsc.io.raw_mesh import ElementBlock, RawMesh, volume_mesh
from vem_petsc.utilities.arrays import Array

_KEYWORD = re.compile(rb'(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)(?:\s+".*")?')
_SHAPES = {"edges": (1, 2), "triangles": (2, 3), "quadrilaterals": (2, 4)}
_ELEMENTS = re.compile(r"(edges|triangles|quadrilaterals)(?:[pq]\d)?")
_SOLIDS = "tetrahedra", "prisms", "pyramids", "hexahedra", "hexaedra", "polyhedra"
_TAGS = "medit:ref"

# The keyword of each code in a binary file, and for elements their number of nodes.
_CODES = {
    **{5: ("edges", 2), 25: ("edgesp2", 3), 92: ("edgesp3", 4), 93: ("edgesp4", 5)},
    **{6: ("triangles", 3), 24: ("trianglesp2", 6), 90: ("trianglesp3", 10)},
    **{91: ("trianglesp4", 15), 7: ("quadrilaterals", 4), 27: ("quadrilateralsq2", 9)},
    **{88: ("quadrilateralsq3", 16), 89: ("quadrilateralsq4", 25), 47: ("polygons", 0)},
    **dict.fromkeys([8, 30, 96, 97], ("tetrahedra", 0)),
    **dict.fromkeys([9, 86, 102, 103], ("prisms", 0)),
    **dict.fromkeys([10, 33, 98, 99], ("hexahedra", 0)),
    **dict.fromkeys([49, 87, 100, 101], ("pyramids", 0)),
    **dict.fromkeys(range(127, 155), ("ordering", 0)),
}
_DIMENSION = 3
_VERTICES = 4
_END = 54


def read_as_text(path: Path) -> RawMesh:
    """The elements of a .mesh file."""
    text = plain(read_text(path))
    if text.lstrip().startswith(b"MFEM"):
        raise MeshError("MFEM's format is not supported; save it as VTK.")
    parts = _KEYWORD.split(text)
    if b"Vertices" not in parts[1::2]:
        raise MeshError("there are no Vertices, so this is no Medit file, or it is cut off.")
    return _elements(_text_sections(parts))


def _text_sections(parts: list[bytes]) -> Iterator[tuple[str, Array]]:
    """The keyword and the rows of each section that makes the mesh."""
    line = 1 + parts[0].count(b"\n")
    dim = 0
    for word, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword = word.decode().lower()
        first_line = line
        line += body.count(b"\n")
        if body.split(None, 1)[:1] == [b"0"]:
            continue
        _check_supported(keyword)
        if keyword == "dimension":
            dim = Stream(numbers(body, first_line)).one("i8", "Dimension")
        elif keyword == "vertices" or _ELEMENTS.fullmatch(keyword):
            values = numbers(body, first_line)
            count = Stream(values).one("i8", f"the count of {keyword}")
            # Gmsh lists curved quadrilaterals under the keyword of straight ones.
            least = 1 + (dim if keyword == "vertices" else _shape(keyword)[1])
            width, rest = divmod(len(values) - 1, max(count, 1))
            if count < 0 or width < least:
                raise cut_off(keyword, count, (len(values) - 1) // least)
            if rest or (keyword == "vertices" and width > least):
                raise MeshError(f"line {first_line}: the numbers do not make {count} {keyword}.")
            yield keyword, values[1:].reshape(count, width)


def read_as_bytes(path: Path) -> RawMesh:
    """The elements of a .meshb file."""
    return _elements(_binary_sections(path.read_bytes()))


def _binary_sections(data: bytes) -> Iterator[tuple[str, Array]]:
    """Like `_text_sections`. Each section starts with its code, and with the place of the next."""
    stream = Stream(data, 0, "<" if data.startswith(b"\1") else ">")
    mark, version = stream.take(2, "i4", "the header").tolist()
    if mark != 1 or version not in (1, 2, 3, 4):
        raise MeshError("this is no binary Medit file of the versions 1 to 4.")
    place_kind = "i8" if version > 2 else "i4"
    whole = "i8" if version > 3 else "i4"
    real = "f8" if version > 1 else "f4"
    dim = 0
    while stream.position < len(data) and (code := stream.one("i4", "a keyword")) != _END:
        following = stream.one(place_kind, "a keyword")
        keyword, size = _CODES.get(code, ("", 0))
        if code == _DIMENSION:
            dim = stream.one("i4", "Dimension")
        elif code == _VERTICES:
            count = stream.one(whole, "Vertices")
            record = np.dtype([("", stream.order + real, (dim,)), ("", stream.order + whole)])
            room = (len(data) - stream.position) // record.itemsize
            if not 0 <= count <= room:
                raise cut_off("vertices", count, room)
            rows = np.frombuffer(data, record, count, stream.position)
            stream.position += rows.nbytes
            yield "vertices", np.column_stack([rows["f0"], rows["f1"]]).astype(float)
        elif keyword:
            if count := stream.one(whole, keyword):
                _check_supported(keyword)
                yield keyword, stream.take(count * (size + 1), whole, keyword).reshape(count, -1)
        else:
            stream.position = following if following >= stream.position else len(data)


def _check_supported(keyword: str) -> None:
    if keyword.startswith(_SOLIDS):
        raise volume_mesh(f"it has {keyword}")
    if keyword.endswith("ordering") or "polygon" in keyword:
        raise MeshError(f"Medit's keyword {keyword!r} is not supported; save it as VTK.")


def _shape(keyword: str) -> tuple[int, int]:
    return next(shape for name, shape in _SHAPES.items() if keyword.startswith(name))


def _elements(sections: Iterator[tuple[str, Array]]) -> RawMesh:
    """Each row of a section ends with a reference."""
    vertices = np.zeros((0, 4))
    blocks = []
    references = [np.zeros(0, np.int64)]
    for keyword, rows in sections:
        if keyword == "vertices":
            vertices = rows
        else:
            rows = integers(rows, keyword)
            blocks.append(ElementBlock(*_shape(keyword), rows[:, :-1]))
            references.append(rows[:, -1])
    elements = RawMesh.of_cells(vertices[:, :-1], blocks, base=1)
    elements = dataclasses.replace(elements, point_data={_TAGS: vertices[:, -1]})
    return elements.with_tag_array(_TAGS, np.concatenate(references))
