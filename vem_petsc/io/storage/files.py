"""Replace files atomically, and make the checks that all writers share.

A *draft* is a hidden file beside its target. Once it is complete, it is renamed to the target.
"""

import contextlib
import errno
import math
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI


def check_comm(name: str | Path, comm: MPI.Comm, mesh_comm: MPI.Comm) -> None:
    """Refuse a mesh whose ranks differ from the ranks that opened the file."""
    if MPI.Comm.Compare(comm, mesh_comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} was opened on another communicator than the mesh's.")


def checked_time(comm: MPI.Comm, t: float) -> float:
    """Check that every rank's time is finite, and return the time of rank 0. Collective."""
    with collective(comm):
        if not math.isfinite(t):
            raise ValueError(f"the time must be finite, not {t}.")
    return comm.bcast(float(t))


@contextlib.contextmanager
def writing_errors(path: Path) -> Iterator[None]:
    """Let an `OSError` name the file that the user asked for, and not a draft or a lock file."""
    try:
        yield
    except OSError as error:
        reason = f"cannot write the file ({error.strerror or error})"
        raise OSError(error.errno, reason, str(path)) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft with the same suffix, which replaces `path` if the block ends without an error."""
    with Drafts() as drafts:
        with drafts.draft(path) as temporary:
            yield temporary
        drafts.publish()


class Drafts:
    """Several drafts that are all written before any of them replaces its target.

    The drafts that have not been published are removed at the end of the `with` block.

    Args:
        prefix: The start of the drafts' names.
    """

    def __init__(self, prefix: str = ".draft") -> None:
        self._prefix = prefix
        self._targets: dict[Path, Path] = {}  # The target of each draft.

    def __enter__(self) -> "Drafts":
        return self

    def __exit__(self, *exception: object) -> None:
        for temporary in self._targets:
            with contextlib.suppress(OSError):
                temporary.unlink()

    @contextlib.contextmanager
    def draft(self, path: Path) -> Iterator[Path]:
        """A temporary path for the new contents of `path`. Errors name `path` instead."""
        target = Path(os.path.realpath(path))  # A symbolic link stays, and its target is replaced.
        temporary = target.with_name(f"{self._prefix}-{uuid.uuid4().hex}{path.suffix}")
        with writing_errors(path):
            if target.is_dir():
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
            target.parent.mkdir(parents=True, exist_ok=True)
            self._targets[temporary] = target
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)

    def publish(self) -> None:
        """Rename the drafts to their targets, in the order in which they were made."""
        for temporary, target in list(self._targets.items()):
            os.replace(temporary, target)
            del self._targets[temporary]
