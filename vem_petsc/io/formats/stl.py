"""STL: triangles that each list their own corners, as text or as records of 50 bytes."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import as_text, as_utf8, cut_off, numbers, plain, tidy
from vem_petsc.io.raw_mesh import PhysicalGroup, RawMesh
from vem_petsc.utilities.arrays import Array, unique_rows

_HEADER = 84  # Bytes: 80 of free text, and 4 for the number of triangles.
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
# "solid" or "endsolid", and a name. That ends with its line, unless the whole file is one line.
_BRACKET = re.compile(
    rb"(?i)(end[ \t]?)?solid(.*?)(?=\n|\Z|\bfacet\s+normal\b|\bsolid\b.*\bfacet\s+normal\b)"
)
# All that is skipped within a solid. Normals are not parsed: some programs write words for them.
_WORDS = re.compile(rb"normal(?:[ \t]+(?!outer\b)\S+){0,3}|color.*|(?:end ?)?(?:facet|loop)|outer")


def read(path: Path) -> RawMesh:
    """The triangles of a .stl file. A binary one may start with "solid", as text does."""
    data = path.read_bytes()
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    end = _HEADER + count * _RECORD.itemsize
    if len(data) != end and b"\0" not in (text := as_utf8(data).rstrip(b"\0")):
        return _from_text(tidy(text))
    if len(data) < end:
        raise cut_off("triangles", count, (len(data) - _HEADER) // _RECORD.itemsize)
    if count == 0 and (len(data) - end) % _RECORD.itemsize == 0:  # It was written as a stream.
        count = (len(data) - end) // _RECORD.itemsize
        end = len(data)
    if data[end:].strip(b"\0 \r\n\x1a"):
        raise MeshError(f"the file holds more than the {count} triangles that its header claims.")
    return _joined(np.frombuffer(data, _RECORD, count, _HEADER)["corners"])


def _from_text(text: bytes) -> RawMesh:
    """Several solids become groups, numbered from 1."""
    brackets = list(_BRACKET.finditer(text))
    if not brackets:
        raise MeshError('there is no "solid", so this is no STL file.')
    is_paired = [bool(each[1]) for each in brackets] == [False, True] * (len(brackets) // 2)
    if not is_paired or b"vertex" in text[brackets[-1].end() :].lower():
        raise MeshError('the file is cut off or damaged: each "solid" needs one "endsolid".')

    corners = []
    tags = []
    groups = dict[str, PhysicalGroup]()
    line = 1
    counted = 0
    for number, (start, end) in enumerate(zip(brackets[::2], brackets[1::2], strict=True), 1):
        line = line + text.count(b"\n", counted, start.end())
        counted = start.end()
        corners.append(_corners(text[start.end() : end.start()].lower(), line))
        name = as_text(start[2]).strip()
        group = PhysicalGroup(2, number)
        tags.append((groups.setdefault(name, group) if name else group).tag)
    elements = _joined(np.concatenate(corners))
    if len(corners) == 1:
        return elements
    values = np.repeat(tags, [len(each) for each in corners])
    return dataclasses.replace(elements, tags=np.c_[np.arange(len(values)), values], groups=groups)


def _corners(body: bytes, line: int) -> Array:
    """(triangles, 3, 3), from the text of a solid that starts on a line."""
    count = body.count(b"outer")
    values = numbers(plain(_WORDS.sub(b" ", body)).replace(b"vertex", b" "), line)
    if len(values) != 9 * count or body.count(b"vertex") != 3 * count:
        raise MeshError(
            f"line {line}: the solid's {count} facets should have three vertices of three numbers "
            f"each, and have {len(values)} numbers; the file is damaged."
        )
    return values.reshape(-1, 3, 3)


def _joined(corners: Array) -> RawMesh:
    """Triangles that share their equal corners. STL cannot share them, so this is no repair."""
    corners = corners.reshape(-1, 3).astype(float) + 0.0  # This turns -0 into 0.
    firsts, copies = unique_rows(corners.view(np.int64))
    return RawMesh.polygons(corners[firsts], np.arange(0, len(corners) + 1, 3), copies)
