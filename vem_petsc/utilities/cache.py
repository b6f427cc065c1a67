"""Caches that belong to an object, and are freed with it.

`functools.cache` does not serve, because it would keep every mesh alive.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Concatenate, Generic, ParamSpec, Protocol, TypeVar, cast

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")


class Cache(Generic[Value]):
    """A dictionary of values that can be computed again if they are discarded.

    If `size` is given, at most that many values are kept, and the least recently used goes first.
    """

    def __init__(self, size: int | None = None) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value stored under `key`. A missing value is computed by `make()`, and stored."""
        value = self._values.pop(key) if key in self._values else make()
        self._values[key] = value
        if self._size is not None and len(self._values) > self._size:
            oldest = next(iter(self._values))
            del self._values[oldest]
        return value

    def clear(self) -> None:
        """Forget all values. If computing a value is collective, all ranks must clear together."""
        self._values.clear()


class HasCache(Protocol):
    """An object that holds the results of `cached` functions, such as a mesh's geometry."""

    @property
    def cache(self) -> Cache[object]: ...


Owner = TypeVar("Owner", bound=HasCache)


def cached(
    function: Callable[Concatenate[Owner, Arguments], Value],
) -> Callable[Concatenate[Owner, Arguments], Value]:
    """Keep a function's results in the `cache` of its first argument.

    The result must follow from the arguments alone, and those after the first must be hashable.
    """

    @functools.wraps(function)
    def look_up(owner: Owner, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        key = (function, arguments, *keywords.items())
        value = owner.cache.get(key, lambda: function(owner, *arguments, **keywords))
        return cast(Value, value)

    return look_up
