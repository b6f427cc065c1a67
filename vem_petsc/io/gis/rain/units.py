"""The units of rain and of time, as the CF conventions and as people write them."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit: its size in SI units, and the powers of length and of time in it."""

    size: float
    length: int = 0
    time: int = 0


# Each key is a pattern for a name. A kilogram of water is a litre.
_UNITS = {
    r"m|met(er|re)s?": Unit(1.0, length=1),
    r"cm|centimet(er|re)s?": Unit(1e-2, length=1),
    r"mm|millimet(er|re)s?": Unit(1e-3, length=1),
    r"in|inch(es)?": Unit(0.0254, length=1),
    r"kg|l|lit(er|re)s?": Unit(1e-3, length=3),
    r"s|secs?|seconds?": Unit(1.0, time=1),
    r"mins?|minutes?": Unit(60.0, time=1),
    r"h|hrs?|hours?": Unit(3600.0, time=1),
    r"d|days?": Unit(86400.0, time=1),
}
_FACTOR = re.compile(
    r"[\s.*·]*(?P<slash>/)?\s*(?P<count>\d+(\.\d+)?)?\s*(?P<name>[a-z]+)(?P<power>-?\d)?"
)


def seconds_in(text: str) -> float | None:
    """The seconds in a unit of time, or None if the text is no such unit."""
    unit = _parsed(text)
    return unit.size if unit is not None and (unit.length, unit.time) == (0, 1) else None


def rain_unit(text: str) -> Unit | None:
    """A depth such as "mm" or "kg m-2", a rate such as "mm/h" or "kg m-2 s-1", or else None."""
    unit = _parsed(text)
    return unit if unit is not None and unit.length == 1 and unit.time in (0, -1) else None


def _parsed(text: str) -> Unit | None:
    text = unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-")
    text = re.sub(r"\*\*|[\^{}]|of water( equivalent)?", "", text)
    text = re.sub(r"\bper\b", "/", text)
    # In kg/(m2 s), the slash applies to every factor in the brackets.
    text = re.sub(r"/\s*\((.*)\)", lambda match: _each_inverted(match[1]), text).strip()
    if not text or _FACTOR.sub("", text):
        return None

    size = 1.0
    length = time = 0
    for factor in _FACTOR.finditer(text):
        units = [unit for name, unit in _UNITS.items() if re.fullmatch(name, factor["name"])]
        count = float(factor["count"] or 1)
        if not units or count == 0:
            return None
        power = int(factor["power"] or 1) * (-1 if factor["slash"] else 1)
        size *= (count * units[0].size) ** power
        length += units[0].length * power
        time += units[0].time * power
    return Unit(size, length, time)


def _each_inverted(product: str) -> str:
    return _FACTOR.sub(lambda factor: "/" + factor[0].lstrip(" .*·"), product)
