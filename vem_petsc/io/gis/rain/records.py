"""What a file says about its rain, and the intervals and the rates that this means.

A file has a row of values for each of its times. A *stamp* is the one time that stands for a whole
interval. Values are *rates*, such as mm/h, or *amounts*, such as mm. Amounts are those of each
interval, or are *cumulative* since some earlier time.
"""

import datetime
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.gis.rain.units import Unit, rain_unit
from vem_petsc.io.terrain.rasters import MAX_VALUE
from vem_petsc.utilities.arrays import Array

STAMPS = ("start", "middle", "end")
_EVEN = 1e-3  # The relative difference up to which intervals have one length.
_NO_ROW = -1


@dataclass(frozen=True)
class Record:
    """The times and the meaning of a file's values.

    Attributes:
        times: In seconds: the stamps (rows,), or the starts and the ends (rows, 2).
        units: The values' unit, as the file names it.
        seconds_at: Gives the time of a date in UTC, if the file has dates.
        has_interval_amounts: Whether the file shows that any amounts are not cumulative.
        precision: The rounding error of the values, within which a negative one is zero.
        is_dry: Whether the first and the last row are known to have no rain.
    """

    times: Array
    units: str
    seconds_at: Callable[[datetime.datetime], float] | None
    has_interval_amounts: bool
    precision: float = 0.0
    is_dry: tuple[bool, bool] = (False, False)


class Schedule(NamedTuple):
    """How the rates of n intervals follow from the rows of a file.

    Attributes:
        times: The n + 1 ends of the intervals.
        rows: The row of each interval, or `_NO_ROW` for one that the file lacks.
        factors: For each interval, the m/s that a value of 1 stands for.
        is_cumulative: Whether the row before is to be subtracted from each row.
        precision: As in `Record`.
    """

    times: Array
    rows: Array
    factors: Array
    is_cumulative: bool
    precision: float

    def rates(self, intervals: slice, read: Callable[[slice], Array], fill: float | None) -> Array:
        """The rates (intervals, places) in m/s. `read` gives some rows, with NaN for gaps."""
        rows = self.rows[intervals]
        present = rows[rows != _NO_ROW] if rows.max() != _NO_ROW else np.zeros(1, np.int64)
        first = max(int(present.min()) - self.is_cumulative, 0)
        table = read(slice(first, int(present.max()) + 1))
        table = np.where(np.abs(table) < MAX_VALUE, table, np.nan)
        if self.is_cumulative:
            table = np.diff(table, axis=0, prepend=0)
        values = table.take(rows - first, axis=0, mode="clip")
        values[rows == _NO_ROW] = np.nan

        is_negative = values < -self.precision
        if is_negative.any():
            fault = "the total falls by" if self.is_cumulative else "there is negative rain of"
            raise MeshError(
                f"{fault} {abs(values[is_negative][0]):g} {self._when(intervals, is_negative)}; "
                "correct the value, or mark it as missing."
            )
        is_missing = np.isnan(values)
        if is_missing.any() and fill is None:
            raise MeshError(
                f"the rain has a gap with no data {self._when(intervals, is_missing)}; give a rate "
                "for gaps by fill=, such as 0."
            )
        return np.where(is_missing, fill or 0.0, values.clip(0) * self.factors[intervals, None])

    def _when(self, intervals: slice, is_chosen: Array) -> str:
        index = intervals.start + is_chosen.any(axis=1).argmax()
        return f"between {self.times[index]:.10g} s and {self.times[index + 1]:.10g} s"


def schedule_of(
    record: Record,
    units: str | None,
    stamps: str | None,
    cumulative: bool | None,
    start: datetime.datetime | str | float | None,
) -> Schedule:
    """The schedule of a record. The other arguments are the user's, as for `read_rain`."""
    unit = _checked_unit(record, units, stamps, cumulative)
    if len(record.times) == 0 or not np.isfinite(record.times).all():
        raise MeshError("it has no times, or some of them are missing.")
    ends = record.times if record.times.ndim == 1 else record.times[:, 1]
    is_rising = np.diff(ends) > 0
    if not is_rising.all():
        raise MeshError(f"the times must rise, and time number {is_rising.argmin() + 2} does not.")

    if cumulative:
        times, rows = _between_totals(record.times)
    elif record.times.ndim == 2:
        times, rows = _between_bounds(record.times)
    else:
        times, rows = _around_stamps(record, stamps)

    durations = np.diff(times)
    if len(durations) == 0 or (durations <= 0).any():
        raise MeshError("it has no interval, or one that does not end after it starts.")
    factors = np.full(len(rows), unit.size) if unit.time else unit.size / durations
    zero = times[0] if start is None else _seconds_of(start, record)
    return Schedule(times - zero, rows, factors, bool(cumulative), record.precision)


