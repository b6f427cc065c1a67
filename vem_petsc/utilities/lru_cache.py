"""A least-recently-used cache.

`functools.lru_cache` does not serve where making a value takes more than its key.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Recent:
    """Keeps the values of the `size` keys that were asked for most recently."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value of a key, which is made if it is not there."""
        value = self._values.pop(key, None)
        self._values[key] = value = make() if value is None else value
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value
