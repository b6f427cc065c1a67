"""The arrays of a Gmsh file: $NodeData and $ElementData, which it calls views."""

import re

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Arrays, attempt
from vem_petsc.io.formats.msh.sections import File
from vem_petsc.io.text import as_name, integers, numbers, plain

_WORD = re.compile(rb'\s*(?:"(.*)"|(\S+))[ \t]*\r?\n?')


def read_views(file: File, section: str, labels: Array, rows: Array | None = None) -> Arrays:
    """The last step of each view, with NaN where it has no value.

    Args:
        file: The file.
        section: "NodeData" or "ElementData".
        labels: The labels of the nodes or of the elements in the file.
        rows: The point or the element that each of them has become, if not one of its own.
    """
    rows = np.arange(len(labels)) if rows is None else rows
    found, steps, order = Arrays(), dict[str, tuple[int, int]](), None
    try:
        for body, _ in file.sections(section):
            name, step, width, count, start = _header(body)
            records = attempt(_records, body[start:], file.order, width, count)
            if records is None:
                found[name] = None
                continue
            values = found.get(name)
            if values is None or steps[name] != (step, width):  # Else it is a further partition.
                values = found[name] = np.full((rows.max(initial=-1) + 1, width), np.nan)
            steps[name] = step, width
            order = np.argsort(labels) if order is None else order
            wanted = records[:, 0].astype(np.int64)
            places = order[np.searchsorted(labels, wanted, sorter=order).clip(max=len(order) - 1)]
            is_known = labels[places] == wanted
            values[rows[places[is_known]]] = records[is_known, 1:]
    except (MeshError, ValueError, LookupError):
        found[f"${section}"] = None
    return found


def _header(body: bytes) -> tuple[str, int, int, int, int]:
    """The name, the step, the components, the count, and where the records start.

    Three counted lists come first, as text: of strings, of real numbers and of integers.
    """
    lists, position = [], 0

    def word() -> bytes:
        nonlocal position
        if (match := _WORD.match(body, position)) is None:
            raise ValueError("the header is cut off")
        position = match.end()
        return match[1] or match[2] or b""

    for _ in range(3):
        lists.append([word() for _ in range(int(word()))])
    step, width, count = map(int, lists[2][:3])
    return as_name(lists[0][0]) if lists[0] else "view", step, width, count, position


def _records(body: bytes, order: str | None, width: int, count: int) -> Array:
    """Rows of a label and its values."""
    if order is None:
        records = numbers(plain(body), None).reshape(count, 1 + width)
        integers(records[:, 0], "labels")
        return records
    label = "i8" if len(body) >= count * 8 * (1 + width) + 1 else "i4"
    table = np.frombuffer(body, [("", order + label), ("", order + "f8", (width,))], count)
    return np.column_stack([table["f0"], table["f1"]])
