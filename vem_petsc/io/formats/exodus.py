"""Exodus II: a netCDF file with blocks of elements, sets, and values at each time.

Blocks, sets, nodes, elements and sides are all counted from 1. The netCDF variables are:

    coord, or coordx, coordy, coordz    The points.
    connect3                            The nodes of the elements of block 3, all of one type.
    elem_ss3, side_ss3                  Side set 3: elements, and a side of each.
    node_ns3                            Node set 3.
    eb_prop1, ss_prop1, ns_prop1        The ids of the blocks and of the sets, which become tags.
    eb_names, ss_names, ns_names        Their names.
    time_whole                          The time of each step.
    name_nod_var, name_elem_var         The names of the results on nodes and on elements.
    vals_nod_var2                       (steps, nodes), nodal result 2.
    vals_elem_var2eb3                   (steps, elements), element result 2 in block 3.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Steps, volume_mesh
from vem_petsc.io.formats.element_types import POINT, ElementType, line, quadrilateral, triangle
from vem_petsc.io.formats.sets import EntitySet, with_entity_sets
from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.io.parsing.text import integers, padded_name
from vem_petsc.utilities.arrays import Array, offsets_of

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

# The start of a type's name gives the corners. The number of nodes then gives the order.
_STRAIGHT_TYPES = {
    **dict.fromkeys(["SPHERE", "CIRCLE"], POINT),
    **dict.fromkeys(["BEAM", "BAR", "TRUSS", "EDGE", "ROD", "LINE"], line()),
    "TRI": triangle(),
    **dict.fromkeys(["QUAD", "SHELL"], quadrilateral()),
}
_SOLIDS = ("HEX", "TET", "WEDGE", "PYRAMID", "NFACED")
# Results whose names differ only in these endings are the components of a vector.
_COMPONENT_SUFFIXES = (("X", "Y", "Z"), ("_R", "_Z"))

_BlockSizes = dict[int, int]  # The number of elements in each block, by the block's number.


class _SetHeader(NamedTuple):
    """A block or a set: its number in the names of variables, its name or "", and its id."""

    number: int
    name: str
    tag: int


def read(file: Dataset) -> FileMesh:
    """The mesh in an open file. Blocks and sets become groups, and results become time series."""
    file.set_auto_chartostring(False)
    matches = (re.fullmatch(r"connect(\d+)", name) for name in file.variables)
    block_numbers = sorted(int(match[1]) for match in matches if match)
    limits.check_cells(sum(len(file[f"connect{number}"]) for number in block_numbers))

    points = _points(file)
    blocks = {number: _block(file, number, points) for number in block_numbers}
    mesh = _join_blocks(points, list(blocks.values()))
    mesh.check_nodes()
    mesh.put_ends_first()

    block_sizes = {number: len(block.shapes) for number, block in blocks.items()}
    mesh = mesh.with_series(_series(file, block_sizes))
    sets = [
        *_block_sets(file, block_sizes),
        *_side_sets(file, mesh, block_sizes),
        *_node_sets(file),
    ]
    return with_entity_sets(mesh, sets)


def _points(file: Dataset) -> Array:
    if "coord" in file.variables:
        return netcdf.read_floats(file["coord"]).T
    names = [name for name in ("coordx", "coordy", "coordz") if name in file.variables]
    return np.column_stack([netcdf.read_floats(file[name]) for name in names])


def _block(file: Dataset, number: int, points: Array) -> FileMesh:
    """The elements of one block."""
    type_name = _type_name(file, number)
    if type_name.startswith(_SOLIDS):
        raise volume_mesh(f"it has elements of the type {type_name}")
    nodes = _read_integers(file[f"connect{number}"])
    if type_name == "NSIDED":
        sizes = _read_integers(file[f"ebepecnt{number}"])
        return FileMesh.polygons(points, offsets_of(sizes), nodes, base=1)

    element_type = _straight_type(type_name, nodes, points)
    has_center = element_type.dim == 2 and nodes.shape[1] == element_type.num_corners + 1
    if has_center:  # A node in the centre bends no side.
        nodes = nodes[:, :-1]
    return FileMesh.of_cells(points, [element_type.block(nodes)], base=1)


def _type_name(file: Dataset, number: int) -> str:
    return str(netcdf.attribute(file[f"connect{number}"], "elem_type")).strip().upper()


def _straight_type(type_name: str, nodes: Array, points: Array) -> ElementType:
    """The type of order 1 that has the same corners as the elements of a block."""
    if type_name.startswith("SHELL"):
        # In the plane a shell is a line, and in space it may be a triangle.
        num_nodes = nodes.shape[1]
        if num_nodes < 4 and points.shape[1] == 2:
            return line()
        if num_nodes in (3, 6):
            return triangle()
    for prefix, element_type in _STRAIGHT_TYPES.items():
        if type_name.startswith(prefix):
            return element_type
    raise MeshError(f"elements of the type {type_name!r} are not supported; remove their block.")


def _join_blocks(points: Array, blocks: list[FileMesh]) -> FileMesh:
    offsets = offsets_of(np.concatenate([[], *(np.diff(block.offsets) for block in blocks)]))
    nodes = np.concatenate([np.zeros(0, np.int64), *(block.nodes for block in blocks)])
    shapes = np.concatenate([np.zeros((0, 3), np.int64), *(block.shapes for block in blocks)])
    return FileMesh(points, offsets, nodes, shapes, base=1)


def _block_sets(file: Dataset, block_sizes: _BlockSizes) -> Iterator[EntitySet]:
    first_elements = dict(zip(block_sizes, offsets_of(list(block_sizes.values())), strict=False))
    for number, name, tag in _set_headers(file, "eb", "connect"):
        elements = first_elements[number] + np.arange(block_sizes[number])
        yield EntitySet(name, elements=elements, tag=tag)


def _side_sets(file: Dataset, mesh: FileMesh, block_sizes: _BlockSizes) -> Iterator[EntitySet]:
    """The side sets, as edges and as whole elements.

    The first two sides of a shell are its top and its bottom, which both stand for the whole
    element here. Its edges come after them. A triangle in space counts as a shell.
    """
    is_in_space = len(file.dimensions["num_dim"]) == 3
    type_names = [_type_name(file, number) for number in block_sizes]
    is_shell = ["SHELL" in name or (is_in_space and name.startswith("TRI")) for name in type_names]
    first_edge_sides = 2 * np.repeat(is_shell, list(block_sizes.values()))

    for number, name, tag in _set_headers(file, "ss", "elem_ss"):
        elements = _read_integers(file[f"elem_ss{number}"]) - 1
        sides = _read_integers(file[f"side_ss{number}"]) - 1
        sides -= first_edge_sides[elements]
        is_edge = sides >= 0
        edges = mesh.sides(elements[is_edge], sides[is_edge])
        yield EntitySet(name, elements=elements[~is_edge], new_elements=edges, tag=tag)


def _node_sets(file: Dataset) -> Iterator[EntitySet]:
    for number, name, tag in _set_headers(file, "ns", "node_ns"):
        nodes = _read_integers(file[f"node_ns{number}"]) - 1
        yield EntitySet(name, new_elements=nodes[:, None], tag=tag)


def _set_headers(file: Dataset, kind: str, members_prefix: str) -> Iterator[_SetHeader]:
    """The blocks ("eb"), side sets ("ss") or node sets ("ns") that are not empty.

    The members of each are in a variable whose name is `members_prefix` and a number.
    """
    if f"{kind}_prop1" not in file.variables:
        return
    names = dict(enumerate(_read_names(file, f"{kind}_names"), 1))
    ids = np.ma.getdata(netcdf.read_array(file[f"{kind}_prop1"]))
    for number, tag in enumerate(ids.tolist(), 1):
        if f"{members_prefix}{number}" in file.variables:
            yield _SetHeader(number, names.get(number, ""), tag)


def _series(file: Dataset, block_sizes: _BlockSizes) -> dict[str, Steps]:
    """The results on the nodes and on the elements."""
    if "time_whole" not in file.variables:
        return {}
    path = Path(file.filepath())
    times = netcdf.read_floats(file["time_whole"])

    series = {}
    for name, numbers in _group_components(_read_names(file, "name_nod_var")).items():
        series[name] = Steps(0, times, functools.partial(_read_nodal_step, path, numbers))
    for number, name in enumerate(_read_names(file, "name_elem_var"), 1):
        read_step = functools.partial(_read_element_step, path, number, block_sizes)
        series[name] = Steps(2, times, read_step)
    return series


def _group_components(names: list[str]) -> dict[str, list[int]]:
    """Map each array's name to the numbers of its results. So uX, uY and uZ form the vector u."""
    components = {name: [number] for number, name in enumerate(names, 1)}
    for suffixes in _COMPONENT_SUFFIXES:
        stems = [name.removesuffix(suffixes[0]) for name in names if name.endswith(suffixes[0])]
        for stem in stems:
            component_names = [stem + suffix for suffix in suffixes]
            if all(name in components for name in component_names):
                components[stem] = [components.pop(name)[0] for name in component_names]
    return components


