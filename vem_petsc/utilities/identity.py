"""Membership by identity."""

from collections.abc import Iterable


def is_among(item: object, items: Iterable[object]) -> bool:
    """Like `item in items`, but by identity, since UFL gives `==` a meaning of its own."""
    return any(item is other for other in items)
