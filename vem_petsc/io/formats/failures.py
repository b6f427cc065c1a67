"""What to tell the user when a reader fails."""

import binascii
import contextlib
import gzip
import lzma
import struct
import traceback
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import limits

# Only bytes that break their own encoding or compression raise these.
_DAMAGE = binascii.Error, EOFError, gzip.BadGzipFile, lzma.LZMAError, struct.error, zlib.error


@contextlib.contextmanager
def as_mesh_errors(path: Path, suffix: str) -> Iterator[None]:
    """Read a file within the limits, and turn any failure into a `MeshError` with its cause."""
    try:
        if not path.exists():
            raise MeshError(f"there is no such file in {path.absolute().parent}.")
        if path.is_dir():
            raise MeshError("this is a folder; name a mesh file in it.")
        with np.errstate(all="ignore"), limits.limited():
            limits.admit(path)
            yield
    except (MeshError, ImportError):
        raise
    except Exception as error:
        raise MeshError(_cause(error, suffix)) from error


def _cause(error: Exception, suffix: str) -> str:
    if isinstance(error, _DAMAGE):
        return f"the file is damaged or cut off ({error})."
    if isinstance(error, MemoryError):
        return "it needs more memory than this process may have."
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"cannot read {error.filename}: {error.strerror}."
    place = traceback.extract_tb(error.__traceback__)[-1]
    module = "/".join(Path(place.filename).parts[-2:])
    return (
        f"the reader of {suffix} files met something that it does not expect "
        f"({type(error).__name__}: {error}, in {module}, line {place.lineno}). If other programs "
        "open the file, save it in another format, and report this."
    )
