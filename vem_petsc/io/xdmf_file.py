"""`XDMFFile`, which reads and writes XDMF with the interface of DOLFINx."""

import contextlib
import dataclasses
import enum
import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats import as_mesh_errors
from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.formats.xdmf.reader import with_tags
from vem_petsc.io.formats.xdmf.writer import StoredMesh, XDMFWriter
from vem_petsc.io.parsing.text import integers
from vem_petsc.io.reading.read_mesh import MeshInput, load_with_input, named, warn_of_repairs
from vem_petsc.io.reading.tagging import distribute_tags, repaired_tags
from vem_petsc.io.storage import locks
from vem_petsc.io.storage.authors import Authors
from vem_petsc.io.storage.files import check_comm, checked_time
from vem_petsc.io.writing.curves import WholeCurve
from vem_petsc.io.writing.results import cell_values, entity_values, is_continuous, split_mixed
from vem_petsc.io.writing.whole_mesh import WholeMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.meshing.faces.smoothing.smooth import CREASE_ANGLE, Smoothing
from vem_petsc.meshing.from_raw import MeshOptions
from vem_petsc.parallel.collective import collective, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

T = TypeVar("T")

# The input of each mesh that `XDMFFile.read_mesh` has made. Any file may later hold its tags.
_inputs: weakref.WeakKeyDictionary[Mesh, MeshInput] = weakref.WeakKeyDictionary()


class _FileTags(NamedTuple):
    """The tags of one grid, as rank 0 reads them. `rows` and `notes` are as in `RepairedTags`."""

    dim: int
    rows: Array
    notes: list[str]


