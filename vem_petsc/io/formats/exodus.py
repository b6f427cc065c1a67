"""Exodus II: blocks of elements, sets of nodes and of sides, and variables at each time."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.io.parsing.text import as_text, integers
from vem_petsc.io.raw_mesh import ElementBlock, Group, RawMesh, Steps, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of

# The dimension and the corners of elements, by the start of the name of their type.
_SHAPES = {
    **dict.fromkeys(["SPHERE", "CIRCLE"], (0, 1)),
    **dict.fromkeys(["BEAM", "BAR", "TRUSS", "EDGE", "ROD", "LINE"], (1, 2)),
    "TRI": (2, 3),
    **dict.fromkeys(["QUAD", "SHELL"], (2, 4)),
}
_SOLIDS = "HEX", "TET", "WEDGE", "PYRAMID", "NFACED"
_VECTORS = ("X", "Y", "Z"), ("_R", "_Z")  # The ends of the names of a vector's components.


def read(file: Any) -> RawMesh:
    """The elements of an open file."""
    file.set_auto_chartostring(False)
    numbers = sorted(int(name[7:]) for name in file.variables if re.fullmatch(r"connect\d+", name))
    limits.check_cells(sum(len(file[f"connect{number}"]) for number in numbers))
    if "coord" in file.variables:
        points = netcdf.reals(file["coord"]).T
    else:
        names = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in file.variables]
        points = np.column_stack([netcdf.reals(file[name]) for name in names])

    blocks = {number: _block(file, number, points) for number in numbers}
    elements = RawMesh(
        points,
        offsets_of(np.concatenate([[], *(np.diff(block.offsets) for block in blocks.values())])),
        np.concatenate([np.zeros(0, np.int64), *(block.nodes for block in blocks.values())]),
        np.concatenate([np.zeros((0, 3), np.int64), *(block.shapes for block in blocks.values())]),
        base=1,
    )
    elements.check_nodes()
    elements.put_ends_first()
    counts = {number: len(block.shapes) for number, block in blocks.items()}
    return _with_groups(elements.with_series(_series(file, counts)), file, counts)


def _block(file: Any, number: int, points: Array) -> RawMesh:
    lists = file[f"connect{number}"]
    name = _type(file, number)
    if name.startswith(_SOLIDS):
        raise volume_mesh(f"it has elements of the type {name}")
    nodes = _whole(lists)
    if name == "NSIDED":
        return RawMesh.polygons(points, offsets_of(_whole(file[f"ebepecnt{number}"])), nodes, 1)
    shape = next((shape for start, shape in _SHAPES.items() if name.startswith(start)), None)
    if shape is None:
        raise MeshError(f"elements of the type {name!r} are not supported; remove their block.")
    if name.startswith(
        "SHELL"
    ):  # In the plane a shell is a line, and in space it may be a triangle.
        size = nodes.shape[1]
        shape = (1, 2) if size < 4 and points.shape[1] == 2 else (2, 3) if size in (3, 6) else shape
    if shape[0] == 2 and nodes.shape[1] == shape[1] + 1:  # A node in the centre bends no side.
        nodes = nodes[:, :-1]
    return RawMesh.of_cells(points, [ElementBlock(*shape, nodes)], base=1)


def _type(file: Any, number: int) -> str:
    return str(netcdf.attribute(file[f"connect{number}"], "elem_type")).strip().upper()


def _with_groups(elements: RawMesh, file: Any, counts: dict[int, int]) -> RawMesh:
    """Add the blocks, the side sets and the node sets, given the size of each block."""
    starts = dict(zip(counts, offsets_of(list(counts.values())), strict=False))
    nothing = np.zeros(0, np.int64)
    groups = []
    sets = []
    for number, name, tag in _sets(file, "eb", "connect"):
        groups.append(Group(name, starts[number] + np.arange(counts[number]), tag))
        sets.append(nothing[:, None])

    # The first two sides of a shell are its faces, and so are those of a triangle in space.
    kinds = [_type(file, number) for number in counts]
    is_in_space = len(file.dimensions["num_dim"]) == 3
    is_shell = ["SHELL" in kind or (is_in_space and kind.startswith("TRI")) for kind in kinds]
    shifts = 2 * np.repeat(is_shell, list(counts.values()))
    for number, name, tag in _sets(file, "ss", "elem_ss"):
        owners, sides = (_whole(file[f"{key}_ss{number}"]) - 1 for key in ("elem", "side"))
        sides -= shifts[owners]
        groups.append(Group(name, owners[sides < 0], tag))
        sets.append(elements.sides(owners[sides >= 0], sides[sides >= 0]))
    for number, name, tag in _sets(file, "ns", "node_ns"):
        groups.append(Group(name, nothing, tag))
        sets.append(_whole(file[f"node_ns{number}"])[:, None] - 1)
    elements, added = elements.with_sets(sets)
    pairs = zip(groups, added, strict=True)
    return elements.with_groups([g._replace(members=np.r_[g.members, new]) for g, new in pairs])


def _sets(file: Any, kind: str, prefix: str) -> Iterator[tuple[int, str, int]]:
    """The place in the file, the name and the id of each set of a kind that has members."""
    if f"{kind}_prop1" not in file.variables:
        return
    names = dict(enumerate(_names(file, f"{kind}_names"), 1))
    ids = np.ma.getdata(netcdf.stored(file[f"{kind}_prop1"]))
    for number, tag in enumerate(ids.tolist(), 1):
        if f"{prefix}{number}" in file.variables:
            yield number, names.get(number, ""), tag


def _series(file: Any, counts: dict[int, int]) -> dict[str, Steps]:
    """The variables on the nodes and on the elements."""
    if "time_whole" not in file.variables:
        return {}
    path = Path(file.filepath())
    times = netcdf.reals(file["time_whole"])
    series = {}
    for name, numbers in _vectors(_names(file, "name_nod_var")).items():
        series[name] = Steps(0, times, functools.partial(_on_nodes, path, numbers))
    for number, name in enumerate(_names(file, "name_elem_var"), 1):
        series[name] = Steps(2, times, functools.partial(_on_elements, path, number, counts))
    return series


def _vectors(names: list[str]) -> dict[str, list[int]]:
    """The numbers of the components of each variable. uX, uY and uZ make the vector u."""
    numbers = {name: number for number, name in enumerate(names, 1)}
    found = {name: [number] for name, number in numbers.items()}
    for ends in _VECTORS:
        for stem in (name.removesuffix(ends[0]) for name in names if name.endswith(ends[0])):
            if all(stem + end in found for end in ends):
                found[stem] = [found.pop(stem + end)[0] for end in ends]
    return found


def _on_nodes(path: Path, numbers: list[int], step: int) -> Array:
    with netcdf.opened(path) as file:
        shared = file.variables.get("vals_nod_var")  # Older files have one array for all.
        if shared is not None and shared.ndim == 3:
            return np.column_stack([netcdf.reals(shared, (step, n - 1)) for n in numbers])
        return np.column_stack([netcdf.reals(file[f"vals_nod_var{n}"], (step,)) for n in numbers])


def _on_elements(path: Path, number: int, counts: dict[int, int], step: int) -> Array:
    """A variable's values, with NaN in the blocks that it is not defined on."""
    limits.spend(limits.NUMBERS, sum(counts.values()), "a variable on the elements")
    with netcdf.opened(path) as file:
        parts = [
            netcdf.reals(file[name], (step,)) if name in file.variables else np.full(count, np.nan)
            for block, count in counts.items()
            for name in [f"vals_elem_var{number}eb{block}"]
        ]
    return np.concatenate(parts)


def _names(file: Any, key: str) -> list[str]:
    if key not in file.variables:
        return []
    rows = np.ma.filled(netcdf.stored(file[key]), b"\0")
    return [as_text(row.tobytes().partition(b"\0")[0]).strip() for row in rows]


def _whole(variable: Any) -> Array:
    values = netcdf.stored(variable)
    if np.ma.is_masked(values):
        raise MeshError(f"the file is incomplete: some of {variable.name} was never written.")
    return integers(np.ma.getdata(values), variable.name)
