"""Notice when one function would silently replace another of the same name and time in a file."""

import weakref
from pathlib import Path
from typing import TypeAlias

from vem_petsc.fem.function import Function
from vem_petsc.la.ghosted import Vector
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import warn

_DEFAULT_NAME = "f"  # The name of a function that the user has not named.

_VectorsByTime: TypeAlias = dict[float, weakref.WeakSet[Vector]]

# For each mesh and each file, the unnamed functions that any writer of this process has written.
# This record outlives the writers, because a script may open the file again for each function.
_unnamed: weakref.WeakKeyDictionary[Mesh, dict[Path, _VectorsByTime]] = weakref.WeakKeyDictionary()


class Authors:
    """Records which function one writer has written under each name and time.

    A function is identified by its vector. This distinguishes writing the same function again from
    writing another function that happens to have the same name.

    Args:
        path: The file.
        replaces: Whether the writer's first step replaces the file.
        keeps_all: Whether one writer's functions with the same name and time are all kept.
    """

    def __init__(self, path: Path, replaces: bool, keeps_all: bool = False) -> None:
        self._path = path
        self._replaces = replaces
        self._keeps_all = keeps_all
        self._vectors: dict[tuple[str, float], weakref.ref[Vector]] = {}

    def check(self, u: Function, t: float) -> None:
        """Raise an error or warn if writing u for the time t would replace another function.

        It is an error if both functions are unnamed and come from this writer. If the user chose
        the name, or opened the file again, the replacement may be intended, and gets a warning.
        """
        name = str(u.name)
        clash = f"{self._path} has another function named {name!r} for the time {t!r}"

        previous = self._vectors.get((name, t))
        if previous is None:
            is_clash = name == _DEFAULT_NAME and self._clashes_with_earlier_writer(u, t)
        else:
            is_clash = previous() is not u.x and not self._keeps_all
            if is_clash and name == _DEFAULT_NAME:
                raise ValueError(f"{clash}; give each its own name, by u.name.")

        if is_clash:
            comm = u.function_space.mesh.comm
            warn(comm, f"{clash}, which this one replaces; u.name tells them apart.")

    def add(self, u: Function, t: float) -> None:
        """Record that u has been written for the time t."""
        name = str(u.name)
        if self._replaces:
            self._unnamed_vectors(u).clear()
            self._replaces = False
        if name == _DEFAULT_NAME:
            self._unnamed_vectors(u).setdefault(t, weakref.WeakSet()).add(u.x)
        self._vectors[name, t] = weakref.ref(u.x)

    def _clashes_with_earlier_writer(self, u: Function, t: float) -> bool:
        """Whether the file keeps an unnamed function for the time t, and that function is not u."""
        if self._replaces:
            return False
        vectors = self._unnamed_vectors(u).get(t)
        return vectors is not None and u.x not in vectors

    def _unnamed_vectors(self, u: Function) -> _VectorsByTime:
        """The unnamed functions on the mesh of u that any writer has written to the file."""
        by_path = _unnamed.setdefault(u.function_space.mesh, {})
        return by_path.setdefault(self._path, {})
