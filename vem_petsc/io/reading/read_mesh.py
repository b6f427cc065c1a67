"""A mesh, with its tags, from a file of any format."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ufl

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.formats import read_raw_mesh
from vem_petsc.io.raw_mesh import PhysicalGroup, RawMesh
from vem_petsc.io.reading.fields import Spaces, distribute_arrays, usable_arrays
from vem_petsc.io.reading.periodic import open_periodic_sides
from vem_petsc.io.reading.series import Series, WholeArrays, distribute_series
from vem_petsc.io.reading.tagging import distribute_tags, tagged_keys
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.meshing.from_arrays import LevelSet, Outline, mesh_from_outline
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.parallel.collective import collective, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array


class _Fields(NamedTuple):
    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: None
    physical_groups: dict[str, PhysicalGroup]


class MeshData(_Fields):
    """A mesh and its tags. It unpacks into six values, as DOLFINx's does.

    Attributes:
        mesh: The mesh. `mesh.topology.original_cell_index` gives each cell's place in the file.
        cell_tags: The groups of the cells, or None if there are none.
        facet_tags: The groups of the edges, likewise.
        ridge_tags: The groups of the vertices, likewise.
        peak_tags: None.
        physical_groups: The `dim` and the `tag` of each group that has a name.
        repairs: A phrase for each thing that was changed, as in the warning.
        point_data: The file's arrays on points by name, as functions of ("VEM", 1).
        cell_data: Its arrays on cells, as functions of ("DG", 0).
        series: Its arrays that have time steps, each as a `Series`.
        tags: All the tags.
    """

    repairs: tuple[str, ...] = ()

    def __init__(self, *values: Any, **named_values: Any) -> None:
        self.point_data: dict[str, Function] = {}
        self.cell_data: dict[str, Function] = {}
        self.series: dict[str, Series] = {}
        self.tags = tuple(each for each in self[1:4] if isinstance(each, MeshTags))


Input = tuple[RawMesh, Outline, Faces]
"""A file's elements, and its faces before and after repair. Tags that are read later need them."""


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    *,
    chart: Chart | None = None,
    level_set: LevelSet | None = None,
    keep_slits: bool = False,
    tolerance: float | None = None,
) -> MeshData:
    """Read a plane or surface mesh on rank 0, repair it as `create_mesh` does, and distribute it.

    Args:
        path: A file of Gmsh (.msh), VTK (.vtu, .pvtu, .vtp, .vtk), XDMF (.xdmf), STL, OBJ, OFF,
            PLY, FVCA (.typ2), MATLAB (.mat), UGRID, MPAS, ESMF or SCRIP (.nc), Abaqus, Nastran,
            Exodus, MED, Medit, or of any format that meshio reads. It may be gzipped.
        comm: The communicator.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined.
    """
    if isinstance(path, MPI.Comm):
        raise TypeError("read_mesh takes the path first, and then the communicator.")
    name = os.fspath(path)
    options = {"chart": chart, "level_set": level_set, "keep_slits": keep_slits}
    return load(comm, 0, name, lambda: read_raw_mesh(Path(name)), **options, tolerance=tolerance)


def load(
    comm: MPI.Comm, root: int, name: str, read: Callable[[], RawMesh], **options: Any
) -> MeshData:
    """Make a mesh of the elements that one rank reads, with the options of `mesh_from_outline`.

    Messages start with `name`.
    """
    data = load_with_input(comm, root, name, read, **options)[0]
    warn_of_repairs(comm, name, data.repairs)
    return data


def warn_of_repairs(comm: MPI.Comm, name: str, repairs: Sequence[str]) -> None:
    """One warning for all of a file's repairs, if it had any."""
    if repairs:
        warn(comm, f"{name}: repaired the mesh: {'; '.join(repairs)}.")


def load_with_input(
    comm: MPI.Comm, root: int, name: str, read: Callable[[], RawMesh], **options: Any
) -> tuple[MeshData, Input | None]:
    """Like `load`, without the warning of repairs. The rank that reads also gets the `Input`."""
    nothing = np.zeros(0, np.int64)
    outline = Outline(np.zeros(1, np.int64), nothing, np.zeros((0, 2)))
    keys = [nothing] * 3
    losses = list[str]()
    groups = {}
    advice = ""
    radius = None
    on_points = dict[str, Array]()
    on_cells = dict[str, Array]()
    with named(name):
        with collective(comm):
            if comm.rank == root:
                elements = read()
                outline = elements.outline()
                groups = elements.groups
                radius = elements.radius
                on_points, on_cells, left_out = usable_arrays(elements)
        has_surface = any(options.get(key) is not None for key in ("chart", "level_set"))
        if (radius := comm.bcast(radius, root)) and not has_surface:
            options["level_set"] = lambda x: (ufl.dot(x, x) / radius - radius) / 2
        msh, faces, repairs = mesh_from_outline(comm, outline, **options)
        with collective(comm):
            if comm.rank == root:
                keys, losses = tagged_keys(elements, outline, faces)
                losses = [*elements.notes, *left_out, *losses]
                advice = open_periodic_sides(elements, faces)
    groups, losses, advice = comm.bcast((groups, losses, advice), root)
    ridges, facets, cells = (distribute_tags(msh, dim, rows) for dim, rows in enumerate(keys))
    data = MeshData(msh, cells, facets, ridges, None, groups)
    data.repairs = (*repairs, *losses)
    spaces = Spaces()
    data.series = distribute_series(
        msh, root, name, elements if comm.rank == root else None, spaces
    )
    data.point_data = WholeArrays(distribute_arrays(msh, root, 0, on_points, spaces), data.series)
    data.cell_data = WholeArrays(distribute_arrays(msh, root, 2, on_cells, spaces), data.series)
    if advice:
        warn(comm, f"{name}: {advice}")
    return data, (elements, outline, faces) if comm.rank == root else None


@contextlib.contextmanager
def named(name: str) -> Iterator[None]:
    """Start the message of a `MeshError` with a file's name."""
    try:
        yield
    except MeshError as error:
        error.args = (f"{name}: {error}",)
        raise
