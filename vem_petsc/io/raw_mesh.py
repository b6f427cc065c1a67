"""The names of `file_mesh.py`, as the readers import them."""

from vem_petsc.io.file_mesh import (
    Arrays,
    ElementBlock,
    Group,
    PhysicalGroup,
    Steps,
    attempt,
    before_padding,
    named_groups,
    volume_mesh,
)
from vem_petsc.io.file_mesh import FileMesh as RawMesh

__all__ = [
    "Arrays",
    "ElementBlock",
    "Group",
    "PhysicalGroup",
    "RawMesh",
    "Steps",
    "attempt",
    "before_padding",
    "named_groups",
    "volume_mesh",
]
