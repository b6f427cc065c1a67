"""A cache for things that are made on the spot, from more than their keys."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Recent:
    """Keeps the values of the last so many keys that it was asked for."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value of a key, which is made if it is not there."""
        value = self._values.pop(key, None)
        self._values[key] = value = make() if value is None else value
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value