class XDMFFile:
    """Meshes, tags and time series in XDMF, as DOLFINx reads and writes them.

    Rank 0 holds the whole mesh. The file is complete after every call, and writers take turns.
    DOLFINx's arguments for paths within the XML, and for ghosts, are accepted and have no effect.

    Args:
        comm: The communicator.
        filename: The `.xdmf` file. Its numbers go into a `.h5` file of the same name.
        file_mode: "r" reads, "w" replaces the file at the first write, and "a" extends it.
        encoding: With `XDMFFile.Encoding.ASCII`, the numbers go into the XML instead.

    Attributes:
        comm: The communicator.
    """

    Encoding = enum.Enum("Encoding", "HDF5 ASCII")

    def __init__(
        self,
        comm: MPI.Comm,
        filename: str | os.PathLike[str],
        file_mode: str,
        encoding: object = None,
    ) -> None:
        if file_mode not in ("r", "w", "a"):
            raise ValueError(f'the mode must be "r", "w" or "a", not {file_mode!r}.')
        self.comm = comm
        self._name = os.fspath(filename)
        self._path = Path(filename).absolute()
        if file_mode != "r" and self._path.suffix.lower() == ".h5":
            raise ValueError(f"{filename}: the name of an XDMF file should end in .xdmf.")
        self._mode = file_mode
        self._is_closed = False

        replaces = file_mode == "w"
        is_text = getattr(encoding, "name", "") == "ASCII"  # DOLFINx's own enum serves as well.
        self._authors = Authors(self._path, replaces)
        self._writer = XDMFWriter(self._path, replaces, is_text)
        # Where this object has stored each position of each mesh in the file.
        self._stored: weakref.WeakKeyDictionary[Mesh, dict[int, StoredMesh]]
        self._stored = weakref.WeakKeyDictionary()
        self._last_gathered: WholeMesh | WholeCurve | None = None

        if file_mode == "r":
            self._on_root(self._check_readable)
        elif file_mode == "a":
            self._on_root(self._writer.check)

    def __enter__(self) -> "XDMFFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Refuse any further writing, and let other jobs replace the file."""
        self._is_closed = True
        self._last_gathered = None
        self._writer.close()

    def flush(self) -> None:
        """Do nothing, since every call writes at once. DOLFINx has this method."""

    def write_mesh(self, mesh: Mesh, xpath: str = "") -> None:
        """Write the cells under `mesh.name`, with straight sides, unless the file has them."""
        if not isinstance(mesh, Mesh):
            raise TypeError(f"write_mesh takes a Mesh, not {type(mesh).__name__}.")
        self._store_mesh(mesh)

    def write_meshtags(
        self, tags: MeshTags, x: object = None, geometry_xpath: str = "", xpath: str = ""
    ) -> None:
        """Write tags under `tags.name`, and their mesh if that is new. `x` has no effect."""
        if not isinstance(tags, MeshTags):
            raise TypeError(f"write_meshtags takes MeshTags, not {type(tags).__name__}.")
        msh = tags.topology.mesh()
        with collective(self.comm):
            if msh is None:
                raise ValueError(f"{self._name}: the mesh of {tags.name!r} no longer exists.")
        whole, stored = self._store_mesh(msh)
        grid, values = whole.tagged(tags)

        def add() -> None:
            ids = integers(values, f"the values of {tags.name!r}")
            if (ids == ids.astype(np.int32)).all():
                ids = ids.astype(np.int32)
            self._writer.add_tags(stored, grid, tags.dim, ids, str(tags.name))

        self._on_root(add)

    def write_function(self, u: Function, t: float = 0.0, mesh_xpath: str = "") -> None:
        """Add a step to the series of `u.name`, and its mesh if that is new.

        A continuous function gives its values at the vertices, and any other function its means in
        the cells. `VTKFile` shows the inside of cells as well.
        """
        if not isinstance(u, Function):
            raise TypeError(f"write_function takes a fem.Function, not {type(u).__name__}.")
        t = checked_time(self.comm, t)
        self._check_writable()
        self._authors.check(u, t)
        whole, stored = self._store_mesh(u.function_space.mesh)

        for part in split_mixed(u):
            if is_continuous(part):
                center = "Node"
                values = whole.on_points(entity_values(part, 0))
            else:
                center = "Cell"
                values = whole.in_cells(cell_values(part))
            with named(self._name), collective(self.comm):
                if self.comm.rank == 0:
                    self._writer.add_step(stored, str(part.name), t, center, values)
        self._authors.add(u, t)

    def write_information(self, name: str, value: str, xpath: str = "") -> None:
        """Write a string under a name."""
        self._check_writable()
        self._on_root(lambda: self._writer.add_information(str(name), str(value)))

    def read_information(self, name: str, xpath: str = "") -> str:
        """The string that `write_information` has written under a name."""

        def read() -> str:
            with self._reading() as file:
                element = _find_named(file.root.findall(".//Information"), name, "information")
                return element.get("Value", "")

        return self._on_root(read)

    def read_mesh(
        self,
        ghost_mode: object = None,
        name: str = "mesh",
        xpath: str = "",
        max_facet_to_cell_links: object = None,
        *,
        keep_slits: bool | None = None,
        tolerance: float | None = None,
        smooth: bool = False,
        crease_angle: float = CREASE_ANGLE,
        noise: float | None = None,
    ) -> Mesh:
        """Read the mesh `name`, and repair it as `io.read_mesh` does. 3D points give a surface.

        As in DOLFINx, separate points at the same place stay separate, so a crack stays open.
        `keep_slits=False` joins them, and a `tolerance` joins all boundaries within that distance.
        `smooth`, `crease_angle` and `noise` are those of `io.read_mesh`.
        """
        contents = FileMesh.empty()

        def read() -> int:
            """Read the contents, which stay on rank 0. Only their dimension goes to all ranks."""
            nonlocal contents
            with self._reading() as file:
                grid = _find_named(file.root.findall(".//Geometry/.."), name, "mesh")
                contents = dataclasses.replace(file.elements(grid), point_data={}, cell_data={})
            return contents.points.shape[1]

        gdim = self._on_root(read)
        if keep_slits is None:
            keep_slits = tolerance is None
        smoothing = Smoothing(smooth, crease_angle, noise)
        options = MeshOptions(None, None, keep_slits, tolerance, gdim, smoothing)
        data, mesh_input = load_with_input(self.comm, 0, self._name, lambda: contents, options)

        # DOLFINx lists the corners of its cells in either direction.
        repairs = [phrase for phrase in data.repairs if "clockwise" not in phrase]
        warn_of_repairs(self.comm, self._name, repairs)
        data.mesh.name = name
        _inputs[data.mesh] = mesh_input
        return data.mesh

    def read_meshtags(
        self, mesh: Mesh, name: str, attribute_name: str | None = None, xpath: str = ""
    ) -> MeshTags:
        """Read the tags `name`. The mesh must come from `XDMFFile.read_mesh`, of any file.

        The values are the grid's array `attribute_name`, or else its first array on cells.
        """
        if mesh not in _inputs:
            raise ValueError(
                f"{self._name}: read_meshtags needs a mesh from XDMFFile.read_mesh; io.read_mesh "
                "gives a file's tags along with its mesh."
            )
        rows = np.zeros(0, np.int64)

        def read() -> tuple[int, list[str]]:
            """Read the rows, which stay on rank 0. The dimension and the notes go to all ranks."""
            nonlocal rows
            with self._reading() as file:
                dim, rows, notes = _read_tags(file, _inputs[mesh], name, attribute_name)
            return dim, notes

        dim, notes = self._on_root(read)
        if notes:
            warn(self.comm, f"{self._name}: {'; '.join(notes)}.")

        tags = distribute_tags(mesh, dim, rows)
        if tags is None:
            tags = MeshTags(mesh.topology, dim, np.zeros(0, np.int32), np.zeros(0, np.int32))
        tags.name = name
        return tags

    def _store_mesh(self, msh: Mesh) -> tuple[WholeMesh | WholeCurve, StoredMesh]:
        """Write a mesh unless the file has it. Return the gathered mesh, and where it is stored."""
        self._check_writable()
        check_comm(self._name, self.comm, msh.comm)
        whole = self._last_gathered
        if whole is None or whole.mesh is not msh or whole.moves != msh.geometry.follow_motion():
            whole = self._last_gathered = (
                WholeMesh(msh) if msh.topology.dim == 2 else WholeCurve(msh)
            )

        def add() -> StoredMesh:
            return self._writer.add_mesh(whole.grid, msh.geometry.dim, str(msh.name))

        by_moves = self._stored.setdefault(msh, {})
        if whole.moves not in by_moves:
            by_moves[whole.moves] = self._on_root(add)
        return whole, by_moves[whole.moves]

    def _check_readable(self) -> None:
        with self._reading():
            pass

    def _check_writable(self) -> None:
        if self._is_closed or self._mode == "r":
            state = "closed" if self._is_closed else "open for reading"
            raise ValueError(f'{self._name} is {state}; open it with the mode "a" to write.')

    def _on_root(self, call: Callable[[], T]) -> T:
        """Call on rank 0, and give all ranks the result, or the error with the file's name."""
        with named(self._name), collective(self.comm):
            result = call() if self.comm.rank == 0 else None
        return self.comm.bcast(result)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Document]:
        with locks.reading(self._path), as_mesh_errors(self._path, ".xdmf"):
            yield Document.read(self._path, self._path.parent)


