"""STEP, IGES and BREP files, which Gmsh meshes with its kernel OpenCASCADE.

Gmsh gives flat triangles. `projection` curves them onto the CAD faces, and tells which of them are
too coarse. Gmsh then meshes again, finer round those. The result needs the CAD model no longer.
"""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import ElementBlock, FileMesh
from vem_petsc.io.formats.cad.model import SewingError, opened
from vem_petsc.io.formats.cad.projection import curved_triangles, settle
from vem_petsc.meshing.raw_mesh import Curves

FORMATS = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}
"""Gmsh's name of the format for each suffix."""

_MILLIMETRES = {"um": 1e-3, "mm": 1, "cm": 10, "m": 1e3, "km": 1e6, "in": 25.4, "ft": 304.8}
_SPELLED_OUT = {
    "um": ("µm", "micrometre", "micrometer", "micron"),
    "mm": ("millimetre", "millimeter"),
    "cm": ("centimetre", "centimeter"),
    "m": ("metre", "meter"),
    "km": ("kilometre", "kilometer"),
    "in": ("inch", "inche"),
    "ft": ("foot", "feet"),
}
_DEFAULT_CELLS = 1000  # The default size would give about this many cells of equal size.
_MAX_ROUNDS = 16


@dataclass(frozen=True)
class CadOptions:
    """How to mesh a CAD file. Lengths are in the `units`.

    Attributes:
        size: The width of the cells, or None for a default.
        units: The unit of the mesh's coordinates, or None for millimetres.
        is_sewn: Whether to join the faces of a file that has no solid.
        tolerance: The distance within which they are joined, or None for a default.
    """

    size: float | None = None
    units: str | None = None
    is_sewn: bool = True
    tolerance: float | None = None

    @property
    def millimetres(self) -> float:
        """The length of the unit."""
        name = str(self.units or "mm").lower()
        for symbol, words in _SPELLED_OUT.items():
            if name == symbol or name.removesuffix("s") in words:
                return _MILLIMETRES[symbol]
        raise MeshError(f"units must be one of {', '.join(_MILLIMETRES)}, not {self.units!r}.")


def read(path: Path, suffix: str, options: CadOptions) -> FileMesh:
    """Mesh a file's faces with curved triangles, and tag them and the curves between them."""
    size = options.size
    if size is not None and not (isinstance(size, numbers.Real) and 0 < size < math.inf):
        raise MeshError(f"size must be a positive distance, not {size!r}.")

    try:
        return _meshed(path, FORMATS[suffix], options)
    except SewingError:
        # OpenCASCADE's sewing spoils some faces with poles. The repair then joins the cells.
        return _meshed(path, FORMATS[suffix], dataclasses.replace(options, is_sewn=False))


def _meshed(path: Path, format_name: str, options: CadOptions) -> FileMesh:
    unit = options.millimetres
    with opened(path, format_name) as model:
        has_solids = model.has_solids
        if options.is_sewn and not has_solids:
            model.sew(None if options.tolerance is None else options.tolerance * unit)
        size = model.size_for(_DEFAULT_CELLS) if options.size is None else options.size * unit

        for _ in range(_MAX_ROUNDS):
            flat = model.triangulate(float(size))
            curved = curved_triangles(model, flat)
            if not curved.is_inexact.any():
                break
            model.refine_round(flat.points[flat.triangles[curved.is_inexact | curved.is_folded]])
    notes = settle(flat, curved, unit)

    blocks = [ElementBlock(2, 3, flat.triangles), ElementBlock(1, 2, flat.segments)]
    values = np.concatenate([flat.faces, flat.curves])
    return dataclasses.replace(
        FileMesh.of_cells(flat.points / unit, blocks),
        tags=np.column_stack([np.arange(len(values)), values]),
        curves=Curves(curved.shapes.bends / unit, curved.shapes.bubbles / unit),
        notes=tuple(notes),
        is_joined=has_solids,
    )
