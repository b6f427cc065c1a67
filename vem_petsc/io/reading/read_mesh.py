"""Read a mesh, with its tags and its arrays, from a file of any format."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import ufl

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.io.file_mesh import FileMesh, PhysicalGroup
from vem_petsc.io.formats import cad, read_raw_mesh, suffix_of
from vem_petsc.io.reading.fields import ArrayDistributor, usable_arrays
from vem_petsc.io.reading.periodic import periodic_advice
from vem_petsc.io.reading.series import FunctionsByName, Series, distribute_series
from vem_petsc.io.reading.tagging import distribute_tags, repaired_tags
from vem_petsc.mesh.arguments import check_same, checked_tolerance
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.meshing.faces.smoothing.smooth import CREASE_ANGLE, Smoothing
from vem_petsc.meshing.from_raw import LevelSetFunction, MeshOptions, mesh_from_raw
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.parallel.collective import collective, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart


class _DolfinxMeshData(NamedTuple):
    """The six values of DOLFINx's `MeshData`."""

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: None
    physical_groups: dict[str, PhysicalGroup]


class MeshData(_DolfinxMeshData):
    """A mesh and its tags. It unpacks into six values, as DOLFINx's does.

    Attributes:
        mesh: The mesh. `mesh.topology.original_cell_index` gives each cell's place in the file.
        cell_tags: The groups of the cells, or None if there are none.
        facet_tags: The groups of the edges, or None.
        ridge_tags: The groups of the vertices, or None.
        peak_tags: None.
        physical_groups: The `dim` and the `tag` of each group that has a name.
        repairs: A phrase for each thing that was changed, as in the warning.
        point_data: The file's arrays on points by name, as functions of ("VEM", 1).
        cell_data: The file's arrays on cells by name, as functions of ("DG", 0).
        series: The file's arrays that have time steps, each as a `Series`.
        tags: All the tags.
    """

    repairs: tuple[str, ...] = ()

    # The tuple's `__new__` has already taken the arguments.
    def __init__(self, *values: object, **named_values: object) -> None:
        self.point_data: dict[str, Function] = {}
        self.cell_data: dict[str, Function] = {}
        self.series: dict[str, Series] = {}
        candidates = self.cell_tags, self.facet_tags, self.ridge_tags
        self.tags = tuple(tags for tags in candidates if isinstance(tags, MeshTags))


class MeshInput(NamedTuple):
    """The data that a mesh was made from. It is kept so that tags can be read later.

    Attributes:
        contents: The contents of the file. They are empty except on the rank that read the file.
        faces: The faces of `contents` after repair.
    """

    contents: FileMesh
    faces: Faces


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    *,
    chart: Chart | None = None,
    level_set: LevelSetFunction | None = None,
    keep_slits: bool = False,
    tolerance: float | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
    size: float | None = None,
    units: str | None = None,
) -> MeshData:
    """Read a plane or surface mesh on rank 0, repair it as `create_mesh` does, and distribute it.

    Args:
        path: A file of Gmsh (.msh), VTK (.vtu, .pvtu, .vtp, .vtk), XDMF (.xdmf), STL, OBJ, OFF,
            PLY, FVCA (.typ2), MATLAB (.mat), UGRID, MPAS, ESMF or SCRIP (.nc), Abaqus, Nastran,
            Exodus, MED, Medit, or of most formats that meshio reads; or a CAD model in STEP, IGES
            or BREP, which is meshed with curved triangles. It may be gzipped.
        comm: The communicator.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined.
        smooth: Whether to take the smooth surface through the vertices, and smooth rims.
        crease_angle: With `smooth`, an edge or a corner that bends by more degrees stays sharp.
        noise: With `smooth`, the distance by which the vertices may be wrong, and so may move.
        size: For a CAD model, the width of the cells. They are smaller where the faces need it.
        units: For a CAD model, the unit of the coordinates and of `size`: "mm" by default, or "um",
            "cm", "m", "km", "in" or "ft".
    """
    if isinstance(path, MPI.Comm):
        raise TypeError("read_mesh takes the path first, and then the communicator.")
    name = os.fspath(path)
    smoothing = Smoothing(smooth, crease_angle, noise)
    options = MeshOptions(chart, level_set, keep_slits, tolerance, smoothing=smoothing)
    with named(name):
        check_same(comm, size=size, units=units)

    def read() -> FileMesh:
        path = Path(name)
        if suffix_of(path) not in cad.FORMATS and (size is not None or units is not None):
            raise MeshError("size and units apply only to STEP, IGES and BREP files.")
        sewing = checked_tolerance(tolerance, keep_slits)
        return read_raw_mesh(path, None, cad.CadOptions(size, units, not keep_slits, sewing))

    return load(comm, 0, name, read, options)


