"""The table of a rain gauge, as CSV: a row for each time, under a header that may state units.

time (min),rain (mm/h)          start,end,rain [mm]
0,12.5                          2024-06-01 12:00,2024-06-01 12:10,2.1
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.gis.rain.dates import Cell, parse_dates, seconds_since_1970
from vem_petsc.io.gis.rain.records import Record
from vem_petsc.io.gis.rain.units import rain_unit, seconds_in
from vem_petsc.io.parsing.text import read_text
from vem_petsc.utilities.arrays import Array

_DELIMITERS = "\t;|,"  # In the order in which they are tried. A comma may also be a decimal mark.
_DAY = r"\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d+|[A-Za-z]{3,9} \d\d?, \d+|\d{8}T\d+"
_DATE = re.compile(rf"({_DAY})[\d\sT:+Z.-]*([AP]M|UTC)?")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")


class _Column(NamedTuple):
    name: str
    cells: list[Cell]


def read(
    path: Path, variable: str | None, time_units: str | None, date_format: str | None
) -> tuple[Record, Array]:
    """The record of a table, and its values (rows,) with NaN where they are missing."""
    columns = _read_columns(path)
    time_columns, others = _split_off_times(columns)
    rain = _choose_rain(others, variable)
    values = _parse_numbers(rain.cells)

    has_dates = date_format is not None or not _NUMBER.fullmatch(time_columns[0].cells[0].text)
    if has_dates:
        cells = [cell for column in time_columns for cell in column.cells]
        times = parse_dates(cells, date_format).reshape(len(time_columns), -1).T
    else:
        times = np.column_stack([_seconds(column, time_units) for column in time_columns])

    order = np.arange(len(values))
    if times[0, 0] > times[-1, 0]:  # Some services list the newest row first.
        order = order[::-1]
    times = times[order]
    values = values[order]
    is_rising = np.diff(times[:, -1]) > 0
    if not is_rising.all():
        line, text = time_columns[-1].cells[order[is_rising.argmin() + 1]]
        raise MeshError(f"line {line}: the time {text!r} is missing, repeated or out of order.")

    record = Record(
        times=times if len(time_columns) == 2 else times[:, 0],
        units=_stated_unit(rain.name, rain_unit),
        seconds_at=seconds_since_1970 if has_dates else None,
        has_interval_amounts=len(time_columns) == 2 or bool((np.diff(values) < 0).any()),
        is_dry=(values[0] == 0, values[-1] == 0),
    )
    return record, values


def _read_columns(path: Path) -> list[_Column]:
    """The columns of a table. Titles above it, comments, and empty rows and columns are skipped."""
    rows = _read_rows(path)
    first = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise MeshError("this is neither netCDF, nor a table with columns of times and of rain.")
    body = [row for row in rows[first:] if not _is_comment(row)]

    header = _header(rows[:first])

    width = max(map(_width, header or body[:1]))
    for row in body:
        if _width(row) > width:
            raise MeshError(
                f"line {row[0].line} has {_width(row)} entries, and the table has {width} columns; "
                "part the columns by semicolons if the numbers have decimal commas."
            )

    columns = []
    for i in range(width):
        name = " ".join(_entry(row, i).text for row in header).strip("# ")
        cells = [_entry(row, i) for row in body]
        if any(cell.text for cell in cells):
            columns.append(_Column(name, cells))
    return columns


def _header(rows: list[list[Cell]]) -> list[list[Cell]]:
    """Among the rows above the data, the one with the names, and any below it with the units."""
    candidates = [row for row in rows if _width(row) > 1]
    # NumPy writes the header as a comment.
    candidates = [row for row in candidates if not _is_comment(row)] or candidates
    if len(candidates) > 1:
        names, units = candidates[-2:]
        has_unit = any(cell.text == "-" or rain_unit(cell.text.strip("()[]")) for cell in units)
        if has_unit and _width(names) == _width(units):
            return [names, units]
    return candidates[-1:]


def _read_rows(path: Path) -> list[list[Cell]]:
    """The rows that are not empty. The last row that is no comment tells the delimiter."""
    text = unicodedata.normalize("NFKC", read_text(path).decode())
    lines = [re.sub(r"^\s*#\s*", "#", line) for line in text.splitlines()]
    last = next((line for line in reversed(lines) if re.match(r"[^#]*\d", line)), "")
    delimiter = next((mark for mark in _DELIMITERS if mark in last.strip()), " ")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [[Cell(reader.line_num, text.strip()) for text in row] for row in reader]
    except csv.Error as error:
        raise MeshError(f"line {reader.line_num}: {error}.") from None
    return [row for row in rows if _width(row)]


def _width(row: Sequence[Cell]) -> int:
    """The number of entries up to the last that is not empty."""
    return max((i + 1 for i, cell in enumerate(row) if cell.text), default=0)


def _entry(row: Sequence[Cell], i: int) -> Cell:
    return row[i] if i < len(row) else Cell(row[0].line, "")


def _is_comment(row: Sequence[Cell]) -> bool:
    return row[0].text.startswith("#")


def _is_data(row: Sequence[Cell]) -> bool:
    """Whether a row starts with a number, or has a date or two numbers."""
    is_number = [bool(_NUMBER.fullmatch(cell.text)) for cell in row]
    has_date = any(_DATE.fullmatch(cell.text) for cell in row)
    return (
        len(row) > 1 and not _is_comment(row) and (has_date or is_number[0] or sum(is_number) > 1)
    )


def _split_off_times(columns: list[_Column]) -> tuple[list[_Column], list[_Column]]:
    """The column of stamps, or those of the starts and the ends; and all the other columns."""

    def named(pattern: str) -> list[_Column]:
        word = re.compile(rf"(?<![a-z])({pattern})(?![a-z])", re.IGNORECASE)
        return [column for column in columns if word.search(column.name)][:1]

    bounds = named("start|begin|from") + named("end|to|until")
    day_and_clock = named("date") + named("time")
    if len(bounds) == 2 and bounds[0] is not bounds[1]:
        used = times = bounds
    elif len(day_and_clock) == 2 and day_and_clock[0] is not day_and_clock[1]:
        used = day, clock = day_and_clock
        pairs = zip(day.cells, clock.cells, strict=True)
        times = [_Column(day.name, [Cell(a.line, f"{a.text} {b.text}") for a, b in pairs])]
    else:
        used = times = named("time|date|datetime|timestamp") or columns[:1]
    return times, [column for column in columns if column not in used]


def _choose_rain(columns: list[_Column], variable: str | None) -> _Column:
    """The column that the user names, or the only one, or the only one that is called rain."""
    if variable is not None:
        chosen = [c for c in columns if variable in (c.name, re.sub(r"\s*[(\[].*", "", c.name))]
    elif len(columns) == 1:
        chosen = columns
    else:
        chosen = [column for column in columns if re.search("rain|precip", column.name.lower())]
    if len(chosen) != 1:
        names = [column.name for column in columns]
        raise MeshError(
            f"besides the times, the table has the columns {names}; choose the rain by its name "
            "in the header, with variable=."
        )
    return chosen[0]


def _stated_unit(name: str, parse: Callable[[str], object]) -> str:
    """The unit in a column's name, as in "rain (mm/h)" or "rain_mm"; or "" if there is none."""
    bracketed = re.search(r"[(\[](.*)[)\]]", name)
    if bracketed:
        return bracketed[1]
    words = re.split(r"[\s_]+", name)
    endings = [" ".join(words[i:]) for i in range(len(words))]
    return next((text for text in endings if text[:1].isalpha() and parse(text)), "")


