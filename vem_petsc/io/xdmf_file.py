"""The XDMF file that users hold."""

import contextlib
import dataclasses
import enum
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.formats import as_mesh_errors
from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.formats.xdmf.reader import with_tags
from vem_petsc.io.formats.xdmf.writer import StoredMesh, Writer
from vem_petsc.io.parsing.text import integers
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.io.reading.read_mesh import Input, load_with_input, named, warn_of_repairs
from vem_petsc.io.reading.tagging import distribute_tags, tagged_keys
from vem_petsc.io.storage import locks
from vem_petsc.io.storage.authors import Authors
from vem_petsc.io.storage.files import check_comm, checked_time
from vem_petsc.io.writing.results import in_cells, on_entities, unmixed
from vem_petsc.io.writing.whole_mesh import WholeMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective, warn
from vem_petsc.parallel.runtime import MPI

T = TypeVar("T")


class XDMFFile:
    """Meshes, tags and time series in XDMF, as DOLFINx reads and writes them.

    Rank 0 holds the whole mesh. The file is complete after every call, and writers take turns.
    DOLFINx's arguments for paths within the XML, and for ghosts, are taken and have no effect.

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
        encoding: Any = None,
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
        self._last: tuple[Mesh, WholeMesh] | None = None
        self._key = object()  # A mesh caches its place in this file under this key.
        self._authors = Authors(self._path, file_mode == "w")
        is_text = getattr(encoding, "name", "") == "ASCII"
        self._writer = Writer(self._path, file_mode == "w", is_text)

        def check_readable() -> None:
            with self._reading():
                pass

        if file_mode == "r":
            self._on_root(check_readable)
        elif file_mode == "a":
            self._on_root(self._writer.check)

    def __enter__(self) -> "XDMFFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Refuse any further writing, and let other jobs replace the file. It is complete."""
        self._is_closed = True
        self._last = None
        self._writer.close()

    def flush(self) -> None:
        """Do nothing, since every call writes at once. DOLFINx has this method."""

    def write_mesh(self, mesh: Mesh, xpath: str = "") -> None:
        """Write the cells under `mesh.name`, with straight sides, unless the file has them."""
        if not isinstance(mesh, Mesh):
            raise TypeError(f"write_mesh takes a Mesh, not {type(mesh).__name__}.")
        self._written(mesh)

    def write_meshtags(
        self, tags: MeshTags, x: Any = None, geometry_xpath: str = "", xpath: str = ""
    ) -> None:
        """Write tags under `tags.name`, and their mesh if that is new. `x` has no effect."""
        if not isinstance(tags, MeshTags):
            raise TypeError(f"write_meshtags takes MeshTags, not {type(tags).__name__}.")
        msh = tags.topology.mesh()
        with collective(self.comm):
            if msh is None:
                raise ValueError(f"{self._name}: the mesh of {tags.name!r} no longer exists.")
        whole, place = self._written(msh)
        grid, values = whole.tagged(tags)

        def add() -> None:
            ids = integers(values, f"the values of {tags.name!r}")
            ids = ids.astype(np.int32) if (ids == ids.astype(np.int32)).all() else ids
            self._writer.add_tags(place, grid, tags.dim, ids, str(tags.name))

        self._on_root(add)

    def write_function(self, u: Function, t: float = 0.0, mesh_xpath: str = "") -> None:
        """Add a step to the series of `u.name`, and its mesh if that is new.

        A continuous function gives its values at the vertices, and any other its means in the
        cells. `VTKFile` shows the inside of cells as well.
        """
        if not isinstance(u, Function):
            raise TypeError(f"write_function takes a fem.Function, not {type(u).__name__}.")
        t = checked_time(self.comm, t)
        self._check_writable()
        self._authors.check(u, t)
        whole, place = self._written(u.function_space.mesh)
        for part in unmixed([u]):
            if part.space.families[0].is_continuous:
                center = "Node"
                values = whole.on_points(on_entities(part, 0))
            else:
                center = "Cell"
                values = whole.in_cells(in_cells(part))
            with named(self._name), collective(self.comm):
                if self.comm.rank == 0:
                    self._writer.add_step(place, str(part.name), t, center, values)
        self._authors.add(u, t)

    def write_information(self, name: str, value: str, xpath: str = "") -> None:
        """Write a string under a name."""
        self._check_writable()
        self._on_root(lambda: self._writer.add_information(str(name), str(value)))

    def read_information(self, name: str, xpath: str = "") -> str:
        """The string that `write_information` has written under a name."""

        def read() -> str:
            with self._reading() as file:
                found = _named(file.root.findall(".//Information"), name, "information")
                return found.get("Value", "")

        return self._on_root(read)

    def read_mesh(
        self,
        ghost_mode: Any = None,
        name: str = "mesh",
        xpath: str = "",
        max_facet_to_cell_links: Any = None,
        *,
        keep_slits: bool | None = None,
        tolerance: float | None = None,
    ) -> Mesh:
        """The mesh of a name, repaired as by `io.read_mesh`. Points in space give a surface.

        As in DOLFINx, separate points at the same place stay separate, so a crack stays open.
        `keep_slits=False` joins them, and a `tolerance` joins all boundaries within that distance.
        """

        def read() -> int:
            with self._reading() as file:
                grid = _named(file.root.findall(".//Geometry/.."), name, "mesh")
                found.append(dataclasses.replace(file.elements(grid), point_data={}, cell_data={}))
            return found[0].points.shape[1]

        found: list[RawMesh] = []
        gdim = self._on_root(read)
        if keep_slits is None:
            keep_slits = tolerance is None
        options = {"gdim": gdim, "keep_slits": keep_slits, "tolerance": tolerance}
        data, given = load_with_input(self.comm, 0, self._name, found.pop, **options)
        # DOLFINx lists the corners of its cells in either direction.
        warn_of_repairs(self.comm, self._name, [r for r in data.repairs if "clockwise" not in r])
        data.mesh.name = name
        data.mesh.geometry.kept(Input, lambda: [given])
        return data.mesh

    def read_meshtags(
        self, mesh: Mesh, name: str, attribute_name: str | None = None, xpath: str = ""
    ) -> MeshTags:
        """The tags of a name, for a mesh from `read_mesh` of this file or of another.

        They are the grid's first array on cells, or that of `attribute_name`.
        """
        if not (kept := mesh.geometry.kept(Input, list[Input])):
            raise ValueError(
                f"{self._name}: read_meshtags needs a mesh from XDMFFile.read_mesh; io.read_mesh "
                "gives a file's tags along with its mesh."
            )
        rows = np.zeros(0, np.int64)

        def read() -> tuple[int, list[str]]:
            nonlocal rows
            elements, outline, faces = kept[0]
            with self._reading() as file:
                grid = _named(file.root.findall(".//Topology/.."), name, "grid")
                arrays = grid.findall("Attribute[@Center='Cell']")
                label = _named(arrays, attribute_name, "array on cells").get("Name")
                marked = file.elements(grid, elements.points, label)
                dims = np.unique(marked.shapes[:, 0]).tolist() or [file.dimension(grid)]
                if len(dims) > 1:
                    raise MeshError(f"{name!r} mixes dimensions; io.read_mesh takes those apart.")
                elements = with_tags(elements.untagged(), marked)
                keys, losses = tagged_keys(elements, outline, faces)
            rows = keys[dims[0]]
            return dims[0], [*elements.notes, *losses]

        dim, losses = self._on_root(read)
        if losses:
            warn(self.comm, f"{self._name}: {'; '.join(losses)}.")
        nothing = np.zeros(0, np.int32)
        tags = distribute_tags(mesh, dim, rows) or MeshTags(mesh.topology, dim, nothing, nothing)
        tags.name = name
        return tags

    def _written(self, msh: Mesh) -> tuple[WholeMesh, StoredMesh]:
        """Write a mesh unless the file has it. Return it on rank 0, and its place in the file."""

        def add() -> StoredMesh:
            return self._writer.add_mesh(whole.grid, msh.geometry.dim, str(msh.name))

        self._check_writable()
        check_comm(self._name, self.comm, msh.comm)
        if self._last is None or self._last[0] is not msh:
            self._last = msh, WholeMesh(msh)
        whole = self._last[1]
        return whole, msh.geometry.kept(self._key, lambda: self._on_root(add))

    def _check_writable(self) -> None:
        if self._is_closed or self._mode == "r":
            state = "closed" if self._is_closed else "open for reading"
            raise ValueError(f'{self._name} is {state}; open it with the mode "a" to write.')

    def _on_root(self, call: Callable[[], T]) -> T:
        """Give all ranks the result of rank 0, or its error with the file's name."""
        with named(self._name), collective(self.comm):
            result = call() if self.comm.rank == 0 else None
        return self.comm.bcast(result)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Document]:
        with locks.reading(self._path), as_mesh_errors(self._path, ".xdmf"):
            yield Document.read(self._path, self._path.parent)


def _named(candidates: list[Element], name: str | None, what: str) -> Element:
    """The first candidate with the given name; or the first of all, if `name` is None."""
    for each in candidates:
        if name in (None, each.get("Name")):
            return each
    known = ", ".join(repr(each.get("Name", "")) for each in candidates) or "none"
    raise MeshError(f"there is no {what}{f' named {name!r}' * bool(name)}; the file has {known}.")