def load(
    comm: MPI.Comm, root: int, name: str, read: Callable[[], FileMesh], options: MeshOptions
) -> MeshData:
    """Call `read` on the rank `root`, and make a mesh of the result. Messages start with `name`."""
    data, _ = load_with_input(comm, root, name, read, options)
    warn_of_repairs(comm, name, data.repairs)
    return data


def load_with_input(
    comm: MPI.Comm, root: int, name: str, read: Callable[[], FileMesh], options: MeshOptions
) -> tuple[MeshData, MeshInput]:
    """Like `load`, but return the input as well, and leave the warning of repairs to the caller."""
    with named(name):
        with collective(comm):
            contents = FileMesh.empty()
            if comm.rank == root:
                contents = read()
                contents.check()
            arrays = usable_arrays(contents)

        radius, is_joined = comm.bcast((contents.radius, contents.is_joined), root)
        if is_joined:
            options = dataclasses.replace(options, keep_slits=True, tolerance=None)
        if radius and options.chart is None and options.level_set is None:
            # The sphere that the file names is the smooth surface through its vertices.
            options = dataclasses.replace(options, level_set=_sphere(radius), smoothing=Smoothing())
        msh, faces, repairs = mesh_from_raw(comm, contents, options)

        with collective(comm):
            tags = repaired_tags(contents, faces)
            advice = periodic_advice(contents, faces)

    notes = [*contents.notes, *arrays.notes, *tags.notes]
    groups, notes, advice = comm.bcast((contents.groups, notes, advice), root)

    ridge_tags = distribute_tags(msh, 0, tags.rows[0])
    facet_tags = distribute_tags(msh, 1, tags.rows[1])
    cell_tags = distribute_tags(msh, 2, tags.rows[2])
    data = MeshData(msh, cell_tags, facet_tags, ridge_tags, None, groups)
    data.repairs = (*repairs, *notes)

    distributor = ArrayDistributor(msh, root)
    data.series = distribute_series(distributor, name, contents)
    data.point_data = FunctionsByName(distributor.functions(0, arrays.on_points), data.series)
    data.cell_data = FunctionsByName(distributor.functions(2, arrays.on_faces), data.series)

    if advice:
        warn(comm, f"{name}: {advice}")
    return data, MeshInput(contents, faces)


def warn_of_repairs(comm: MPI.Comm, name: str, repairs: Sequence[str]) -> None:
    """Issue one warning for all of a file's repairs, if there were any."""
    if repairs:
        warn(comm, f"{name}: repaired the mesh: {'; '.join(repairs)}.")


@contextlib.contextmanager
def named(name: str) -> Iterator[None]:
    """Put a file's name before the message of any `MeshError` that the block raises."""
    try:
        yield
    except MeshError as error:
        error.args = (f"{name}: {error}",)
        raise


def _sphere(radius: float) -> LevelSetFunction:
    """A level set of a sphere about the origin, whose gradient has length 1 on the sphere."""
    return lambda x: (ufl.dot(x, x) / radius - radius) / 2
