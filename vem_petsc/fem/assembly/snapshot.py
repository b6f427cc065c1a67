"""Tell whether functions and constants have changed, to save assembling with them again."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class Snapshot:
    """The present values of some functions and constants, and any further arrays."""

    def __init__(
        self, comm: MPI.Comm, sources: Sequence[DiscreteFunction | Parameter], *extra: Array
    ) -> None:
        self._comm = comm
        self._sources = sources
        self._copies = [each.copy() for each in (*self._values(), *extra)]

    def is_current(self, *extra: Array) -> bool:
        """Whether all is still as it was, on all ranks."""
        is_same = all(map(np.array_equal, (*self._values(), *extra), self._copies))
        return bool(reduce(self._comm, is_same, MPI.LAND))

    def changes_since(self, earlier: "Snapshot") -> tuple[Array, bool]:
        """Whether each of the values differs on any rank from then, and whether all are finite."""
        pairs = zip(self._copies, earlier._copies, strict=True)
        flags = [not np.array_equal(*pair) for pair in pairs]
        flags.append(not all(np.isfinite(each).all() for each in self._copies))
        found = reduce(self._comm, flags, MPI.LOR)
        return found[:-1], not found[-1]

    def _values(self) -> list[Array]:
        return [f.value if isinstance(f, Parameter) else f.dofs for f in self._sources]
