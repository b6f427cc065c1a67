"""Which function a file was given for each name and time, so that none is lost in silence."""

import weakref
from pathlib import Path

from vem_petsc.fem.function import Function
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.collective import warn

_UNNAMED = "f"


class Authors:
    """Tells a function that is written again from another that has the same name and time.

    Args:
        path: The file.
        replaces: Whether the writer's first step replaces the file.
        has_parts: Whether the file keeps all that one writer gives it for one name and time.
    """

    def __init__(self, path: Path, replaces: bool, has_parts: bool = False) -> None:
        self._path = path
        self._replaces = replaces
        self._has_parts = has_parts
        self._vectors: dict[tuple[str, float], weakref.ref[Vector]] = {}

    def check(self, u: Function, t: float) -> None:
        """Refuse an unnamed function that would replace another of this writer's.

        A replacement may be meant if the name was chosen or the file was opened again, and then it
        gets a warning.
        """
        name = str(u.name)
        own = self._vectors.get((name, t))
        if own is not None:
            is_other = own() is not u.x and not self._has_parts
        else:
            earlier = None if self._replaces else self._unnamed(u).get(t)
            is_other = name == _UNNAMED and earlier is not None and u.x not in earlier
        if not is_other:
            return
        clash = f"{self._path} has another function named {name!r} for the time {t!r}"
        if own is not None and name == _UNNAMED:
            raise ValueError(f"{clash}; give each its own name, by u.name.")
        warn(
            u.function_space.mesh.comm,
            f"{clash}, which this one replaces; u.name tells them apart.",
        )

    def add(self, u: Function, t: float) -> None:
        """Note that a function has been written."""
        name = str(u.name)
        if self._replaces:
            self._unnamed(u).clear()
            self._replaces = False
        if name == _UNNAMED:
            self._unnamed(u).setdefault(t, weakref.WeakSet()).add(u.x)
        self._vectors[name, t] = weakref.ref(u.x)

    def _unnamed(self, u: Function) -> dict[float, weakref.WeakSet[Vector]]:
        """The unnamed functions on the mesh of u that any writer gave the file, by time."""
        return u.function_space.mesh.geometry.kept((Authors, self._path), dict)
