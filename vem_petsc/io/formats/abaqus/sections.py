"""The sections of an Abaqus deck: each is a keyword with its options, and the data after it."""

import re
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.includes import DeckFile
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.table import Table
from vem_petsc.io.parsing.text import parse_numbers, read_text
from vem_petsc.utilities.arrays import Array

MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
"""The keywords whose data is read."""

WORD = re.compile(rb'"[^"]*"|[^\s,]+')
"""A label, or the name of a set, which may be in quotes."""

_COMMENT = re.compile(rb"(?m)^[ \t]*\*\*.*\n?")
_INCLUDE = re.compile(rb"(?im)^[ \t]*\*include\s*,\s*input\s*=(?P<name>.*)")
_KEYWORD_STAR = re.compile(rb"(?m)^[ \t]*\*")
# A keyword's line continues after a final comma, if the next line has an option.
_KEYWORD_LINE = re.compile(rb"(?:.*,[ \t]*\n(?=[ \t]*[A-Za-z].*=))*.*")
_SECTION_COST = 500  # A section takes about as long to read as this many numbers.


class Section(NamedTuple):
    """A keyword, its options, and its lines of data.

    The keyword and the keys of the options are in upper case. An option without a value has "".
    """

    keyword: str
    options: dict[str, str]
    body: bytes


def read_sections(file: DeckFile) -> list[Section]:
    """The sections of a deck and of the files that it includes."""
    texts = _KEYWORD_STAR.split(_expanded_text(file))[1:]
    spend(NUMBERS, _SECTION_COST * len(texts), f"its {len(texts):,} keywords")
    return [_parse_section(text, file) for text in texts]


def _expanded_text(file: DeckFile) -> bytes:
    """The text of a file without comments, and with each *INCLUDE replaced by what it includes."""

    def included_text(match: re.Match[bytes]) -> bytes:
        name = match["name"].decode().strip(' \t"')
        return _expanded_text(file.include(name))

    text = _COMMENT.sub(b"", read_text(file.path))
    return _INCLUDE.sub(included_text, text)


def _parse_section(text: bytes, file: DeckFile) -> Section:
    """The section in the text from one keyword's star to the next."""
    keyword_line = _KEYWORD_LINE.match(text)
    assert keyword_line is not None  # The pattern also matches an empty line.
    keyword, *settings = keyword_line.group().decode().split(",")
    keyword = " ".join(keyword.upper().split())

    options = {}
    for setting in settings:
        key, _, value = setting.partition("=")
        options[key.strip().upper()] = value.strip().strip('"')

    if "INPUT" in options and keyword in MESH_KEYWORDS:  # The data is in another file.
        return Section(keyword, options, _expanded_text(file.include(options["INPUT"])))
    return Section(keyword, options, text[keyword_line.end() :])


def data_numbers(body: bytes) -> Array:
    """All the numbers in a section's data, end to end."""
    return parse_numbers(body.replace(b",", b" "), first_line=None)


def data_table(body: bytes) -> Table:
    """The numbers in a section's data, line by line. The keyword's line counts as line 0."""
    try:
        return Table.parse(body.replace(b",", b" "), first_line=0)
    except MeshError as error:
        raise MeshError(f"in the data after a keyword, {error}") from None


def data_rows(body: bytes, width: int) -> Array:
    """The first `width` numbers on each line of data, with 0 for a blank or missing number."""
    comma_before_blank = rb",(?=[ \t]*,)"
    table = data_table(re.sub(comma_before_blank, b",0", body))
    counts = np.minimum(table.sizes, width)
    rows = np.zeros((len(table), width))
    rows[np.arange(width) < counts[:, None]] = table.columns(0, counts)
    return rows