def _seconds(column: _Column, time_units: str | None) -> Array:
    """A column of numbers as times in seconds."""
    name = time_units or _stated_unit(column.name, seconds_in)
    seconds = seconds_in(name)
    if seconds is None:
        cause = f"{name!r} is no unit of time" if name else "its times have no unit"
        raise MeshError(
            f'{cause}; give time_units="s", "min", "h" or "d", or date_format= if they are dates.'
        )
    return seconds * _parse_numbers(column.cells)


def _parse_numbers(cells: Sequence[Cell]) -> Array:
    """The numbers of a column, with NaN for missing ones. Their decimal mark may be a comma."""
    present = [cell for cell in cells if cell.text.lower() not in _MISSING]
    for line, text in present:
        if not _NUMBER.fullmatch(text):
            raise MeshError(f"line {line}: {text[:40]!r} is not a number.")

    with_comma = [cell for cell in present if "," in cell.text]
    has_points = any("." in cell.text for cell in present)
    if with_comma and (has_points or all(_THOUSANDS.fullmatch(c.text) for c in with_comma)):
        line, text = with_comma[0]
        raise MeshError(
            f"line {line}: the comma in {text!r} may mark decimals or thousands; write decimal "
            "points, and no marks for thousands."
        )
    texts = ["nan" if cell.text.lower() in _MISSING else cell.text for cell in cells]
    return np.array([text.replace(",", ".") for text in texts], float)
