"""The checkpoint that users hold, and the list of what is in its file."""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io import journal
from vem_petsc.io.checkpoint import functions, meshes
from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage, facts_of
from vem_petsc.io.files import check_comm
from vem_petsc.io.reading import MeshData, named
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, check_tags
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI

FORMAT, VERSION = "vem-petsc checkpoint", 1
# Times that were added up differ by rounding, so two are equal within this fraction of a time step.
_SAME_TIME = 1e-6


@dataclass
class _Series:
    """The steps of the functions of one name, in the order in which they were written."""

    group: str
    space: list[list[Any]]
    times: list[float] = field(default_factory=list)


class Checkpoint:
    """One mesh with its charts and tags, and functions on it at any times, in an HDF5 file.

    It can be read on any number of ranks, and without the script that made the mesh. Each call is
    collective, and leaves the file complete. One that fails or is killed leaves it as it was.

    Args:
        comm: The mesh's communicator.
        path: The file.
        mode: "r" reads. "a" also adds, and makes the file if there is none. "w" replaces an
            existing file at the first write.

    Raises:
        MeshError: If the file is damaged or of a later version, or holds another mesh or space.
    """

    def __init__(self, comm: MPI.Comm, path: str | os.PathLike[str], mode: str = "r") -> None:
        if not isinstance(comm, MPI.Comm):
            raise TypeError("Checkpoint takes the communicator first, and then the path.")
        check_same(comm, mode=mode)
        if mode not in ("r", "w", "a"):
            raise ValueError(f'the mode must be "r", "w" or "a", not {mode!r}.')
        self._comm, self._mode, self._name = comm, mode, os.fspath(path)
        self._path: Path = comm.bcast(Path(path).absolute())
        self._series: dict[str, _Series] = {}
        self._stamp: object = None
        self._is_closed = False
        exists = comm.bcast(on_root(comm, self._path.exists, False))
        self._is_new = mode == "w" or (mode == "a" and not exists)
        with self._call():
            pass

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Refuse any further calls. The file is already complete."""
        self._is_closed = True

    def write_mesh(self, msh: Mesh, *tags: MeshTags) -> None:
        """Write the mesh. If the file has it already, tags that are given replace the file's."""
        if not isinstance(msh, Mesh):
            raise TypeError(f"write_mesh takes a Mesh and its tags, not {type(msh).__name__}.")
        check_tags(msh, tags, "write_mesh writes a mesh")
        with self._call(), self._adding(msh, "this") as addition:
            if tags:
                meshes.add_tags(addition, msh, tags)

    def read_mesh(self) -> MeshData:
        """The mesh, with all its `tags`. `cell_tags` and the like are the first of their kind."""
        with self._call(), self._reading() as reader:
            msh = meshes.read_mesh(reader)
            tags = meshes.read_tags(reader, msh)
        firsts = (next((tag for tag in tags if tag.dim == dim), None) for dim in (2, 1, 0))
        data = MeshData(msh, next(firsts), next(firsts), next(firsts), None, {})
        data.tags = tuple(tags)
        return data

    def write_function(self, u: Function, t: float = 0.0) -> None:
        """Add the values of u under its name, and its mesh if the file has none yet.

        They take the place of any that were written for the same time.
        """
        name = self._name_of(u, "write_function")
        with collective(self._comm):
            if not math.isfinite(t):
                raise ValueError(f"the time must be finite, not {t}.")
        V, t = u.function_space, self._comm.bcast(float(t))
        with self._call():
            new = _Series(f"functions/{len(self._series)}", functions.described(V))
            series = self._series.get(name, new)
            with self._adding(V.mesh, f"that of {name!r}") as addition:
                _check_space(name, series, u)
                if series is new:
                    addition.facts[series.group] = {"name": name, "space": series.space}
                step = f"{series.group}/{len(series.times)}"
                addition.facts[step] = {"time": t}
                functions.add_step(addition, step, V, u.x.array)
            self._series.setdefault(name, series).times.append(t)

    def read_function(self, u: Function, t: float | None = None) -> float:
        """Fill u with the values of its name at a time, by default the last that were written.

        Returns:
            That time.
        """
        name, V = self._name_of(u, "read_function"), u.function_space
        check_same(self._comm, t=t)
        with self._call(), self._reading() as reader:
            series = self._find(name)
            self._check_mesh(reader, V.mesh, f"that of {name!r}")
            _check_space(name, series, u)
            step = len(series.times) - 1 if t is None else _step_at(name, series.times, t)
            functions.read_step(reader, f"{series.group}/{step}", V, u.x.array)
        u.x.forget_norms()
        u.formula = None
        return series.times[step]

    def times(self, name: str) -> list[float]:
        """The times at which the file has a function, ascending. An unknown name has none."""
        with self._call():
            return _distinct(self._series[name].times).tolist() if name in self._series else []

    def _name_of(self, u: Function, call: str) -> str:
        if not isinstance(u, Function):
            raise TypeError(f"{call} takes a fem.Function, not {type(u).__name__}.")
        check_same(self._comm, **{"the function's name": str(u.name)})
        return str(u.name)

    def _find(self, name: str) -> _Series:
        if name not in self._series:
            known = ", ".join(map(repr, self._series)) or "none"
            raise MeshError(f"there is no function {name!r}; set u.name. The file has {known}.")
        return self._series[name]

    @contextlib.contextmanager
    def _call(self) -> Iterator[None]:
        """Wrap a public call: list the series anew if the file changed, and name it in errors."""
        if self._is_closed:
            raise ValueError(f"{self._name} is closed; open it again.")
        with named(self._name):
            if not self._is_new and (stamp := self._new_stamp()) != self._stamp:
                found = on_root(self._comm, lambda: _contents(self._path), self._series)
                self._series, self._stamp = self._comm.bcast(found), stamp
            yield

    def _new_stamp(self) -> object:
        """The file's inode, size and modification time, which show if another has written to it."""
        with collective(self._comm), as_damage():
            status = self._path.stat() if self._comm.rank == 0 else None
        return self._comm.bcast(status and (status.st_ino, status.st_size, status.st_mtime_ns))

    def _reading(self) -> contextlib.AbstractContextManager[Reader]:
        if self._is_new:
            raise MeshError("nothing has been written yet.")
        return Reader.of(self._comm, self._path)

    @contextlib.contextmanager
    def _adding(self, msh: Mesh, whose: str) -> Iterator[Addition]:
        """What is added in the block is written at its end, with the mesh if that is new."""
        if self._mode == "r":
            raise ValueError(f'{self._name} is open for reading; open it with the mode "a".')
        addition = Addition()
        if self._is_new:
            check_comm(self._name, self._comm, msh.comm)
            addition.facts["/"] = {"format": FORMAT, "version": VERSION}
            addition.facts |= {"functions": {}, "tags": {"count": 0}}
            meshes.add_mesh(addition, msh)
        else:
            with self._reading() as reader:
                self._check_mesh(reader, msh, whose)
        yield addition
        addition.write(self._comm, self._path, self._is_new)
        self._is_new, self._stamp = False, self._new_stamp()

    def _check_mesh(self, reader: Reader, msh: Mesh, whose: str) -> None:
        check_comm(self._name, self._comm, msh.comm)
        meshes.check_mesh(reader, msh, whose)


