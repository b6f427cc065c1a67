"""The checkpoint that users hold."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.checkpoint import contents, functions, meshes
from vem_petsc.io.checkpoint.arrays import Addition, Reader
from vem_petsc.io.checkpoint.contents import Catalogue, StoredSeries, Timeline
from vem_petsc.io.parsing.hdf5 import CHECKPOINT_FORMAT, is_checkpoint
from vem_petsc.io.reading.read_mesh import MeshData, named
from vem_petsc.io.storage import journal, locks
from vem_petsc.io.storage.authors import Authors
from vem_petsc.io.storage.files import check_comm, checked_time
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, check_tags
from vem_petsc.parallel.collective import on_root, warn
from vem_petsc.parallel.runtime import MPI

if TYPE_CHECKING:
    import h5py


class Checkpoint:
    """One mesh with its charts and tags, and functions on it at any times, in an HDF5 file.

    It can be read on any number of ranks, and without the script that made the mesh. Each call is
    collective, and leaves the file complete. One that fails or is killed leaves it as it was.
    Calls of several jobs take turns.

    Args:
        comm: The mesh's communicator.
        path: The file.
        mode: "r" reads. "a" also adds, and makes the file if there is none. "w" replaces an
            existing file at the first write.

    Raises:
        MeshError: If the file is damaged or of a later version, or holds another mesh or space.
        OSError: If the mode "w" would replace a file that another job is writing.
    """

    def __init__(self, comm: MPI.Comm, path: str | os.PathLike[str], mode: str = "r") -> None:
        if not isinstance(comm, MPI.Comm):
            raise TypeError("Checkpoint takes the communicator first, and then the path.")
        check_same(comm, mode=mode)
        if mode not in ("r", "w", "a"):
            raise ValueError(f'the mode must be "r", "w" or "a", not {mode!r}.')
        self._comm = comm
        self._mode = mode
        self._name = os.fspath(path)
        self._path: Path = comm.bcast(Path(path).absolute())
        self._claim = locks.Claim(self._path, mode == "w")
        self._authors = Authors(self._path, mode == "w")
        self._timelines: dict[str, Timeline] = {}
        self._stamp: object = None
        self._is_closed = False
        with self._call():
            if not self._is_new():
                with self._reading():
                    pass

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Refuse any further calls, and let other jobs replace the file. It is complete."""
        self._is_closed = True
        self._claim.release()

    def write_mesh(self, msh: Mesh, *tags: MeshTags) -> None:
        """Write the mesh. If the file has it already, tags that are given replace the file's."""
        if not isinstance(msh, Mesh):
            raise TypeError(f"write_mesh takes a Mesh and its tags, not {type(msh).__name__}.")
        check_tags(msh, tags, "write_mesh writes a mesh")
        with self._call(), self._adding(msh, "this") as (addition, _):
            if tags:
                meshes.add_tags(addition, msh, tags)

    def read_mesh(self) -> MeshData:
        """The mesh, with all its `tags`. `cell_tags` and the like are the first of their kind."""
        with self._call(), self._reading() as (reader, _):
            msh = meshes.read_mesh(reader)
            tags = meshes.read_tags(reader, msh)
        firsts = (next((tag for tag in tags if tag.dim == dim), None) for dim in (2, 1, 0))
        data = MeshData(msh, next(firsts), next(firsts), next(firsts), None, {})
        data.tags = tuple(tags)
        return data

    def write_function(self, u: Function, t: float = 0.0) -> None:
        """Add the values of u under its name, and its mesh if the file has none yet.

        They take the place of any that were written for exactly the same time.
        """
        name = self._name_of(u, "write_function")
        t = checked_time(self._comm, t)
        V = u.function_space
        with self._call(), self._adding(V.mesh, f"that of {name!r}") as (addition, catalogue):
            new = StoredSeries(f"functions/{catalogue.size}", functions.described(V), 0)
            series = catalogue.series.get(name, new)
            _check_space(name, series, u)
            self._authors.check(u, t)
            if series is new:
                addition.facts[series.group] = {"name": name, "space": series.space}
            step = f"{series.group}/{series.num_steps}"
            addition.facts[step] = {"time": t}
            functions.add_step(addition, step, V, u.x.array)
        self._authors.add(u, t)

    def read_function(self, u: Function, t: float | None = None) -> float:
        """Fill u with the values of its name at a time, by default the last that were written.

        Returns:
            That time.
        """
        name = self._name_of(u, "read_function")
        V = u.function_space
        check_same(self._comm, t=t)

        def find(file: "h5py.File") -> tuple[int, float, int]:
            timeline = self._timeline(name, series)
            step, time = timeline.find(file, t)
            return step, time, sum(each > step for each in timeline.damaged)

        with self._call(), self._reading() as (reader, catalogue):
            series = catalogue.find(name)
            self._check_mesh(reader, V.mesh, f"that of {name!r}")
            _check_space(name, series, u)
            step, time, num_damaged = reader.ask_root(find)
            self._warn_of_damage(name, num_damaged)
            functions.read_step(reader, f"{series.group}/{step}", V, u.x.array)
        u.x.forget_norms()
        for formulas in u.formulas:
            formulas.clear()
        return time

    def times(self, name: str) -> list[float]:
        """The times at which the file has a function, ascending. An unknown name has none."""

        def find(file: "h5py.File") -> tuple[list[float], int]:
            timeline = self._timeline(name, series)
            return timeline.times(file), len(timeline.damaged)

        check_same(self._comm, name=name)
        with self._call():
            if self._is_new():
                return []
            with self._reading() as (reader, catalogue):
                if name not in catalogue.series and not catalogue.num_damaged:
                    return []
                series = catalogue.find(name)
                times, num_damaged = reader.ask_root(find)
        self._warn_of_damage(name, num_damaged)
        return times

    def _name_of(self, u: Function, call: str) -> str:
        if not isinstance(u, Function):
            raise TypeError(f"{call} takes a fem.Function, not {type(u).__name__}.")
        check_same(self._comm, **{"the function's name": str(u.name)})
        return str(u.name)

    def _timeline(self, name: str, series: StoredSeries) -> Timeline:
        """The times of a series, as far as rank 0 has read them since the file last changed."""
        status = self._path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns
        if stamp != self._stamp:
            self._timelines = {}
            self._stamp = stamp
        return self._timelines.setdefault(name, Timeline(name, series))

    def _warn_of_damage(self, name: str, count: int) -> None:
        if count:
            message = f"the file is damaged in {count} of the steps of {name!r}, which are left out"
            warn(self._comm, f"{self._name}: {message}.")

    @contextlib.contextmanager
    def _call(self) -> Iterator[None]:
        """Wrap a public call, and name the file in its errors."""
        if self._is_closed:
            raise ValueError(f"{self._name} is closed; open it again.")
        with named(self._name):
            yield

    def _is_new(self) -> bool:
        """Whether the next write starts the file. Collective."""
        if self._mode == "r":
            return False
        exists = on_root(self._comm, self._path.exists, False)
        return self._comm.bcast(self._claim.replaces or not exists)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[tuple[Reader, Catalogue]]:
        if self._is_new():
            raise MeshError("nothing has been written yet.")
        with Reader.of(self._comm, self._path) as reader:
            yield reader, reader.ask_root(contents.catalogue)

    @contextlib.contextmanager
    def _adding(self, msh: Mesh, whose: str) -> Iterator[tuple[Addition, Catalogue]]:
        """What is added in the block is written at its end, with the mesh if that is new."""
        if self._mode == "r":
            raise ValueError(f'{self._name} is open for reading; open it with the mode "a".')
        check_comm(self._name, self._comm, msh.comm)
        addition = Addition()
        with locks.held_by_root(self._comm, self._claim.turn()):
            is_new = self._is_new()
            if is_new:
                on_root(self._comm, lambda: _check_replaceable(self._path), None)
                catalogue = Catalogue({}, 0)
                addition.facts["/"] = {"format": CHECKPOINT_FORMAT, "version": contents.VERSION}
                addition.facts |= {"functions": {}, "tags": {"count": 0}}
                meshes.add_mesh(addition, msh)
            else:
                with self._reading() as (reader, catalogue):
                    self._check_mesh(reader, msh, whose)
            yield addition, catalogue
            addition.write(self._comm, self._path, self._claim.drafts() if is_new else None)

    def _check_mesh(self, reader: Reader, msh: Mesh, whose: str) -> None:
        check_comm(self._name, self._comm, msh.comm)
        meshes.check_mesh(reader, msh, whose)


def _check_replaceable(path: Path) -> None:
    """Refuse to replace a sound HDF5 file with other contents, such as an XDMF file's numbers."""
    try:
        with journal.reading(path) as file:
            is_other = len(file) > 0 and not is_checkpoint(file)
    except (OSError, KeyError, RuntimeError):
        return
    if is_other:
        raise MeshError(
            'this HDF5 file is no checkpoint, so the mode "w" does not replace it; remove it, or '
            "choose another name."
        )


def _check_space(name: str, series: StoredSeries, u: Function) -> None:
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
