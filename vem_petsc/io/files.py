"""What all writers share: above all, files that are replaced whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from vem_petsc.parallel.runtime import MPI


def check_comm(name: object, comm: MPI.Comm, of_mesh: MPI.Comm) -> None:
    """Refuse a mesh on other ranks than those that opened a file."""
    if MPI.Comm.Compare(comm, of_mesh) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} was opened on another communicator than the mesh's.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which takes the place of `path` if all goes well."""
    with Drafts() as drafts:
        with drafts.draft(path) as temporary:
            yield temporary
        drafts.publish()


class Drafts:
    """Several files that are all written before any takes the place of an old one."""

    def __init__(self) -> None:
        self._targets: dict[Path, Path] = {}

    def __enter__(self) -> "Drafts":
        return self

    def __exit__(self, *exception: object) -> None:
        for temporary in self._targets:
            with contextlib.suppress(OSError):
                temporary.unlink()

    @contextlib.contextmanager
    def draft(self, path: Path) -> Iterator[Path]:
        """A temporary path for the new contents of `path`. Errors name `path` instead."""
        target = Path(os.path.realpath(path))  # A link stays a link.
        temporary = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
        try:
            if target.is_dir():
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
            target.parent.mkdir(parents=True, exist_ok=True)
            self._targets[temporary] = target
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)
        except OSError as error:
            reason = f"cannot write the file ({error.strerror or error})"
            raise OSError(error.errno, reason, str(path)) from error

    def publish(self) -> None:
        """Put the drafts in their places, in the order in which they were made."""
        for temporary, target in self._targets.items():
            os.replace(temporary, target)
