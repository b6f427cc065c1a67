"""One reader for each format. Each takes a path and returns its `Elements`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements
from vem_petsc.io.formats import mat, msh, obj, off, ply, typ2, vtk_legacy, vtu, xdmf

_READERS: dict[str, Callable[[Path], Elements]] = {
    ".msh": msh.read,
    ".vtu": vtu.read,
    ".pvtu": vtu.read,
    ".vtp": vtu.read,
    ".vtk": vtk_legacy.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".obj": obj.read,
    ".off": off.read,
    ".ply": ply.read,
    ".typ2": typ2.read,
    ".mat": mat.read,
}


def read_elements(path: Path, suffix: str | None = None) -> Elements:
    """Read a file in the format of its suffix, or of the given one. Any fault is a `MeshError`."""
    suffix = suffix or path.suffix.lower()
    try:
        if not path.exists():
            raise MeshError(f"there is no such file in {path.absolute().parent}.")
        if path.is_dir():
            raise MeshError("this is a folder; name a mesh file in it.")
        if suffix not in _READERS:
            raise MeshError(f"the suffix {suffix!r} is not known; use {', '.join(_READERS)}.")
        with path.open("rb") as file:
            start = file.read(1024)
        if len(start) < 1024 and not start.strip(b" \t\r\n\0\xef\xbb\xbf\xfe\xff"):
            raise MeshError("the file is empty.")
        if start.startswith(b"version https://git-lfs"):
            raise MeshError("this is a Git LFS pointer; fetch the file with `git lfs pull`.")
        with np.errstate(all="ignore"):
            return _READERS[suffix](path)
    except (MeshError, ImportError):
        raise
    except Exception as error:  # Damage can surface in any decoder, as any exception.
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise MeshError(f"cannot read {error.filename}: {error.strerror}.") from error
        raise MeshError(
            f"the file is damaged, cut off or no {suffix} file ({type(error).__name__}: {error})."
        ) from error
