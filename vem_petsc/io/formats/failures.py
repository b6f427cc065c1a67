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

# These errors come only from bytes that break their own encoding or compression.
_DECODING_ERRORS = (
    binascii.Error,
    EOFError,
    gzip.BadGzipFile,
    lzma.LZMAError,
    struct.error,
    zlib.error,
)


@contextlib.contextmanager
def as_mesh_errors(path: Path, suffix: str) -> Iterator[None]:
    """A block that reads a file within the limits. Any failure in it becomes a `MeshError`."""
    try:
        if not path.exists():
            raise MeshError(f"there is no such file in {path.absolute().parent}.")
        if path.is_dir():
            raise MeshError("this is a folder; name a mesh file in it.")
        with np.errstate(all="ignore"), limits.limited():
            limits.add_to_budget(path)
            yield
    except (MeshError, ImportError):
        raise
    except Exception as error:
        raise MeshError(_describe(error, suffix)) from error


def _describe(error: Exception, suffix: str) -> str:
    """The message for an exception. It blames the file only if the file is surely at fault."""
    if isinstance(error, _DECODING_ERRORS):
        return f"the file is damaged or cut off ({error})."
    if isinstance(error, MemoryError):
        return "it needs more memory than this process may have."
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"cannot read {error.filename}: {error.strerror}."

    frame = traceback.extract_tb(error.__traceback__)[-1]
    module = "/".join(Path(frame.filename).parts[-2:])
    return (
        f"the reader of {suffix} files met something that it does not expect "
        f"({type(error).__name__}: {error}, in {module}, line {frame.lineno}). If other programs "
        "open the file, save it in another format, and report this."
    )
