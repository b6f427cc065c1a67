"""MATLAB files with a variable for the points and one for the cells.

    node    (points, 2 or 3), or its transpose.
    elem    A cell array with a vector of corners for each cell, counted from 1. Or a matrix with a
            row for each cell, whose short rows are padded with NaN or with zeros.

The module `variables` lists other names for `node` and `elem`. Both may also be fields of a struct.
The modules `version5` and `version73` read MATLAB's two file formats.
"""

from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, before_padding, volume_mesh
from vem_petsc.io.formats.mat import version5, version73
from vem_petsc.io.formats.mat.variables import MeshArrays, choose_mesh
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.text import integers
from vem_petsc.utilities.arrays import Array, offsets_of

# The unit vectors from one corner to the other three span a volume of 0 in a flat quadrilateral,
# and of 0.71 in a regular tetrahedron. If the median volume exceeds this, the cells are tetrahedra.
_MAX_QUADRILATERAL_VOLUME = 0.3


def read(path: Path) -> FileMesh:
    """The mesh in a .mat file."""
    points, cells, notes = _read_arrays(path)
    if points.dtype.kind not in "fiu" or points.ndim != 2:
        raise MeshError("the points must be a real matrix, with a row for each.")
    if points.shape[1] > 3:  # The points are stored as columns, so the cells may be too.
        points = points.T
        if len(cells) < cells.shape[-1]:
            cells = cells.T

    sizes, nodes = _from_cell_array(cells) if cells.dtype == object else _from_matrix(cells)
    points = points.astype(float)
    mesh = FileMesh.polygons(points, offsets_of(sizes), integers(nodes, "indices"), base=1)

    could_be_tetrahedra = points.shape[1] == 3 and len(sizes) > 0 and (sizes == 4).all()
    if could_be_tetrahedra:
        mesh.check_nodes()
        _refuse_tetrahedra(points[mesh.nodes].reshape(-1, 4, 3))
    return mesh.with_notes(notes)


def _read_arrays(path: Path) -> MeshArrays:
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    if is_hdf5:
        with hdf5.opened(path) as file:
            return choose_mesh(version73.variables(file))
    return choose_mesh(version5.Reader(path.read_bytes()).variables())


def _from_cell_array(cells: Array) -> tuple[Array, Array]:
    """The number of corners of each cell, and all corners end to end."""
    rows = [np.ravel(row) for row in cells.ravel(order="F")]
    if any(row.dtype == object for row in rows):
        raise volume_mesh("its cells are lists of faces")
    sizes = np.array([len(row) for row in rows], int)
    # The rows differ in type, since MATLAB stores each in the smallest type that holds it.
    return sizes, np.concatenate([[], *rows], dtype=float)


def _from_matrix(cells: Array) -> tuple[Array, Array]:
    """The number of corners of each cell, and all corners end to end."""
    is_blank = np.isnan(cells.astype(float)) | (cells == 0)
    is_corner = before_padding(is_blank)
    return is_corner.sum(axis=1), cells[is_corner]


def _refuse_tetrahedra(corners: Array) -> None:
    """Refuse cells (cells, 4, 3) that are far from flat. The file does not state their type."""
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.abs(np.linalg.det(edges)) / np.linalg.norm(edges, axis=2).prod(axis=1)
    if np.median(volumes) > _MAX_QUADRILATERAL_VOLUME:
        raise volume_mesh("its cells are tetrahedra")
