"""Gmsh's formats 2.2 and 4.1, as text and binary.

A section runs from `$Name` to `$EndName`. Nodes and elements have labels, in any order.
"""

import re
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.msh import version2, version4
from vem_petsc.io.formats.msh.sections import File
from vem_petsc.io.parsing.text import as_text, as_utf8, tidy
from vem_petsc.io.raw_mesh import RawMesh

_HEADER = re.compile(rb"\$MeshFormat\s+(?:#.*\s+)*(\d+\.?\d*)\s+([01])\s+([48])(\r?\n)?")


def read(path: Path) -> RawMesh:
    """The elements of a .msh file."""
    data = path.read_bytes()
    header = _HEADER.search(data)
    if header is None or header[2] == b"0":
        data = tidy(as_utf8(data))
        header = _HEADER.search(data)
    if header is None:
        raise MeshError("there is no whole $MeshFormat, so this is no Gmsh file, or it is cut off.")
    version = float(header[1])
    is_binary = header[2] == b"1"
    if not (2 <= version < 3 or version == 4.1):
        raise MeshError(f"Gmsh's format {version:g} is not supported; save it as 4.1 or 2.2.")
    order = None
    if is_binary:
        order = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
    file = File(data, order, f"u{header[3].decode()}")
    names = [
        (int(dim), int(tag), as_text(quoted or bare))
        for body, _ in file.sections("PhysicalNames")
        for dim, tag, quoted, bare in re.findall(
            rb'(?m)^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+(?:"(.*)"|(\S+))', body
        )
    ]
    elements = version2.read(file, names) if version < 3 else version4.read(file, names)
    if b"$ElementNodeData" in data:
        return elements.with_notes(["left out $ElementNodeData, which is not supported"])
    return elements
