"""The blocks, node sets and side sets of Exodus, with the numbers and names that meshio drops."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.io.elements import Elements, Group
from vem_petsc.io.text import as_name


def with_groups(elements: Elements, file: Any) -> Elements:
    """The elements of an open file, with its own groups in the place of meshio's."""
    file.set_auto_mask(False)
    file.set_auto_chartostring(False)
    elements = elements.untagged()
    blocks = [name for name in file.variables if name.startswith("connect")]
    starts, groups = offsets_of([len(file[name]) for name in blocks]), []
    for number, name, tag in _sets(file, "eb", "connect"):
        block = blocks.index(f"connect{number}")
        groups.append(Group(name, np.arange(starts[block], starts[block + 1]), tag))

    # The first two sides of a shell are its faces, and so are those of a triangle in space.
    kinds = [file[name].elem_type.upper() for name in blocks]
    is_in_space = len(file.dimensions["num_dim"]) == 3
    is_shell = ["SHELL" in kind or (is_in_space and kind.startswith("TRI")) for kind in kinds]
    for number, name, tag in _sets(file, "ss", "elem_ss"):
        owners, sides = _indices(file[f"elem_ss{number}"]), _indices(file[f"side_ss{number}"])
        sides -= 2 * np.repeat(is_shell, np.diff(starts))[owners]
        faces, owners, sides = owners[sides < 0], owners[sides >= 0], sides[sides >= 0]
        ends = np.stack([sides, sides + 1], axis=1) % elements.shapes[owners, 1:2]
        elements, lines = elements.with_lines(elements.nodes[elements.offsets[owners, None] + ends])
        groups.append(Group(name, np.concatenate([faces, lines]), tag))
    for number, name, tag in _sets(file, "ns", "node_ns"):
        elements, points = elements.with_points(_indices(file[f"node_ns{number}"]))
        groups.append(Group(name, points, tag))
    return elements.with_groups(groups)


def _sets(file: Any, kind: str, prefix: str) -> Iterator[tuple[int, str, int]]:
    """The place in the file, the name and the id of each set of a kind that has members."""
    ids, names = (file.variables.get(f"{kind}_{key}") for key in ("prop1", "names"))
    for row, tag in enumerate([] if ids is None else ids[:].tolist()):
        if f"{prefix}{row + 1}" in file.variables:
            name = b"" if names is None else names[row].tobytes().partition(b"\0")[0]
            yield row + 1, as_name(name).strip(), tag


def _indices(variable: Any) -> Array:
    return np.asarray(variable[:], np.int64) - 1
