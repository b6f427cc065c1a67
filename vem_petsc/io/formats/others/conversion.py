"""From a `meshio.Mesh`, which has a block of cells for each type, to a `FileMesh`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Group, attempt, volume_mesh
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.vtk.cells import from_vtk
from vem_petsc.utilities.arrays import Array, offsets_of

if TYPE_CHECKING:
    import meshio

_VTK_TYPES = {
    "vertex": cell_types.VERTEX,
    "line": cell_types.LINE,
    "line3": cell_types.QUADRATIC_EDGE,
    "triangle": cell_types.TRIANGLE,
    "triangle6": cell_types.QUADRATIC_TRIANGLE,
    "triangle7": cell_types.BIQUADRATIC_TRIANGLE,
    "quad": cell_types.QUADRILATERAL,
    "quad8": cell_types.QUADRATIC_QUAD,
    "quad9": cell_types.BIQUADRATIC_QUAD,
    "polygon": cell_types.POLYGON,
}


def from_meshio(source: meshio.Mesh) -> FileMesh:
    """The mesh that meshio has read, with its arrays and its groups."""
    blocks = source.cells
    for block in blocks:
        _check_supported(block)

    counts = np.array([len(block) for block in blocks], int)
    block_sizes = [block.data.shape[-1] for block in blocks]
    block_types = [_VTK_TYPES.get(block.type, cell_types.EMPTY) for block in blocks]
    offsets = offsets_of(np.repeat(block_sizes, counts).astype(int))
    types = np.repeat(block_types, counts).astype(int)
    nodes = np.concatenate([[], *(block.data.ravel() for block in blocks)]).astype(np.int64)

    points = np.asarray(source.points, float)
    cell_data = {name: attempt(_join, parts, counts) for name, parts in source.cell_data.items()}
    mesh = from_vtk(points, offsets, nodes, types, cell_data, source.point_data)
    mesh.check_nodes()
    mesh.put_ends_first()

    groups = [*_cell_sets(source, offsets_of(counts)), *_named_tags(source, mesh)]
    point_sets = [np.asarray(rows, np.int64)[:, None] for rows in source.point_sets.values()]
    mesh, new_elements = mesh.with_sets(point_sets)
    for name, members in zip(source.point_sets, new_elements, strict=True):
        groups.append(Group(name, members))
    return mesh.with_groups(groups)


def _check_supported(block: meshio.CellBlock) -> None:
    if len(block) == 0:
        return
    if block.dim == 3:
        raise volume_mesh(f"it has cells of the type {block.type}")
    if block.type not in _VTK_TYPES:
        raise MeshError(f"cells of the type {block.type} are not supported; use order 1 or 2.")


def _join(parts: list[Array | None], counts: Array) -> Array:
    """Concatenate the blocks' arrays. If block i has None, it gets `counts[i]` rows of NaN."""
    value_shape = next(np.shape(part)[1:] for part in parts if part is not None)
    filled = [
        np.full((count, *value_shape), np.nan) if part is None else part
        for part, count in zip(parts, counts, strict=True)
    ]
    return np.concatenate(filled)


def _cell_sets(source: meshio.Mesh, block_starts: Array) -> list[Group]:
    """The groups from meshio's cell sets, which number the cells separately within each block."""
    groups = []
    for name, rows_by_block in source.cell_sets.items():
        members = [np.zeros(0, np.int64)]
        for start, rows in zip(block_starts, rows_by_block, strict=False):
            members.append(start + np.asarray(rows, int))
        groups.append(Group(name, np.concatenate(members)))
    return groups


def _named_tags(source: meshio.Mesh, mesh: FileMesh) -> list[Group]:
    """The groups of the tags that have names. meshio stores a (tag, dimension) as field data."""
    groups = []
    elements, tags = mesh.tags.T
    for name, value in source.field_data.items():
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu":
            tag, dim = value
            is_member = (tags == tag) & (mesh.shapes[elements, 0] == dim)
            groups.append(Group(name, elements[is_member], int(tag)))
    return groups
