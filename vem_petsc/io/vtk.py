"""ParaView's files: a PVD series of PVTU steps, with one VTU piece for each rank."""

import base64
import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.function import Function
from vem_petsc.fem.tessellation import tessellate
from vem_petsc.io.files import replacing
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI

_QUADRILATERAL = 9
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


class VTKFile:
    """A time series for ParaView, on the real surface.

    Args:
        comm: The mesh's communicator.
        filename: The `.pvd` file. The pieces go beside it.
        mode: "w".
    """

    def __init__(self, comm: MPI.Comm, filename: str | os.PathLike[str], mode: str = "w") -> None:
        if mode != "w":
            raise ValueError(f'the mode must be "w", not {mode!r}.')
        self._comm, self._path = comm, Path(filename)
        self._steps: list[tuple[float, str]] = []

    def __enter__(self) -> "VTKFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Nothing is left to do: the series is complete after every step."""

    def write_function(self, u: Function | Sequence[Function], t: float = 0.0) -> None:
        """Add a step with one function or several, on cells that are subdivided to show them."""
        functions = [u] if isinstance(u, Function) else list(u)
        stem = f"{self._path.stem}_{len(self._steps):06d}"
        with collective(self._comm):
            degree = max(each.scheme.degree for each in functions)
            shown = tessellate(functions[0].function_space.mesh, functions, degree + 1)
            count = len(shown.cells)
            arrays = {
                "Points": {"points": shown.points},
                "PointData": {f.name: x for f, x in zip(functions, shown.values, strict=True)},
                "Cells": {
                    "connectivity": shown.quadrilaterals.ravel(),
                    "offsets": 4 * np.arange(1, count + 1),
                    "types": np.full(count, _QUADRILATERAL, np.uint8),
                },
            }
            _write_piece(self._path.with_name(f"{stem}_p{self._comm.rank}.vtu"), arrays)
        with collective(self._comm):
            self._steps.append((float(t), f"{stem}.pvtu"))
            if self._comm.rank == 0:
                pieces = [f"{stem}_p{rank}.vtu" for rank in range(self._comm.size)]
                _write_step(self._path.with_name(f"{stem}.pvtu"), arrays, pieces)
                _write_series(self._path, self._steps)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def _describe(parent: Element, tag: str, name: str, array: Array) -> Element:
    width = str(array.shape[1] if array.ndim > 1 else 1)
    return SubElement(
        parent, tag, type=_TYPES[array.dtype.name], Name=name, NumberOfComponents=width
    )


def _save(root: Element, path: Path) -> None:
    with replacing(path) as temporary:
        ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _write_piece(path: Path, arrays: dict[str, dict[str, Array]]) -> None:
    root, grid = _document("UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(arrays["Points"]["points"])))
    piece.set("NumberOfCells", str(len(arrays["Cells"]["types"])))
    for section, named in arrays.items():
        parent = SubElement(piece, section)
        for name, array in named.items():
            element = _describe(parent, "DataArray", name, array)
            element.set("format", "binary")
            element.text = base64.b64encode(
                np.uint64(array.nbytes).tobytes() + array.tobytes()
            ).decode()
    _save(root, path)


def _write_step(path: Path, arrays: dict[str, dict[str, Array]], pieces: list[str]) -> None:
    root, grid = _document("PUnstructuredGrid")
    for section in ("Points", "PointData"):
        parent = SubElement(grid, "P" + section)
        for name, array in arrays[section].items():
            _describe(parent, "PDataArray", name, array)
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    _save(root, path)


def _write_series(path: Path, steps: list[tuple[float, str]]) -> None:
    root, collection = _document("Collection")
    for t, name in steps:
        SubElement(collection, "DataSet", timestep=repr(t), part="0", file=name)
    _save(root, path)
