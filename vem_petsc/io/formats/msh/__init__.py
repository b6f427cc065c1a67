"""Gmsh's formats 2.2 and 4.1, as text and binary. A file has sections from `$Name` to `$EndName`.

    $MeshFormat
    4.1 0 8             The version; 0 for text or 1 for binary; and the bytes of a size_t.
    $EndMeshFormat
    $PhysicalNames
    1
    2 7 "plate"         The dimension, the tag and the name of a physical group.
    $EndPhysicalNames

Those two sections are always text. The modules `version2` and `version4` read the mesh, and `views`
reads its arrays. Nodes and elements have integer labels, which may come in any order.
"""

import re
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.msh import version2, version4
from vem_petsc.io.formats.msh.blocks import GroupName
from vem_petsc.io.formats.msh.sections import GmshFile
from vem_petsc.io.parsing.text import as_text, as_utf8, tidy

_HEADER = re.compile(
    rb"\$MeshFormat\s+(?:#.*\s+)*"
    rb"(?P<version>\d+\.?\d*)\s+(?P<is_binary>[01])\s+(?P<size>[48])(?:\r?\n)?"
)
_PHYSICAL_NAME = re.compile(rb'(?m)^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+(?:"(.*)"|(\S+))')


def read(path: Path) -> FileMesh:
    """The mesh in a .msh file."""
    file, version = _open(path)
    names = _physical_names(file)
    mesh = version2.read(file, names) if version < 3 else version4.read(file, names)
    if b"$ElementNodeData" in file.data:
        return mesh.with_notes(["left out $ElementNodeData, which is not supported"])
    return mesh


def _open(path: Path) -> tuple[GmshFile, float]:
    """The contents of a file, and the version of its format."""
    data = path.read_bytes()
    header = _HEADER.search(data)
    # The header of a text file may show only after decoding. A binary file must not be decoded.
    if header is None or header["is_binary"] == b"0":
        data = tidy(as_utf8(data))
        header = _HEADER.search(data)
    if header is None:
        raise MeshError("there is no whole $MeshFormat, so this is no Gmsh file, or it is cut off.")

    version = float(header["version"])
    if not (2 <= version < 3 or version == 4.1):
        raise MeshError(f"Gmsh's format {version:g} is not supported; save it as 4.1 or 2.2.")

    byte_order = None
    if header["is_binary"] == b"1":  # The integer 1 follows, to show the byte order.
        byte_order = "<" if data.startswith(b"\1", header.end()) else ">"
    size_type = f"u{header['size'].decode()}"
    return GmshFile(data, byte_order, size_type), version


def _physical_names(file: GmshFile) -> list[GroupName]:
    names = []
    for section in file.sections("PhysicalNames"):
        for dim, tag, quoted_name, bare_name in _PHYSICAL_NAME.findall(section.body):
            names.append((int(dim), int(tag), as_text(quoted_name or bare_name)))
    return names