def _read_nodal_step(path: Path, numbers: list[int], step: int) -> Array:
    """The values (nodes, results) of some nodal results at one step."""
    with netcdf.opened(path) as file:
        # Older files have a single variable (steps, results, nodes).
        combined = file.variables.get("vals_nod_var")
        if combined is not None and combined.ndim == 3:
            columns = [netcdf.read_floats(combined, (step, number - 1)) for number in numbers]
        else:
            variables = (file[f"vals_nod_var{number}"] for number in numbers)
            columns = [netcdf.read_floats(variable, (step,)) for variable in variables]
    return np.column_stack(columns)


def _read_element_step(path: Path, number: int, block_sizes: _BlockSizes, step: int) -> Array:
    """The values of an element result at one step, with NaN in the blocks that lack the result."""
    limits.spend(limits.NUMBERS, sum(block_sizes.values()), "a variable on the elements")
    parts = []
    with netcdf.opened(path) as file:
        for block, size in block_sizes.items():
            name = f"vals_elem_var{number}eb{block}"
            if name in file.variables:
                parts.append(netcdf.read_floats(file[name], (step,)))
            else:
                parts.append(np.full(size, np.nan))
    return np.concatenate(parts)


def _read_names(file: Dataset, variable_name: str) -> list[str]:
    """The names in a character variable, one from each row. A missing variable gives no names."""
    if variable_name not in file.variables:
        return []
    rows = np.ma.filled(netcdf.read_array(file[variable_name]), b"\0")
    return [padded_name(row.tobytes()) for row in rows]


def _read_integers(variable: Variable) -> Array:
    values = netcdf.read_array(variable)
    if np.ma.is_masked(values):
        raise MeshError(f"the file is incomplete: some of {variable.name} was never written.")
    return integers(np.ma.getdata(values), variable.name)
