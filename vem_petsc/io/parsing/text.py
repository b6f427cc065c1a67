"""Text and the numbers in it, whatever encoding and line ends a file was saved with.

The parsers work on UTF-8 bytes. A file gets there in three steps: `as_utf8` decodes it, `tidy`
makes its line ends and blanks uniform, and `plain` also removes its comments. Every line keeps its
number, so that a message can name it.
"""

import json
import re
from pathlib import Path

import numpy as np
import numpy.typing as npt
from bs4 import UnicodeDammit

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import read_whole
from vem_petsc.utilities.arrays import Array

_REPLACEMENTS = {
    "\u00a0": " ",  # A no-break space.
    "\u202f": " ",  # A narrow no-break space.
    "\u2212": "-",  # A typographic minus sign.
    "\ufeff": "",  # A byte order mark.
    "\x1a": "",  # Ctrl-Z, which ends a file under DOS.
}
_COMMENT_MARKS = (b"#", b"%", b"!")
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")  # Fortran writes 1.5e3 as 1.5D3.
_BLANK = re.compile(rb"\s")
_WORD = re.compile(rb"\S+")
# Text is split into words this many bytes at a time, since a list of words takes much memory.
_CHUNK_SIZE = 1 << 20


def as_text(data: bytes) -> str:
    """Decode a file, or a name in a binary file. Unicode is tried first, and then Windows-1252."""
    if not data:
        return ""
    encodings = [json.detect_encoding(data), "cp1252", "latin-1"]
    return str(UnicodeDammit(data, user_encodings=encodings).unicode_markup)


def as_utf8(data: bytes) -> bytes:
    """The text of a file in UTF-8."""
    return as_text(data).encode()


def padded_name(data: bytes) -> str:
    """A name in a field of fixed width, which is padded with null bytes or with blanks."""
    name, _, _ = data.partition(b"\0")
    return as_text(name).strip()


def tidy(text: bytes) -> bytes:
    """Text with Unix line ends, and with ASCII blanks and minus signs."""
    if b"\r" in text:
        text = re.sub(rb"\r+\n|\r", b"\n", text)
    if not text.isascii() or b"\x1a" in text:
        for character, replacement in _REPLACEMENTS.items():
            text = text.replace(character.encode(), replacement.encode())
    return text


def read_text(path: Path) -> bytes:
    """The tidy text of a file, in UTF-8."""
    return tidy(as_utf8(read_whole(path)))


def plain(text: bytes) -> bytes:
    """Tidy text without comments, which run from #, % or ! to the end of the line."""
    text = tidy(text)
    for mark in _COMMENT_MARKS:
        if mark in text:
            text = re.sub(mark + rb"[^\n]*", b"", text)
    return text


def parse_numbers(text: bytes, first_line: int | None = 1) -> Array:
    """Convert all the words of a text without comments to floats.

    `first_line` is the line of the file on which the text starts. With None, errors name no line.
    """
    chunks = [np.zeros(0)]
    start = 0
    while start < len(text):
        blank = _BLANK.search(text, start + _CHUNK_SIZE)
        end = blank.end() if blank else len(text)
        try:
            chunks.append(np.array(text[start:end].translate(_FORTRAN_EXPONENTS).split(), float))
        except ValueError:
            raise _not_a_number(text, start, end, first_line) from None
        start = end
    return np.concatenate(chunks)


def _not_a_number(text: bytes, start: int, end: int, first_line: int | None) -> MeshError:
    """The error for the first word of `text[start:end]` that is not a number."""
    matches = _WORD.finditer(text, start, end)
    match = next(match for match in matches if not _is_number(match.group()))
    word = match.group()

    place = ""
    if first_line is not None:
        line = first_line + text.count(b"\n", 0, match.start())
        place = f"line {line}: "
    cure = "; use decimal points, and blanks between numbers" if b"," in word else ""
    return MeshError(f"{place}{as_text(word)[:30]!r} is not a number{cure}.")


def _is_number(word: bytes) -> bool:
    try:
        float(word.translate(_FORTRAN_EXPONENTS))
    except ValueError:
        return False
    return True


def integers(values: npt.ArrayLike, what: str) -> Array:
    """Whole numbers of any type as int64. `what` names the values in an error."""
    array = np.asarray(values)
    if array.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            # Beyond 2⁵³, a float cannot tell one integer from the next.
            is_whole = (np.abs(array) < 2.0**53) & (array == np.floor(array))
        if not is_whole.all():
            value = array[~is_whole][0]
            raise MeshError(f"{what} must be whole numbers, and {value} is none.")
    return array.astype(np.int64)


def cut_off(what: str, claimed: int, available: int) -> MeshError:
    """The error for a file that has room for fewer items than its header claims."""
    return MeshError(
        f"the file is cut off, or a header claims more than it holds: {claimed} {what} should "
        f"follow, and there is room for {max(available, 0)}."
    )
