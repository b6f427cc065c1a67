"""The time steps of a file's array, read one at a time."""

import functools
import math
import operator
from collections.abc import Callable, Iterator

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.parsing.limits import MAX_COMPONENTS, LimitError
from vem_petsc.io.reading.fields import ArrayDistributor, squeezed, too_wide
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array


class Series:
    """The time steps of an array in a mesh file, as `MeshData.series` gives them.

    `series[i]` reads step i from the file, and returns it as a new function; -1 is the last. All
    ranks must ask for the same step. A loop over a series reads its steps in turn.

    Attributes:
        times: The time of each step in the file's own units, or 0, 1, ... if the file gives none.
    """

    def __init__(self, times: Array, read: Callable[[int], Function]) -> None:
        self.times = times
        self._read = read

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, step: int) -> Function:
        step = operator.index(step)
        if not -len(self) <= step < len(self):
            raise IndexError(f"there is no step {step}; the series has {len(self)}.")
        return self._read(step % len(self))

    def __iter__(self) -> Iterator[Function]:
        return map(self._read, range(len(self)))


class FunctionsByName(dict[str, Function]):
    """A file's arrays as functions. If a missing name is that of a series, the error says so."""

    def __init__(self, functions: dict[str, Function], series: dict[str, Series]) -> None:
        super().__init__(functions)
        self._series = series

    def __missing__(self, name: str) -> Function:
        if name in self._series:
            raise KeyError(f"{name!r} is not among these arrays; series[{name!r}] has its steps.")
        raise KeyError(name)


def distribute_series(
    distributor: ArrayDistributor, file_name: str, contents: FileMesh
) -> dict[str, Series]:
    """Give all ranks the series of a file, whose contents only the root has. Collective."""
    reader = _StepReader(distributor, file_name, contents)
    summaries = {name: (steps.dim, steps.times) for name, steps in contents.series.items()}
    summaries = distributor.comm.bcast(summaries, distributor.root)
    return {
        name: Series(times, functools.partial(reader.read, name, dim))
        for name, (dim, times) in summaries.items()
    }


class _StepReader:
    """Reads the steps of a file's series on the root, without keeping the file's mesh in memory."""

    def __init__(self, distributor: ArrayDistributor, file_name: str, contents: FileMesh) -> None:
        self._distributor = distributor
        self._file_name = file_name
        self._series = contents.series

        self._rows: dict[int, Array] = {}  # The rows that the mesh needs, by `Steps.dim`.
        if contents.series:
            self._rows = {0: np.arange(len(contents.points)), 2: contents.of_dimension(2)}

    def read(self, name: str, dim: int, step: int) -> Function:
        """A step of an array on the points (`dim` 0) or the faces (`dim` 2). Collective."""
        distributor = self._distributor
        arrays = {}
        with collective(distributor.comm):
            if distributor.comm.rank == distributor.root:
                arrays[name] = self._values(name, step)
        return distributor.functions(dim, arrays)[name]

    def _values(self, name: str, step: int) -> Array:
        steps = self._series[name]
        rows = self._rows[steps.dim]
        try:
            values = steps.read(step)
            width = math.prod(values.shape[1:])
            if width > MAX_COMPONENTS:
                raise LimitError(f"cannot read the array {too_wide(name, width)}.")
            if len(values) <= rows[-1]:
                raise MeshError(f"its {len(values)} rows of values are too few for the mesh.")
        except MeshError as error:
            error.args = (f"{self._file_name}: step {step} of {name!r}: {error}",)
            raise
        return squeezed(values)[rows]
