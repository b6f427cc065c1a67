"""The dates in a column of a table."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.gis.rain.records import in_utc
from vem_petsc.utilities.arrays import Array

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?$)")


class Cell(NamedTuple):
    """An entry of a table, and its line in the file."""

    line: int
    text: str


def seconds_since_1970(date: datetime.datetime) -> float:
    """The time of a date in seconds."""
    return (in_utc(date) - _EPOCH).total_seconds()


def parse_dates(cells: Sequence[Cell], date_format: str | None) -> Array:
    """The dates of a column in seconds. They must all have one format, and only one meaning."""
    usual = [day + clock for day in _DAY_FORMATS for clock in _CLOCK_FORMATS]
    formats: list[str | None] = [date_format] if date_format else [None, *usual]
    readings = {form: _leading_dates(cells, form) for form in formats}
    complete = {form: times for form, times in readings.items() if len(times) == len(cells)}
    if not complete:
        line, text = cells[max(map(len, readings.values()))]
        raise MeshError(
            f"line {line}: {text[:40]!r} is no date like the others; write 2024-06-01 12:00, or "
            'give the format, as in date_format="%d/%m/%Y %H:%M".'
        )

    (first_format, first), *others = complete.items()
    for other_format, other in others:
        if other != first:
            line, text = cells[int(np.not_equal(first, other).argmax())]
            raise MeshError(
                f"line {line}: in {text!r}, the day or the month may come first; give "
                f'date_format="{first_format}" or "{other_format}".'
            )
    return np.array(first)


def _leading_dates(cells: Sequence[Cell], date_format: str | None) -> list[float]:
    """The times of the cells up to the first that lacks the format. None stands for ISO 8601."""
    times = []
    for cell in cells:
        # Loggers write midnight as 24:00 of the day before, which Python does not read.
        text, extra_days = _END_OF_DAY.subn("00", cell.text.removesuffix(" UTC"))
        try:
            if date_format is None:
                date = datetime.datetime.fromisoformat(text)
            else:
                date = datetime.datetime.strptime(text, date_format)
        except ValueError:
            break
        times.append(seconds_since_1970(date) + 86400 * extra_days)
    return times