def _read_tags(
    file: Document, mesh_input: MeshInput, name: str, attribute_name: str | None
) -> _FileTags:
    """Read the grid `name` as tags on the mesh that was made from `mesh_input`."""
    contents, faces = mesh_input
    grid = _find_named(file.root.findall(".//Topology/.."), name, "grid")
    arrays = grid.findall("Attribute[@Center='Cell']")
    array = _find_named(arrays, attribute_name, "array on cells")
    tagged = file.elements(grid, contents.points, array.get("Name"))

    dims = np.unique(tagged.shapes[:, 0]).tolist()
    if len(dims) > 1:
        raise MeshError(f"{name!r} mixes dimensions; io.read_mesh takes those apart.")
    dim = dims[0] if dims else file.dimension(grid)

    contents = with_tags(contents.untagged(), tagged)
    tags = repaired_tags(contents, faces)
    return _FileTags(dim, tags.rows[dim], [*contents.notes, *tags.notes])


def _find_named(candidates: list[Element], name: str | None, what: str) -> Element:
    """The first candidate called `name`, or the first of all candidates if `name` is None."""
    for candidate in candidates:
        if name is None or candidate.get("Name") == name:
            return candidate

    wanted = f"{what} named {name!r}" if name else what
    known = ", ".join(repr(candidate.get("Name", "")) for candidate in candidates)
    raise MeshError(f"there is no {wanted}; the file has {known or 'none'}.")
