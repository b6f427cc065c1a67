"""Write a whole mesh to one file, for other programs."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.grids import Grid, save_vtu
from vem_petsc.io.storage.files import replacing
from vem_petsc.io.writing.curves import WholeCurve
from vem_petsc.io.writing.whole_mesh import WholeMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array

_ROWS = 2**16  # This many lines are formatted at a time, which bounds the memory.


def write_mesh(path: str | os.PathLike[str], msh: Mesh) -> None:
    """Write the vertices in space and the cells, both in the order in which they were given.

    Curved edges become their chords, and periodic seams are opened.

    Args:
        path: The file. Its suffix chooses the format: `.vtu`, `.vtk`, `.obj`, `.off`, or `.msh`
            (Gmsh 2.2, for triangles and quadrilaterals).
        msh: The mesh.
    """
    if not isinstance(msh, Mesh):
        raise TypeError(f"write_mesh takes a path and a Mesh, not {type(msh).__name__}.")
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix != ".vtu" and suffix not in _TEXT_FORMATS:
        known = ", ".join([".vtu", *_TEXT_FORMATS])
        raise MeshError(f"{path}: meshes cannot be written in this format; use one of {known}.")

    if msh.topology.dim == 1 and suffix not in (".vtu", ".vtk"):
        raise MeshError(f"{path}: a submesh of edges can be written only as .vtu or .vtk.")
    grid = WholeMesh(msh).grid if msh.topology.dim == 2 else WholeCurve(msh).grid
    with collective(msh.comm):
        if msh.comm.rank == 0:
            _save(grid, path, suffix)


def _save(grid: Grid, path: Path, suffix: str) -> None:
    sizes = np.diff(grid.offsets)
    if suffix == ".msh" and sizes.max() > 4:
        raise MeshError(
            f"{path}: Gmsh holds triangles and quadrilaterals only, but cell {sizes.argmax()} "
            f"has {sizes.max()} vertices; write .vtu, .vtk, .obj or .off."
        )

    with replacing(path) as temporary:
        if suffix == ".vtu":
            save_vtu(grid, temporary)
        else:
            with temporary.open("w", encoding="ascii", newline="\n") as file:
                file.writelines(_TEXT_FORMATS[suffix](grid))


def _lines(values: Array, offsets: Array, prefix: str = "") -> Iterator[str]:
    """The text of a ragged array, with a line for each row. Numbers keep all their digits."""
    for start in range(0, len(offsets) - 1, _ROWS):
        bounds = offsets[start : start + _ROWS + 1]
        sizes = np.diff(bounds).tolist()

        # One template for many lines is much faster than formatting each line.
        line_templates = {size: prefix + " ".join(["%r"] * size) + "\n" for size in set(sizes)}
        template = "".join([line_templates[size] for size in sizes])
        yield template % tuple(values[bounds[0] : bounds[-1]].tolist())


def _table(rows: Array, prefix: str = "") -> Iterator[str]:
    """The text of a two-dimensional array."""
    num_rows, width = rows.shape
    return _lines(rows.ravel(), width * np.arange(num_rows + 1), prefix)


def _counted_cells(grid: Grid) -> Iterator[str]:
    """A line for each cell, with its number of points and then the points."""
    offsets = grid.offsets + np.arange(len(grid.offsets))
    return _lines(grid.counted_rows(), offsets)


def _legacy_vtk(grid: Grid) -> Iterator[str]:
    count = len(grid.types)
    yield "# vtk DataFile Version 4.2\nPolygonal mesh\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    yield f"POINTS {len(grid.points)} double\n"
    yield from _table(grid.points)
    yield f"CELLS {count} {count + len(grid.connectivity)}\n"
    yield from _counted_cells(grid)
    yield f"CELL_TYPES {count}\n"
    yield from _table(grid.types[:, None])


def _obj(grid: Grid) -> Iterator[str]:
    yield from _table(grid.points, "v ")
    yield from _lines(grid.connectivity + 1, grid.offsets, "f ")


def _off(grid: Grid) -> Iterator[str]:
    yield f"OFF\n{len(grid.points)} {len(grid.types)} 0\n"
    yield from _table(grid.points)
    yield from _counted_cells(grid)


def _gmsh(grid: Grid) -> Iterator[str]:
    yield "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    yield from _gmsh_nodes(grid)
    yield from _gmsh_elements(grid)


def _gmsh_nodes(grid: Grid) -> Iterator[str]:
    count = len(grid.points)
    labels = range(1, count + 1)
    yield f"$Nodes\n{count}\n"
    # In an array of objects, the labels stay integers beside the coordinates.
    yield from _table(np.insert(grid.points.astype(object), 0, labels, axis=1))
    yield "$EndNodes\n"


def _gmsh_elements(grid: Grid) -> Iterator[str]:
    count = len(grid.types)
    labels = np.arange(1, count + 1)
    types = np.diff(grid.offsets) - 1  # Gmsh's type 2 is the triangle, and 3 the quadrilateral.
    num_tags = 2
    physical_group = 0  # No group.
    surface = 1

    # Each line starts with those five numbers, and goes on with the nodes.
    headers = np.column_stack(np.broadcast_arrays(labels, types, num_tags, physical_group, surface))
    width = headers.shape[1]
    rows = np.insert(grid.connectivity + 1, grid.offsets[:-1].repeat(width), headers.ravel())
    yield f"$Elements\n{count}\n"
    yield from _lines(rows, grid.offsets + width * np.arange(count + 1))
    yield "$EndElements\n"


_TEXT_FORMATS: dict[str, Callable[[Grid], Iterator[str]]] = {
    ".vtk": _legacy_vtk,
    ".obj": _obj,
    ".off": _off,
    ".msh": _gmsh,
}