def in_utc(date: datetime.datetime) -> datetime.datetime:
    """A date in UTC, without a time zone. A date that has none is in UTC already."""
    return date if date.tzinfo is None else date.astimezone(datetime.UTC).replace(tzinfo=None)


def as_date(start: datetime.date | str | np.datetime64) -> datetime.datetime:
    """A user's `start` as a date in UTC."""
    try:
        return in_utc(datetime.datetime.fromisoformat(str(start)))
    except ValueError:
        raise ValueError(
            f'start must be a date such as "2024-06-01 12:00", not {start!r}.'
        ) from None


def _checked_unit(
    record: Record, units: str | None, stamps: str | None, cumulative: bool | None
) -> Unit:
    """The unit of the values. If their meaning is open, name all the keywords that settle it."""
    name = units or record.units
    unit = rain_unit(name)
    doubts = []
    if unit is None:
        cause = f"{name!r} is no unit of rain" if name else "it states no unit of rain"
        doubts.append(f'{cause}, so give one such as units="mm/h", "kg m-2 s-1" or "mm"')
    elif unit.time and cumulative:
        doubts.append(f"{name!r} is a rate, so omit cumulative=")
    elif not unit.time and cumulative is None and not record.has_interval_amounts:
        doubts.append(
            f"its amounts in {name} may be those of each interval or a running total, so give "
            "cumulative=False or True"
        )
    if record.times.ndim == 1 and stamps is None and not cumulative:
        doubts.append(
            'it does not say where in its interval each time is, so give stamps="start", '
            '"middle" or "end"'
        )
    if unit is None or doubts:
        raise MeshError("; and ".join(doubts) + ".")
    return unit


def _between_totals(times: Array) -> tuple[Array, Array]:
    """The intervals from each running total to the next, and their rows."""
    if times.ndim == 1:
        return times, np.arange(1, len(times))
    counts_from_start = (times[:, 0] == times[0, 0]).all() and times[0, 0] < times[0, 1]
    if counts_from_start:
        return np.append(times[0, 0], times[:, 1]), np.arange(len(times))
    return times[:, 1], np.arange(1, len(times))


def _between_bounds(bounds: Array) -> tuple[Array, Array]:
    """The intervals that a file states, with any that it lacks between them, and their rows."""
    starts, ends = bounds.T
    if (starts >= ends).any():
        raise MeshError("one of its intervals does not end after it starts.")
    if (starts[1:] < ends[:-1]).any():
        raise MeshError("its intervals overlap; give cumulative=True if it has a running total.")
    times = np.unique(bounds)
    rows = np.full(len(times) - 1, _NO_ROW)
    rows[np.searchsorted(times, starts)] = np.arange(len(starts))
    return times, rows


def _around_stamps(record: Record, stamps: str | None) -> tuple[Array, Array]:
    """The intervals that start at, are centred on, or end at each stamp, and their rows."""
    times = record.times
    rows = np.arange(len(times))
    steps = np.diff(times)
    if len(steps) and np.allclose(steps, steps[0], rtol=_EVEN, atol=0):
        if stamps == "start":
            return np.append(times, times[-1] + steps[-1]), rows
        ends = np.append(times[0] - steps[0], times)
        return (ends if stamps == "end" else ends + steps[0] / 2), rows

    # With uneven steps, the outermost interval has no known length. That is harmless if it is dry.
    is_first_dry, is_last_dry = record.is_dry
    if stamps == "start" and is_last_dry:
        return times, rows[:-1]
    if stamps == "end" and is_first_dry:
        return times, rows[1:]
    raise MeshError(
        "its times have no one step, so the length of its first or last interval is not known; "
        "add a row with no rain at that end, or state each interval's start and end."
    )


def _seconds_of(start: datetime.datetime | str | float, record: Record) -> float:
    """The user's `start` on the record's scale of time."""
    if isinstance(start, numbers.Real):
        if record.seconds_at is None and math.isfinite(start):
            return float(start)
    elif record.seconds_at is not None:
        return record.seconds_at(as_date(str(start)))
    kind = "a date" if record.seconds_at else "a number of seconds"
    raise MeshError(f"like the file's times, start must be {kind}, not {start!r}.")
