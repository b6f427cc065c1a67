"""The time steps of a file's array, read one at a time."""

import math
import operator
from collections.abc import Callable, Iterator

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.parsing.limits import MAX_COMPONENTS, LimitError
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.io.reading.fields import Spaces, distribute_arrays, squeezed, too_wide
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array


class Series:
    """The time steps of an array in a mesh file, as `MeshData.series` gives them.

    `series[i]` reads step i from the file, and returns it as a new function; -1 is the last. All
    ranks must ask for the same step. A loop over a series reads its steps in turn.

    Attributes:
        times: The time of each step in the file's own units, or 0, 1, ... if it gives none.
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


class WholeArrays(dict[str, Function]):
    """A file's arrays by name. Asked for one that is a series alone, it says where that is."""

    def __init__(self, arrays: dict[str, Function], series: dict[str, Series]) -> None:
        super().__init__(arrays)
        self._series = series

    def __missing__(self, name: str) -> Function:
        if name in self._series:
            raise KeyError(f"{name!r} is not among these arrays; series[{name!r}] has its steps.")
        raise KeyError(name)


def distribute_series(
    msh: Mesh, root: int, file_name: str, elements: RawMesh | None, spaces: Spaces
) -> dict[str, Series]:
    """The series of the elements that only `root` has, on the mesh made of them. Collective."""
    comm = msh.comm
    in_file = elements.series if elements else {}
    rows: dict[int, Array] = {}
    if elements and in_file:
        rows = {0: np.arange(len(elements.points)), 2: elements.of_dimension(2)}

    def values(name: str, step: int) -> Array:
        dim, _, read = in_file[name]
        try:
            found = read(step)
            width = math.prod(found.shape[1:])
            if width > MAX_COMPONENTS:
                raise LimitError(f"cannot read the array {too_wide(name, width)}.")
            if len(found) <= rows[dim][-1]:
                raise MeshError(f"its {len(found)} rows of values are too few for the mesh.")
        except MeshError as error:
            error.args = (f"{file_name}: step {step} of {name!r}: {error}",)
            raise
        return squeezed(found)[rows[dim]]

    def reader(name: str, dim: int) -> Callable[[int], Function]:
        def read(step: int) -> Function:
            with collective(comm):
                arrays = {name: values(name, step)} if comm.rank == root else {}
            return distribute_arrays(msh, root, dim, arrays, spaces)[name]

        return read

    heads = comm.bcast({name: (steps.dim, steps.times) for name, steps in in_file.items()}, root)
    return {name: Series(times, reader(name, dim)) for name, (dim, times) in heads.items()}
