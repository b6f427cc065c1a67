"""`UGRIDFile`, which writes a time series for GIS programs and xarray."""

import datetime
import os
from collections.abc import Sequence
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.fem.points.plan import has_plan
from vem_petsc.io.gis.maps import CRSLike, map_of
from vem_petsc.io.gis.rain.records import as_date
from vem_petsc.io.gis.ugrid.layout import Field, Layout
from vem_petsc.io.gis.ugrid.store import Store
from vem_petsc.io.storage import locks
from vem_petsc.io.storage.files import check_comm, checked_time
from vem_petsc.io.writing.results import cell_values, entity_values, is_continuous, split_mixed
from vem_petsc.io.writing.whole_mesh import WholeMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class UGRIDFile:
    """A time series on one mesh, as netCDF in the UGRID convention, for QGIS and xugrid.

    The file is complete after every step. A mesh on a map gets the map's coordinates, and one on a
    sphere about the origin gets longitude and latitude.

    Args:
        comm: The mesh's communicator.
        filename: The `.nc` file.
        mode: "w" replaces an existing file once the first new step is written. "a" goes on with an
            existing series from the time of the first new step, and drops any later steps.
        crs: The map of a plane mesh: a `Terrain`, or a coordinate system such as "EPSG:32632".
        start: The date of the time 0, such as "2024-06-01 12:00". Readers then show dates.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        filename: str | os.PathLike[str],
        mode: str = "w",
        *,
        crs: "CRSLike | None" = None,
        start: datetime.datetime | str | None = None,
    ) -> None:
        self._comm = comm
        self._path = comm.bcast(Path(filename).absolute())
        if mode not in ("w", "a"):
            raise ValueError(f'the mode must be "w" or "a", not {mode!r}.')
        if self._path.suffix.lower() != ".nc":
            raise ValueError(f"{filename}: the name of a UGRID file must end in .nc.")
        self._crs = crs
        self._time_units = "s" if start is None else f"seconds since {as_date(start)}"
        self._claim = locks.Claim(self._path, replaces=mode == "w")
        self._is_closed = False

        # These are made at the first step. Only rank 0 has the last two.
        self._whole: WholeMesh | None = None
        self._layout: Layout | None = None
        self._store: Store | None = None

    def __enter__(self) -> "UGRIDFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the series, and let other jobs replace it."""
        self._is_closed = True
        self._whole = self._layout = self._store = None
        self._claim.release()

    def write_function(self, u: Function | Sequence[Function], t: float = 0.0) -> None:
        """Add one function or several at the time t, in seconds. Times must not fall.

        A continuous function gives its values at the vertices, and any other its means in the
        cells. Each entry of a vector, and each part of a mixed function, is a variable of its own.
        """
        functions = list(u) if isinstance(u, Sequence) else [u]
        if not functions or not all(isinstance(function, Function) for function in functions):
            raise TypeError("write_function takes a fem.Function, or a list of them.")
        if self._is_closed:
            raise ValueError(f'{self._path} is closed; open it with the mode "a" to add steps.')
        t = checked_time(self._comm, t)
        parts = [part for function in functions for part in split_mixed(function)]
        whole = self._whole or self._begin(parts[0].function_space.mesh)
        has_moved = whole.mesh.geometry.follow_motion() != whole.moves
        if has_moved or any(part.function_space.mesh is not whole.mesh for part in parts):
            raise ValueError(
                f"{self._path}: a UGRID file has one mesh, which stands still; start another "
                "file, or use a VTKFile."
            )

        gathered = [(part.name, *_gathered(whole, part)) for part in parts]
        with locks.held_by_root(self._comm, self._claim.turn()), collective(self._comm):
            if self._layout is not None and self._store is not None:
                fields: list[Field] = []
                for name, location, values in gathered:
                    fields += self._layout.fields(name, location, values)
                self._store.add(t, fields)

    def _begin(self, msh: Mesh) -> WholeMesh:
        """Gather the mesh of the series on rank 0."""
        check_comm(self._path, self._comm, msh.comm)
        if msh.topology.dim == 1:
            raise MeshError("a UGRIDFile takes a mesh of polygons; for a curve, use a VTKFile.")
        is_on_map = msh.geometry.dim == 2 or has_plan(msh.geometry)
        whole = WholeMesh(msh)
        with collective(self._comm):
            mesh_map = map_of(msh, self._crs) if is_on_map else None
            if self._comm.rank == 0:
                if is_on_map:
                    self._layout = Layout.on_map(whole.grid, mesh_map, msh.geometry.dim == 3)
                else:
                    self._layout = Layout.in_space(whole.grid, self._crs)
                self._store = Store(self._path, self._claim, self._layout, self._time_units)
        self._whole = whole
        return whole


def _gathered(whole: WholeMesh, u: Function) -> tuple[str, Array]:
    """Where a function that is not mixed has its values, and those values (entities, *shape)."""
    if is_continuous(u):
        location = "node"
        rows = whole.on_points(entity_values(u, 0))
    else:
        location = "face"
        rows = whole.in_cells(cell_values(u))

    # The rows are ParaView's, in which plane vectors and tensors are padded to three dimensions.
    shape = u.ufl_shape
    if shape in ((2,), (2, 2)):
        padded = rows.reshape(len(rows), *[3] * len(shape))
        return location, padded[:, *[slice(2)] * len(shape)]
    return location, rows.reshape(len(rows), *shape)
