"""The functions and steps that a checkpoint has. Each is opened only when it is needed.

So a step costs the same however many the file has, and damage to one leaves the others readable.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.checkpoint.arrays import facts_of
from vem_petsc.io.parsing.hdf5 import is_checkpoint

if TYPE_CHECKING:
    import h5py

VERSION = 1
# A sum of time steps is off by rounding. It finds the nearest time within these fractions of that
# time's distance from the next, and of its size.
_OF_STEP = 1e-6
_OF_TIME = 1e-9
_DAMAGE = KeyError, OSError, RuntimeError  # What h5py raises when one of HDF5's checksums fails.


@dataclass(frozen=True)
class StoredSeries:
    """The steps of the functions of one name, which count from 0 in the order of writing."""

    group: str
    space: list[list[Any]]
    num_steps: int


@dataclass(frozen=True)
class Catalogue:
    """The series whose names can be read, and the number of all."""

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


def catalogue(file: "h5py.File") -> Catalogue:
    """The series in a file. It must be a checkpoint of this version of the format."""
    if not is_checkpoint(file):
        raise MeshError("this HDF5 file is no checkpoint; for a mesh, use io.read_mesh.")
    if (version := int(file.attrs["version"])) != VERSION:
        raise MeshError(
            f"the file has version {version} of the format, and this vem-petsc reads version "
            f"{VERSION}; install a later one."
        )
    found = {}
    size = len(file["functions"])
    for number in range(size):
        try:
            group = file[f"functions/{number}"]
            facts = facts_of(group)
            found[facts["name"]] = StoredSeries(group.name, facts["space"], len(group))
        except _DAMAGE:
            continue
    return Catalogue(found, size)


class Timeline:
    """The times of a series in one state of the file. They are read from the last step backwards.

    Attributes:
        damaged: The steps met so far whose times cannot be read, descending.
    """

    def __init__(self, name: str, series: StoredSeries) -> None:
        self.damaged: list[int] = []
        self._name = name
        self._series = series
        self._steps: dict[float, int] = {}
        self._num_unread = series.num_steps

    def times(self, file: "h5py.File") -> list[float]:
        """All times that can be read, ascending."""
        while self._num_unread:
            self._read_one(file)
        return sorted(self._steps)

    def find(self, file: "h5py.File", t: float | None) -> tuple[int, float]:
        """The last step that was written for a time, or the last of all, and its own time."""
        if t is None:
            return self._last(file)
        while self._num_unread and t not in self._steps:
            self._read_one(file)
        time = float(t) if t in self._steps else self._rounded(self.times(file), t)
        return self._steps[time], time

    def _last(self, file: "h5py.File") -> tuple[int, float]:
        step = self._series.num_steps - 1
        if self._num_unread > step:
            self._read_one(file)
        if step in self.damaged:
            raise MeshError(
                f"the file is damaged in the last step of {self._name!r}; give one of "
                f"times({self._name!r})."
            )
        return step, next(iter(self._steps))

    def _read_one(self, file: "h5py.File") -> None:
        step = self._num_unread - 1
        try:
            time = float(file[f"{self._series.group}/{step}"].attrs["time"])
            self._steps.setdefault(time, step)
        except _DAMAGE:
            self.damaged.append(step)
        self._num_unread = step

    def _rounded(self, times: list[float], t: float) -> float:
        """The time that differs from `t`, which was not written, by rounding alone."""
        if times:
            nearest = times[np.abs(np.subtract(times, t)).argmin()]
            gaps = (abs(time - nearest) for time in times if time != nearest)
            gap = min(gaps, default=abs(nearest))
            if abs(t - nearest) <= min(_OF_STEP * gap, _OF_TIME * max(abs(nearest), gap)):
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
