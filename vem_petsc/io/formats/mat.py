"""MATLAB files with an array of points, and a cell array or a matrix of cells."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements, volume_mesh
from vem_petsc.io.formats import hdf5
from vem_petsc.io.text import integers

_POINTS = ("node", "nodes", "vertices", "points", "coordinates", "coords")
_CELLS = ("elem", "elems", "element", "elements", "cells", "faces")


def read(path: Path) -> Elements:
    """The cells of a .mat file, from its variables or from the fields of a struct."""
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    variables = dict(_from_hdf5(path) if is_hdf5 else _from_scipy(path))
    points, cells = (
        next((variables[name] for name in names if name in variables), None)
        for names in (_POINTS, _CELLS)
    )
    if points is None or cells is None:
        raise MeshError(
            "a mesh needs the variables node and elem, or vertices and elements; the file has "
            f"{', '.join(variables) or 'none'}."
        )
    if points.dtype.kind not in "fiu" or points.ndim != 2:
        raise MeshError("the points must be a real matrix, with a row for each.")
    if points.shape[1] > 3:
        points, cells = points.T, cells.T if len(cells) < cells.shape[-1] else cells

    if cells.dtype == object:
        rows = [np.ravel(row) for row in cells.ravel(order="F")]
        if any(row.dtype == object for row in rows):
            raise volume_mesh("its cells are lists of faces")
        # MATLAB stores each list in the smallest type that holds it.
        sizes = np.array([len(row) for row in rows], int)
        nodes = np.concatenate([[], *rows], dtype=float)
    else:
        # Short rows are padded at their ends, with NaN or with zeros.
        is_padding = np.isnan(cells.astype(float)) | (cells == 0)
        is_node = ~np.logical_and.accumulate(is_padding[:, ::-1], axis=1)[:, ::-1]
        sizes, nodes = is_node.sum(axis=1), cells[is_node]
    points, nodes = points.astype(float), integers(nodes, "indices")
    elements = Elements.polygons(points, offsets_of(sizes), nodes, base=1)
    if points.shape[1] == 3 and len(sizes) and (sizes == 4).all():
        elements.check_nodes()
        _refuse_tetrahedra(points[elements.nodes].reshape(-1, 4, 3))
    return elements


def _refuse_tetrahedra(corners: Array) -> None:
    """Nothing but their shape tells them from quadrilaterals."""
    arms = corners[:, 1:] - corners[:, :1]
    if np.median(np.abs(np.linalg.det(arms)) / np.linalg.norm(arms, axis=2).prod(axis=1)) > 0.3:
        raise volume_mesh("its cells are tetrahedra")


def _from_scipy(path: Path) -> Iterator[tuple[str, Array]]:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        variables = scipy.io.loadmat(path, appendmat=False)
    for name, value in variables.items():
        if isinstance(value, np.ndarray):
            if value.dtype.names and value.size == 1:
                yield from (
                    (key.lower(), np.asarray(value[key].item())) for key in value.dtype.names
                )
            else:
                yield name.lower(), value


def _from_hdf5(path: Path) -> Iterator[tuple[str, Array]]:
    def value(dataset: Any) -> Array:
        array = hdf5.stored(dataset).T
        if array.dtype == object:  # A cell array holds references.
            for index in np.ndindex(array.shape):
                array[index] = hdf5.stored(file[array[index]])
        return array

    with hdf5.opened(path) as file:
        structs = [file[key] for key in file if hasattr(file[key], "keys") and key[0] != "#"]
        for group in (*structs, file):
            for name in group:
                if name.lower() in _POINTS + _CELLS and hasattr(group[name], "shape"):
                    yield name.lower(), value(group[name])
