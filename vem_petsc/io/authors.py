"""Which function an open file was given for each name and time."""

import weakref

from vem_petsc.fem.function import Function
from vem_petsc.fem.vector import Vector
from vem_petsc.parallel.collective import warn

_UNNAMED = "f"


class Authors:
    """Tells a function that is written again from another that has the same name and time."""

    def __init__(self, filename: str) -> None:
        self._filename = filename
        self._vectors: dict[tuple[str, float], weakref.ref[Vector]] = {}

    def check(self, u: Function, t: float) -> None:
        """Refuse an unnamed function that would replace another, and warn of a named one."""
        name = str(u.name)
        earlier = self._vectors.get((name, t))
        if earlier is None or earlier() is u.x:
            return
        clash = f"{self._filename} has another function named {name!r} for the time {t!r}"
        if name == _UNNAMED:
            raise ValueError(f"{clash}; give each its own name, by u.name.")
        warn(u.function_space.mesh.comm, f"{clash}, which this one replaces.")

    def add(self, u: Function, t: float) -> None:
        """Note that a function has been written."""
        self._vectors[str(u.name), t] = weakref.ref(u.x)
