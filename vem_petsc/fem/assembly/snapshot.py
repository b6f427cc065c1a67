"""A `ChangeTracker` that starts with a record."""

from collections.abc import Iterable

from vem_petsc.fem.assembly.changes import ChangeTracker, Source
from vem_petsc.parallel.runtime import MPI


class Snapshot(ChangeTracker):
    """A record of the present state of some sources and settings."""

    def __init__(self, comm: MPI.Comm, sources: Iterable[Source], *settings: object) -> None:
        super().__init__(comm)
        self.record(sources, *settings)