def _contents(path: Path) -> dict[str, _Series]:
    """The series in a file, by name. It must be a checkpoint of this version of the format."""
    with as_damage(), journal.reading(path) as file:
        if FORMAT not in str(file.attrs.get("format")):
            raise MeshError("this HDF5 file is no checkpoint; for a mesh, use io.read_mesh.")
        if (version := int(file.attrs["version"])) != VERSION:
            raise MeshError(
                f"the file has version {version} of the format, and this vem-petsc reads version "
                f"{VERSION}; install a later one."
            )
        found = {}
        for group in (file[f"functions/{number}"] for number in range(len(file["functions"]))):
            facts = facts_of(group)
            times = [float(group[str(step)].attrs["time"]) for step in range(len(group))]
            found[facts["name"]] = _Series(group.name, facts["space"], times)
        return found


def _check_space(name: str, series: _Series, u: Function) -> None:
    def spelled(space: list[list[Any]]) -> str:
        fields = (
            f'("{family}", {degree}{f", {tuple(shape)}" * bool(shape)}{", True" * is_symmetric})'
            for family, degree, shape, is_symmetric in space
        )
        return " with ".join(fields)

    if (own := functions.described(u.function_space)) != series.space:
        raise MeshError(
            f"the file's {name!r} is in the space {spelled(series.space)}, and this function is in "
            f"another, {spelled(own)}. Use a function of that space, or another name."
        )


def _distinct(times: list[float]) -> Array:
    """Some times in ascending order, without those that differ from another by rounding alone."""
    ordered = np.unique(times)
    return ordered[np.diff(ordered, prepend=-np.inf) > 1e-12 * np.abs(ordered).max(initial=0)]


def _step_at(name: str, times: list[float], t: float) -> int:
    """The last step that was written for a time."""
    distinct = _distinct(times)
    gaps = np.abs(distinct - t)
    steps = np.abs(distinct - distinct[gaps.argmin()])
    reach = np.abs(distinct).max()
    tolerance = _SAME_TIME * steps[steps > 0].min(initial=reach / 1000)
    if not gaps.min() <= tolerance:
        raise MeshError(
            f"{name!r} was not written for the time {t!r}, but for {len(distinct)} from "
            f"{distinct[0]:.15g} to {distinct[-1]:.15g}; see times({name!r})."
        )
    return int(np.flatnonzero(np.abs(np.subtract(times, t)) <= tolerance)[-1])
