"""Checks of a file before meshio reads it.

meshio allocates memory for any count that a header claims, and skips what it does not know. So a
damaged file could exhaust the memory, and an unusual one could silently give a wrong mesh.
"""

import re

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import cut_off

# For each of meshio's modules, a pattern that captures the counts by which it allocates memory.
_COUNTS = {
    "avsucd": rb"\A(?>(?:\s*#.*)*)\s*(\d+)\s+(\d+)\s+(\d+)\s+(\d+)",
    "netgen": rb"(?m)^[ \t]*(?:points|identifications)\s+(\d+)",
    "tecplot": rb"(?i)\b(?:N|NODES|E|ELEMENTS)\s*=\s*(\d+)|\[\s*\d+\s*-\s*(\d+)",
    "ugrid": rb"\A\s*(\d+)\s*(\d+)\s*(\d+)",
    "ansys": rb"\(\s*(?:[23]0)?1[023]\s*\(\s*\w+\s+\w+\s+([0-9a-fA-F]+)[^()]*\)\s*\(",
}
# For each module, patterns for the features that it would skip or fail on. The first group of a
# pattern is the feature's name.
_UNSUPPORTED = {
    "tecplot": [
        rb"\A#!(TDV)",  # The binary format.
        rb"(?i)\b(VARSHARELIST|CONNECTIVITYSHAREZONE|PASSIVEVARLIST)\s*=",
        rb"(?i)\b(?:ZONETYPE|ET)\s*=\s*(FEPOLYGON|(?:FE)?LINESEG|ORDERED)\b",
        rb"(?im)^[ \t]*ZONE\b.*?\b([IJK][ \t]*=)",  # A structured zone.
    ],
    "netgen": [rb"(?m)^[ \t]*(curvedelements)\b"],
    "permas": [rb"(?im)^[ \t]*(\$INCLUDE)\b", rb"(?im)^\$COOR.*\b(RSYS|CYL|SPHER\w*)\b"],
}
_TECPLOT_TITLE_OR_COMMENT = rb'"[^"\n]*"|#(?!!TDV).*'

# A triangulated irregular network in WKT: TIN (((a, b, c, a)), ...). meshio's own pattern for it
# takes exponential time on a bad text. This one cannot backtrack.
_WKT_NUMBER = rb"[+-]?(?:\d++\.?\d*+|\.\d++)"
_WKT_OPTIONAL_MEASURE = rb"(?:\s+[+-]?\d++\.?\d*+)?"
_WKT_POINT = rb"\s+".join([_WKT_NUMBER] * 3) + _WKT_OPTIONAL_MEASURE + rb"\s*"
_WKT_TRIANGLE = rb"\(\s*\(\s*%b(?:,\s*%b){3}\)\s*\)" % (_WKT_POINT, _WKT_POINT)
_WKT_TIN = rb"TIN\s*\((?>\s*%b\s*,?)*\s*\)" % _WKT_TRIANGLE


def check(data: bytes, module: str) -> None:
    """Refuse a file that one of meshio's modules would not read safely and completely."""
    if module == "tecplot":  # A title or a comment may look like a feature or a count.
        data = re.sub(_TECPLOT_TITLE_OR_COMMENT, b"", data)
    _check_features(data, module)
    if module in _COUNTS:
        _check_counts(data, module)
    if module == "wkt" and not re.fullmatch(_WKT_TIN, data.strip()):
        raise MeshError("the file is cut off, or is no TIN of plain decimal numbers.")


def _check_features(data: bytes, module: str) -> None:
    for pattern in _UNSUPPORTED.get(module, []):
        if match := re.search(pattern, data):
            feature = match[1].decode()
            raise MeshError(f"{feature!r} is not supported in this format; save as VTK.")


def _check_counts(data: bytes, module: str) -> None:
    """Refuse a count of items that is larger than the number of bytes in the file."""
    radix = 16 if module == "ansys" else 10
    for match in re.finditer(_COUNTS[module], data):
        count = max(int(digits, radix) for digits in match.groups(default=b"0"))
        if count > len(data):
            # An item takes at least a digit and a blank.
            raise cut_off("items", count, len(data) // 2)
