"""The file of a UGRID series, which is complete at every moment. Only rank 0 uses it.

The file has netCDF's classic format with 64-bit offsets. Its header, the mesh, and then a *record*
for each time follow each other. A record holds the time and the fields, in the order of their
variables, as big-endian doubles. A count in the header says how many records there are.

So a step is added by appending its record, and only then raising the count. A program that has the
file open is not disturbed. Any other change, such as a new variable, goes through a draft.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from vem_petsc.io.gis.ugrid.layout import DIMENSIONS, Field, Layout
from vem_petsc.io.parsing import netcdf
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.storage.files import writing_errors
from vem_petsc.io.storage.locks import Claim
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from netCDF4 import Dataset

_COUNT_POSITION = 4  # The count of records follows the format's magic number.
_MARK = -1.234567890123456e300
_SOURCE = "vem-petsc"

_Fields = dict[str, Field]  # By the names of their variables.


class Store:
    """One writer's series in a file.

    Args:
        path: The file.
        claim: The writer's claim on the file. `add` must be called during its turn.
        layout: The mesh.
        time_units: The unit of time, as CF writes it.
    """

    def __init__(self, path: Path, claim: Claim, layout: Layout, time_units: str) -> None:
        self._path = path
        self._claim = claim
        self._layout = layout
        self._time_units = time_units
        self._last_time = -np.inf
        self._last_fields: _Fields = {}  # The last record. Fields that it lacks are NaN.
        self._count = 0
        self._status: tuple[int, int] | None = None  # The inode and the size that this writer left.

    def add(self, t: float, fields: list[Field]) -> None:
        """Add a step, or add fields to the last step if that has the same time."""
        given = _by_variable(fields, self._last_fields)
        if t < self._last_time:
            raise ValueError(
                f"{self._path}: the times of a series must rise, and {t} comes after "
                f"{self._last_time}."
            )
        is_new_step = t > self._last_time
        earlier = _blank(self._last_fields) if is_new_step else self._last_fields
        record = earlier | given

        with writing_errors(self._path):
            if self._status is not None and self._status != _status_of(self._path):
                raise ValueError(f"{self._path} has been changed by another writer; open it again.")
            if record.keys() != self._last_fields.keys():
                record = self._rewrite(t, record)
            else:
                self._write_record(self._count if is_new_step else self._count - 1, t, record)
        self._last_time = t
        self._last_fields = record
        self._status = _status_of(self._path)

    def _write_record(self, index: int, t: float, record: _Fields) -> None:
        """Write a new last record, or write over the last. Meanwhile it is not counted."""
        data = _encoded(t, record)
        with self._path.open("r+b", buffering=0) as file:
            size = file.seek(0, os.SEEK_END)
            _set_count(file, index)
            try:
                file.seek(size - (self._count - index) * len(data))
                remaining = memoryview(data)
                while remaining:
                    remaining = remaining[file.write(remaining) :]
            except BaseException:
                file.truncate(size)
                raise
            _set_count(file, index + 1)
        self._count = index + 1

    def _rewrite(self, t: float, record: _Fields) -> _Fields:
        """Write a new file, with the old file's steps before t unless it is to be replaced.

        Returns:
            The record, with the old file's other variables too.
        """
        keeps_steps = not self._claim.replaces and self._path.exists()
        times: Array = np.zeros(0)
        if keeps_steps:
            with named(str(self._path)), netcdf.opened(self._path) as old:
                times, old_record = self._describe(old, t)
            record = old_record | _by_variable(list(record.values()), old_record)

        with self._claim.drafts() as drafts:
            with drafts.draft(self._path) as draft, draft.open("wb") as file:
                file.write(self._header_and_mesh(record))
                if len(times):
                    file.writelines(self._old_records(times, record))
                file.write(_encoded(t, record))
                _set_count(file, len(times) + 1)
            drafts.publish()
        self._count = len(times) + 1
        return record

    def _describe(self, old: Dataset, t: float) -> tuple[Array, _Fields]:
        """The times before t in an existing file, and its fields at t, or else NaN."""
        old.set_auto_mask(False)
        if netcdf.attribute(old, "source") != _SOURCE or not self._layout.is_in(old):
            raise ValueError(f"{self._path} holds no series on this mesh, so none can be added.")
        if old["time"].units != self._time_units:
            raise ValueError(
                f"{self._path} has its times in {old['time'].units!r}; give the same start=."
            )

        times = old["time"][:]
        count = int(np.searchsorted(times, t))
        has_step = count < len(times) and times[count] == t
        fields = {}
        for name, variable in old.variables.items():
            if variable.ndim == 2 and variable.dimensions[0] == "time":
                values = variable[count] if has_step else np.full(variable.shape[1], np.nan)
                fields[name] = Field(variable.long_name, variable.location, values)
        return times[:count], fields

    def _old_records(self, times: Array, record: _Fields) -> Iterator[bytes]:
        """The existing file's first records, with the variables of `record`."""
        blank = _blank(record)
        with netcdf.opened(self._path) as old:
            old.set_auto_mask(False)
            for step, t in enumerate(times):
                names = record.keys() & old.variables.keys()
                stored = {name: record[name]._replace(values=old[name][step]) for name in names}
                yield _encoded(t, blank | stored)

    def _header_and_mesh(self, record: _Fields) -> bytes:
        """The bytes of a file that has the variables of a record, but no records yet."""
        file = netcdf.library().Dataset("draft", "w", format="NETCDF3_64BIT_OFFSET", memory=1)
        file.Conventions = "CF-1.9 UGRID-1.0"
        file.source = _SOURCE
        self._layout.define(file)

        file.createDimension("time", None)
        time = file.createVariable("time", "f8", "time")
        time.setncatts({"long_name": "time", "axis": "T", "units": self._time_units})
        for name, field in record.items():
            dimensions = "time", DIMENSIONS[field.location]
            variable = file.createVariable(name, "f8", dimensions, fill_value=np.nan)
            variable.setncatts({"long_name": field.name} | self._layout.attributes(field.location))

        # A file in memory may have spare bytes at its end, so a mark shows where records begin.
        time[0] = _MARK
        contents = bytes(file.close())
        return contents[: contents.rindex(_encoded(_MARK, {}))]


def _by_variable(fields: list[Field], existing: _Fields) -> _Fields:
    """The fields by their variables, which must differ, and must suit the existing ones."""
    by_variable: _Fields = {}
    for field in fields:
        other = existing.get(field.variable, field)
        if field.variable in by_variable or other[:2] != field[:2]:
            raise ValueError(
                f"two different functions would be the variable {field.variable!r}; give each "
                "function a name of its own."
            )
        by_variable[field.variable] = field
    return by_variable


def _blank(fields: _Fields) -> _Fields:
    """The same fields, with NaN for all values."""
    return {
        name: field._replace(values=np.broadcast_to(np.nan, field.values.shape))
        for name, field in fields.items()
    }


def _encoded(t: float, record: _Fields) -> bytes:
    values = [field.values for field in record.values()]
    return np.concatenate([[t], *values], dtype=">f8").tobytes()


def _set_count(file: BinaryIO, count: int) -> None:
    file.seek(_COUNT_POSITION)
    file.write(count.to_bytes(4, "big"))


def _status_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ino, status.st_size
