"""`Checkpoint`, which saves a run so that it can go on later."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.io.checkpoint import charts, contents, functions, meshes, motion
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

    The file can be read on any number of ranks, and without the script that made the mesh. Each
    call is collective, and leaves the file complete. A call that fails or is killed leaves the file
    as it was. Calls of several jobs take turns.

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
        self._is_closed = False

        replaces = mode == "w"
        self._claim = locks.Claim(self._path, replaces)
        self._authors = Authors(self._path, replaces)

        # Rank 0 keeps the timelines until the file's inode, size or modification time changes.
        self._timelines: dict[str, Timeline] = {}
        self._file_state: tuple[int, int, int] | None = None

        with self._public_call():
            if not self._is_new():
                with self._reading():
                    pass  # Opening the file checks its format and its version.

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Refuse any further calls, and let other jobs replace the file."""
        self._is_closed = True
        self._claim.release()

    def write_mesh(self, msh: Mesh, *tags: MeshTags) -> None:
        """Write the mesh, unless the file has it. If tags are given, they replace the file's."""
        if not isinstance(msh, Mesh):
            raise TypeError(f"write_mesh takes a Mesh and its tags, not {type(msh).__name__}.")
        check_tags(msh, tags, "write_mesh writes a mesh")
        with self._public_call(), self._adding(msh, "this") as (addition, _):
            if tags:
                meshes.add_tags(addition, msh, tags)

    def read_mesh(self) -> MeshData:
        """Read the mesh and its tags.

        The result's attribute `tags` holds all the tags. Each of `cell_tags`, `facet_tags` and
        `ridge_tags` is the first `MeshTags` of its dimension.
        """
        with self._public_call(), self._reading() as (reader, _):
            msh = meshes.read_mesh(reader)
            tags = meshes.read_tags(reader, msh)

        first_tags: dict[int, MeshTags] = {}
        for tag in tags:
            first_tags.setdefault(tag.dim, tag)
        data = MeshData(msh, first_tags.get(2), first_tags.get(1), first_tags.get(0), None, {})
        data.tags = tuple(tags)
        return data

    def write_function(self, u: Function, t: float = 0.0) -> None:
        """Add the values of u under its name, and its mesh if the file has none yet.

        The values replace any that were written under that name for exactly the same time. For a
        function on a submesh, the file holds the parent, unless `write_mesh` has written the
        submesh.
        """
        name = self._name_of(u, "write_function")
        t = checked_time(self._comm, t)
        V = self._space_of(u)
        with (
            self._public_call(),
            self._adding(V.mesh, f"that of {name!r}") as (addition, catalogue),
        ):
            series = catalogue.series.get(name)
            if series is None:
                series = StoredSeries(f"functions/{catalogue.size}", functions.describe_space(V), 0)
                addition.attributes[series.group] = {"name": name, "space": series.space}
            _check_space(name, series, V)
            self._authors.check(u, t)

            step_group = f"{series.group}/{series.num_steps}"
            addition.attributes[step_group] = {"time": t}
            functions.add_step(addition, step_group, V, u.x.array)
            motion.add_position(addition, step_group, V.mesh)
        self._authors.add(u, t)

    def read_function(self, u: Function, t: float | None = None) -> float:
        """Fill u with the values stored under its name for the time t, or with the last written.

        A moving mesh that `read_mesh` has given moves to where it was when they were written.

        Returns:
            The time that is stored with those values.
        """
        name = self._name_of(u, "read_function")
        V = self._space_of(u)
        check_same(self._comm, t=t)

        def find(file: "h5py.File") -> tuple[int, float, int]:
            timeline = self._timeline(name, series)
            step, time = timeline.find(file, t)
            # Only a damaged step that was written later could have been the right one.
            num_damaged = sum(damaged > step for damaged in timeline.damaged)
            return step, time, num_damaged

        with self._public_call(), self._reading() as (reader, catalogue):
            series = catalogue.find(name)
            self._check_mesh(reader, V.mesh, f"that of {name!r}")
            _check_space(name, series, V)
            step, time, num_damaged = reader.on_root(find)
            self._warn_of_damage(name, num_damaged)
            functions.read_step(reader, f"{series.group}/{step}", V, u.x.array)
            msh = V.mesh
            motion.read_position(
                reader, f"{series.group}/{step}", msh, msh.geometry.embedding.motion
            )

        u.x.forget_norms()
        for formulas in u.formulas:
            formulas.clear()
        return time

    def times(self, name: str) -> list[float]:
        """The stored times of the function `name`, ascending. An unknown name gives no times."""

        def find(file: "h5py.File") -> tuple[list[float], int]:
            timeline = self._timeline(name, series)
            return timeline.times(file), len(timeline.damaged)

        check_same(self._comm, name=name)
        with self._public_call():
            if self._is_new():
                return []
            with self._reading() as (reader, catalogue):
                if name not in catalogue.series and not catalogue.num_damaged:
                    return []
                series = catalogue.find(name)
                times, num_damaged = reader.on_root(find)
        self._warn_of_damage(name, num_damaged)
        return times

    def _name_of(self, u: Function, call: str) -> str:
        """The name of the function that was passed to a call. All ranks must agree on it."""
        if not isinstance(u, Function):
            raise TypeError(f"{call} takes a fem.Function, not {type(u).__name__}.")
        check_same(self._comm, **{"the function's name": str(u.name)})
        return str(u.name)

    def _space_of(self, u: Function) -> FunctionSpace:
        """The space of a function, lifted onto the root unless the file holds its submesh."""
        V = u.function_space
        if V.mesh.support is None or V.mesh.topology.dim == 1:
            return V.lifted
        with self._public_call():
            if self._is_new():
                return V.lifted
            with self._reading() as (reader, _):
                num_cells = reader.attributes("mesh")["counts"][2]
        return V.lifted if num_cells == V.mesh.root.topology.index_map(2).size_global else V

    def _timeline(self, name: str, series: StoredSeries) -> Timeline:
        """The times of a series, as far as rank 0 has read them since the file last changed."""
        status = self._path.stat()
        file_state = status.st_ino, status.st_size, status.st_mtime_ns
        if file_state != self._file_state:
            self._timelines = {}
            self._file_state = file_state
        return self._timelines.setdefault(name, Timeline(name, series))

    def _warn_of_damage(self, name: str, count: int) -> None:
        if count:
            message = f"the file is damaged in {count} of the steps of {name!r}, which are left out"
            warn(self._comm, f"{self._name}: {message}.")

    @contextlib.contextmanager
    def _public_call(self) -> Iterator[None]:
        """Refuse a call if the file is closed, and put the file's name into the call's errors."""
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
        """Open the file for reading during a block. Collective."""
        if self._is_new():
            raise MeshError("nothing has been written yet.")
        with Reader.of(self._comm, self._path) as reader:
            yield reader, reader.on_root(contents.read_catalogue)

    @contextlib.contextmanager
    def _adding(self, msh: Mesh, subject: str) -> Iterator[tuple[Addition, Catalogue]]:
        """Collect an addition during a block, and write it at the end of the block. Collective.

        A new file gets the mesh as well. An existing file must have the same mesh. If it does not,
        the error message calls the mesh `subject`.
        """
        if self._mode == "r":
            raise ValueError(f'{self._name} is open for reading; open it with the mode "a".')
        check_comm(self._name, self._comm, msh.comm)

        addition = Addition()
        with locks.held_by_root(self._comm, self._claim.turn()):
            is_new = self._is_new()
            if is_new:
                on_root(self._comm, lambda: _check_replaceable(self._path), None)
                catalogue = Catalogue({}, 0)
                version = max(map(charts.least_version, msh.geometry.metrics))
                addition.attributes |= {
                    "/": {"format": CHECKPOINT_FORMAT, "version": version},
                    "functions": {},
                    "tags": {"count": 0},
                }
                meshes.add_mesh(addition, msh)
            else:
                with self._reading() as (reader, catalogue):
                    self._check_mesh(reader, msh, subject)
                    motion.check_motion(reader, msh, subject)

            yield addition, catalogue

            drafts = self._claim.drafts() if is_new else None
            addition.write(self._comm, self._path, drafts)

    def _check_mesh(self, reader: Reader, msh: Mesh, subject: str) -> None:
        check_comm(self._name, self._comm, msh.comm)
        meshes.check_mesh(reader, msh, subject)


def _check_replaceable(path: Path) -> None:
    """Refuse to replace a readable HDF5 file that is not a checkpoint, such as XDMF's .h5 file."""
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


def _check_space(name: str, series: StoredSeries, V: FunctionSpace) -> None:
    """Refuse a function whose space is not the space of the stored series."""
    space = functions.describe_space(V)
    if space != series.space:
        stored = " with ".join(map(str, series.space))
        given = " with ".join(map(str, space))
        raise MeshError(
            f"the file's {name!r} is in the space {stored}, and this function is in another, "
            f"{given}. Use a function of that space, or another name."
        )
