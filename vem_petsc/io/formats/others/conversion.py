"""From meshio's blocks, sets and arrays to `RawMesh`."""

from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.cells import POLYGON, from_vtk
from vem_petsc.io.raw_mesh import Group, RawMesh, attempt, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of

_VTK_TYPES = {
    **{"vertex": 1, "line": 3, "line3": 21, "triangle": 5, "triangle6": 22, "triangle7": 34},
    **{"quad": 9, "quad8": 23, "quad9": 28, "polygon": POLYGON},
}


def from_meshio(mesh: Any) -> RawMesh:
    """The elements of a `meshio.Mesh`."""
    for block in mesh.cells:
        if len(block) and block.dim == 3:
            raise volume_mesh(f"it has cells of the type {block.type}")
        if len(block) and block.type not in _VTK_TYPES:
            raise MeshError(f"cells of the type {block.type} are not supported; use order 1 or 2.")
    counts = np.array([len(block) for block in mesh.cells], int)
    sizes = np.repeat([block.data.shape[-1] for block in mesh.cells], counts).astype(int)
    kinds = np.repeat([_VTK_TYPES.get(block.type, 0) for block in mesh.cells], counts).astype(int)
    nodes = np.concatenate([[], *(block.data.ravel() for block in mesh.cells)]).astype(np.int64)
    cell_data = {name: attempt(_joined, blocks, counts) for name, blocks in mesh.cell_data.items()}
    points = np.asarray(mesh.points, float)
    offsets = offsets_of(sizes)
    elements = from_vtk(points, offsets, nodes, kinds, cell_data, mesh.point_data)
    elements.check_nodes()
    elements.put_ends_first()
    return _with_groups(elements, mesh, offsets_of(counts))


def _joined(blocks: list[Array | None], counts: Array) -> Array:
    """One array for all blocks, with NaN for those that have no values."""
    shape = next(np.shape(block)[1:] for block in blocks if block is not None)
    pairs = zip(blocks, counts, strict=True)
    return np.concatenate([np.full((n, *shape), np.nan) if b is None else b for b, n in pairs])


def _with_groups(elements: RawMesh, mesh: Any, starts: Array) -> RawMesh:
    """Formats name their groups in two ways: as sets, or by their tags."""
    groups = []
    for name, blocks in mesh.cell_sets.items():
        members = [
            start + np.asarray(rows, int) for start, rows in zip(starts, blocks, strict=False)
        ]
        groups.append(Group(name, np.concatenate([starts[:0], *members])))

    owners, tags = elements.tags.T
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu":
            is_member = (tags == value[0]) & (elements.shapes[owners, 0] == value[1])
            groups.append(Group(name, owners[is_member], int(value[0])))

    sets = [np.asarray(points, np.int64)[:, None] for points in mesh.point_sets.values()]
    elements, added = elements.with_sets(sets)
    return elements.with_groups([*groups, *map(Group, mesh.point_sets, added)])
