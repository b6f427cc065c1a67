"""The arrays of a Gmsh file: $NodeData and $ElementData, which it calls views."""

import functools
import re
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.msh.sections import File
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import as_text, integers, numbers, plain
from vem_petsc.io.raw_mesh import RawMesh, Steps
from vem_petsc.utilities.arrays import Array

_WORD = re.compile(rb'\s*(?:"(.*)"|(\S+))[ \t]*\r?\n?')


class _Part(NamedTuple):
    """One step of a view, or one partition of it: `length` records of `width` components."""

    name: str
    time: float
    step: int
    width: int
    length: int
    records: bytes


def with_views(
    elements: RawMesh, file: File, nodes: Array, owners: Array, rows: Array | None = None
) -> RawMesh:
    """Add the last step of each view, with NaN where it has no value, and the series of its steps.

    Args:
        elements: The file's elements.
        file: The file.
        nodes: The labels of the nodes in the file.
        owners: The labels of the elements in the file.
        rows: The element that each of them has become, if not one of its own.
    """
    rows = np.arange(len(owners)) if rows is None else rows
    for dim, section, labels, places in (
        (0, "NodeData", nodes, np.arange(len(nodes))),
        (2, "ElementData", owners, rows),
    ):
        views: dict[str, list[list[_Part]]] = {}
        try:
            for body, _ in file.sections(section):
                part = _header(body)
                steps = views.setdefault(part.name, [])
                if not steps or (steps[-1][0].step, steps[-1][0].width) != (part.step, part.width):
                    steps.append([])  # Otherwise it is a further partition of the same step.
                steps[-1].append(part)
        except (MeshError, ValueError, LookupError):
            elements = elements.with_notes([f"left out the damaged array '${section}'"])
        if views:
            order = np.argsort(labels)
            read = functools.partial(_step, file.order, labels[order], places[order])
            series = {
                name: Steps(
                    dim, np.array([s[0].time for s in steps]), functools.partial(read, steps)
                )
                for name, steps in views.items()
            }
            elements = elements.with_series(series)
    return elements


def _step(
    order: str | None, labels: Array, rows: Array, steps: list[list[_Part]], step: int
) -> Array:
    """The values of one step, given the sorted labels and the row of each."""
    shape = int(rows.max(initial=-1)) + 1, steps[step][0].width
    spend(NUMBERS, shape[0] * shape[1], f"the view {steps[step][0].name!r}")
    values = np.full(shape, np.nan)
    for part in steps[step]:
        records = _records(part.records, order, part.width, part.length)
        wanted = records[:, 0].astype(np.int64)
        places = np.searchsorted(labels, wanted).clip(max=len(labels) - 1)
        is_known = labels[places] == wanted
        values[rows[places[is_known]]] = records[is_known, 1:]
    return values


def _header(body: bytes) -> _Part:
    """A section, with its records still unread.

    Three counted lists come first, as text: of strings, of real numbers and of integers.
    """
    lists = []
    position = 0

    def word() -> bytes:
        nonlocal position
        if (match := _WORD.match(body, position)) is None:
            raise ValueError("the header is cut off")
        position = match.end()
        return match[1] or match[2] or b""

    for _ in range(3):
        lists.append([word() for _ in range(int(word()))])
    step, width, count = map(int, lists[2][:3])
    name = as_text(lists[0][0]) if lists[0] else "view"
    time = float(numbers(lists[1][0])[0]) if lists[1] else step
    return _Part(name, time, step, width, count, body[position:])


def _records(body: bytes, order: str | None, width: int, count: int) -> Array:
    """Rows of a label and its values."""
    if order is None:
        records = numbers(plain(body), None).reshape(count, 1 + width)
        integers(records[:, 0], "labels")
        return records
    label = "i8" if len(body) >= count * 8 * (1 + width) + 1 else "i4"
    table = np.frombuffer(body, [("", order + label), ("", order + "f8", (width,))], count)
    return np.column_stack([table["f0"], table["f1"]])
