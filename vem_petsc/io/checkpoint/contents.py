"""Find the functions and the time steps that a checkpoint has.

A *series* is all the steps that were written under one name. A step is opened only when it is
needed. So the cost of reading a step does not grow with the number of steps, and damage to one step
leaves the others readable.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.checkpoint.arrays import attributes_of
from vem_petsc.io.parsing.hdf5 import is_checkpoint

if TYPE_CHECKING:
    import h5py

VERSION = 2
"""The latest version of the format. A file gets version 1 if its charts need nothing newer."""

# A time that is a sum of time steps has rounding errors. So a requested time matches the nearest
# stored time if their difference is below two bounds. One is a fraction of the time step there, and
# the other is a fraction of the stored time's magnitude.
_TOLERANCE_OF_STEP = 1e-6
_TOLERANCE_OF_TIME = 1e-9

_DAMAGE = KeyError, OSError, RuntimeError  # What h5py raises when one of HDF5's checksums fails.


class StoredField(NamedTuple):
    """One field of a function space. The file holds it as a list in JSON."""

    family: str
    degree: int
    shape: list[int]
    is_symmetric: bool

    def __str__(self) -> str:
        """The field as a user would give it to `functionspace`."""
        arguments = [f'"{self.family}"', str(self.degree)]
        if self.shape:
            arguments.append(str(tuple(self.shape)))
        if self.is_symmetric:
            arguments.append("True")
        return f"({', '.join(arguments)})"


@dataclass(frozen=True)
class StoredSeries:
    """The steps that were written under one name.

    Attributes:
        group: The HDF5 group. Its subgroups 0, 1, ... are the steps, in the order of writing.
        space: The fields of the function space.
        num_steps: The number of steps.
    """

    group: str
    space: list[StoredField]
    num_steps: int


@dataclass(frozen=True)
class Catalogue:
    """The series in a file.

    Attributes:
        series: The series whose names can be read, by name.
        size: The number of all series, the damaged ones included.
    """

    series: dict[str, StoredSeries]
    size: int

    @property
    def num_damaged(self) -> int:
        """The number of series whose names cannot be read."""
        return self.size - len(self.series)

    def find(self, name: str) -> StoredSeries:
        """The series of a name."""
        if name in self.series:
            return self.series[name]

        known = ", ".join(map(repr, self.series)) or "none"
        if self.num_damaged:
            raise MeshError(
                f"the file is damaged, and {name!r} is not among the functions that are left: "
                f"{known}."
            )
        raise MeshError(f"there is no function {name!r}; set u.name. The file has {known}.")


def read_catalogue(file: "h5py.File") -> Catalogue:
    """The series in a file, which must be a checkpoint of a known version of the format."""
    if not is_checkpoint(file):
        raise MeshError("this HDF5 file is no checkpoint; for a mesh, use io.read_mesh.")
    version = int(file.attrs["version"])
    if not 1 <= version <= VERSION:
        raise MeshError(
            f"the file has version {version} of the format, and this vem-petsc reads up to "
            f"version {VERSION}; install a later one."
        )

    series = {}
    size = len(file["functions"])
    for number in range(size):
        try:
            group = file[f"functions/{number}"]
            attributes = attributes_of(group)
            space = [StoredField(*field) for field in attributes["space"]]
            series[attributes["name"]] = StoredSeries(group.name, space, len(group))
        except _DAMAGE:
            continue
    return Catalogue(series, size)


class Timeline:
    """The times of a series. The object is valid only until the file changes.

    The times are read from the last step backwards, and only as far as a call needs them. If
    several steps have the same time, the last of them counts.

    Attributes:
        damaged: The steps whose times were found to be unreadable, in descending order.
    """

    def __init__(self, name: str, series: StoredSeries) -> None:
        self.damaged: list[int] = []
        self._name = name
        self._series = series
        self._steps: dict[float, int] = {}  # The step of each time, in the order of reading.
        self._num_unread = series.num_steps

    def times(self, file: "h5py.File") -> list[float]:
        """All times that can be read, ascending."""
        while self._num_unread:
            self._read_previous(file)
        return sorted(self._steps)

    def find(self, file: "h5py.File", t: float | None) -> tuple[int, float]:
        """The step at the time t, and its stored time. If t is None, the last step is taken."""
        if t is None:
            return self._last(file)
        while self._num_unread and t not in self._steps:
            self._read_previous(file)
        time = float(t) if t in self._steps else self._nearest(self.times(file), t)
        return self._steps[time], time

    def _last(self, file: "h5py.File") -> tuple[int, float]:
        step = self._series.num_steps - 1
        if self._num_unread > step:
            self._read_previous(file)
        if step in self.damaged:
            raise MeshError(
                f"the file is damaged in the last step of {self._name!r}; give one of "
                f"times({self._name!r})."
            )
        time = next(iter(self._steps))  # The last step was read first.
        return step, time

    def _read_previous(self, file: "h5py.File") -> None:
        """Read the time of the last step that is still unread."""
        step = self._num_unread - 1
        try:
            time = float(file[f"{self._series.group}/{step}"].attrs["time"])
            self._steps.setdefault(time, step)
        except _DAMAGE:
            self.damaged.append(step)
        self._num_unread = step

    def _nearest(self, times: list[float], t: float) -> float:
        """The stored time that differs from t by rounding alone. Raise `MeshError` if none does."""
        if times:
            nearest = times[np.abs(np.subtract(times, t)).argmin()]
            distances = [abs(time - nearest) for time in times if time != nearest]
            spacing = min(distances, default=abs(nearest))
            size = max(abs(nearest), spacing)
            if abs(t - nearest) <= min(_TOLERANCE_OF_STEP * spacing, _TOLERANCE_OF_TIME * size):
                return nearest

        if self.damaged:
            raise MeshError(
                f"the file is damaged in {len(self.damaged)} of the steps of {self._name!r}, and "
                f"none of the others has the time {t!r}; see times({self._name!r})."
            )
        raise MeshError(
            f"{self._name!r} was not written for the time {t!r}, but for {len(times)} from "
            f"{times[0]:.15g} to {times[-1]:.15g}; see times({self._name!r})."
        )
