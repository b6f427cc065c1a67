"""Checks of the text that meshio is given: it trusts counts, and skips what it does not know."""

import re

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import cut_off

# For each of meshio's modules, the counts that it allocates memory for. ANSYS's are hexadecimal.
_COUNTS = {
    "avsucd": rb"\A(?>(?:\s*#.*)*)\s*(\d+)\s+(\d+)\s+(\d+)\s+(\d+)",
    "netgen": rb"(?m)^[ \t]*(?:points|identifications)\s+(\d+)",
    "tecplot": rb"(?i)\b(?:N|NODES|E|ELEMENTS)\s*=\s*(\d+)|\[\s*\d+\s*-\s*(\d+)",
    "ugrid": rb"\A" + rb"\s*(\d+)" * 3,
    "ansys": rb"\(\s*(?:[23]0)?1[023]\s*\(\s*\w+\s+\w+\s+([0-9a-fA-F]+)[^()]*\)\s*\(",
}
# For each module, the features that it would skip or stumble over. The first group names one.
_UNSUPPORTED = {
    "tecplot": [
        rb"\A#!(TDV)",
        rb"(?i)\b(VARSHARELIST|CONNECTIVITYSHAREZONE|PASSIVEVARLIST)\s*=",
        rb"(?i)\b(?:ZONETYPE|ET)\s*=\s*(FEPOLYGON|(?:FE)?LINESEG|ORDERED)\b",
        rb"(?im)^[ \t]*ZONE\b.*?\b([IJK][ \t]*=)",
    ],
    "netgen": [rb"(?m)^[ \t]*(curvedelements)\b"],
    "permas": [rb"(?im)^[ \t]*(\$INCLUDE)\b", rb"(?im)^\$COOR.*\b(RSYS|CYL|SPHER\w*)\b"],
}
# meshio's own pattern for WKT takes exponential time on bad text.
_POINT = rb"\s+".join([rb"[+-]?(?:\d++\.?\d*+|\.\d++)"] * 3) + rb"(?:\s+[+-]?\d++\.?\d*+)?\s*"
_TIN = rb"TIN\s*\((?>\s*\(\s*\(\s*%b(?:,\s*%b){3}\)\s*\)\s*,?)*\s*\)" % (_POINT, _POINT)


def check(data: bytes, module: str) -> None:
    """Refuse a count that a file is too short for, and a feature that meshio does not read."""
    if module == "tecplot":  # Titles and comments may say anything.
        data = re.sub(rb'"[^"\n]*"|#(?!!TDV).*', b"", data)
    for pattern in _UNSUPPORTED.get(module, ()):
        if feature := re.search(pattern, data):
            raise MeshError(
                f"{feature[1].decode()!r} is not supported in this format; save as VTK."
            )
    for match in re.finditer(_COUNTS[module], data) if module in _COUNTS else ():
        count = max(int(word or b"0", 16 if module == "ansys" else 10) for word in match.groups())
        if count > len(data):
            raise cut_off("items", count, len(data) // 2)
    if module == "wkt" and not re.fullmatch(_TIN, data.strip()):
        raise MeshError("the file is cut off, or is no TIN of plain decimal numbers.")
