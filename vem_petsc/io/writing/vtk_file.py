"""`VTKFile`, which writes a time series for ParaView.

The `.pvd` file lists the steps. Each step is a `.pvtu` file, which lists one `.vtu` piece for each
rank.
"""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.points.tessellation import MAX_SUBDIVISIONS, smooth_subdivisions, tessellate
from vem_petsc.fem.points.values import LocatedPoints, values_at
from vem_petsc.io.formats.vtk import grids
from vem_petsc.io.formats.vtk.grids import Grid
from vem_petsc.io.formats.vtk.pvd import PVDSeries
from vem_petsc.io.storage import locks
from vem_petsc.io.storage.authors import Authors
from vem_petsc.io.storage.files import check_comm, checked_time
from vem_petsc.io.writing.curves import owned_edges_grid, polyline_grid
from vem_petsc.io.writing.results import (
    as_paraview_rows,
    cell_values,
    entity_values,
    is_continuous,
    split_mixed,
)
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of

T = TypeVar("T")


class _Subdivision(NamedTuple):
    """This rank's cells, cut into the flat facets that ParaView draws.

    Attributes:
        mesh: The mesh.
        moves: How often the mesh had moved.
        degree: The facets are fine enough to show functions up to this order.
        grid: The facets.
        points: The points of the grid, located in their cells.
        cells: The cell of each facet.
    """

    mesh: Mesh
    moves: int
    degree: int
    grid: Grid
    points: LocatedPoints
    cells: Array


class VTKFile:
    """A time series for ParaView, on the real surface. The series is complete after every step.

    Args:
        comm: The mesh's communicator.
        filename: The `.pvd` file. The steps and their pieces go beside it.
        mode: "w" replaces an existing series once the first new step is written. "a" extends it,
            and a new step then replaces an earlier writer's step with the same time and arrays.
        subdivisions: Into how many parts `write_function` cuts each edge. By default, as many
            as the order and the curvature need.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        filename: str | os.PathLike[str],
        mode: str = "w",
        *,
        subdivisions: int | None = None,
    ) -> None:
        self._comm = comm
        self._path = comm.bcast(Path(filename).absolute())
        if mode not in ("w", "a"):
            raise ValueError(f'the mode must be "w" or "a", not {mode!r}.')
        if self._path.suffix.lower() != ".pvd":
            raise ValueError(f"{filename}: the name of a series must end in .pvd.")
        if subdivisions is not None and subdivisions not in range(1, MAX_SUBDIVISIONS + 1):
            raise ValueError(f"subdivisions must be 1 to {MAX_SUBDIVISIONS}, not {subdivisions!r}.")
        self._subdivisions = subdivisions
        self._is_closed = False
        self._last_subdivision: _Subdivision | None = None

        replaces = mode == "w"
        self._claim = locks.Claim(self._path, replaces)
        self._series = PVDSeries(self._path)
        self._authors = Authors(self._path, replaces, keeps_all=True)
        if mode == "a":
            on_root(comm, self._series.check, None)

    def __enter__(self) -> "VTKFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the series, and let other jobs replace it."""
        self._is_closed = True
        self._last_subdivision = None
        self._claim.release()

    def write_function(self, u: Function | Sequence[Function], t: float = 0.0) -> None:
        """Add a step with one function or several, on cells that are subdivided to show them.

        Functions of ("DG", 0) become cell data, and all others point data. Each part of a mixed
        function is written by itself. Each submesh is a separate part of the step.
        """
        functions: list[Function] = _as_list(u)
        if not functions or not all(isinstance(function, Function) for function in functions):
            raise TypeError("write_function takes a fem.Function, or a list of them.")
        by_mesh: dict[Mesh, list[Function]] = {}
        first_mesh = functions[0].function_space.mesh
        for function in functions:
            msh = function.function_space.mesh
            if msh.root is not first_mesh.root:
                msh = first_mesh  # `_check` will refuse the function of this unrelated mesh.
            by_mesh.setdefault(msh, []).append(function)
        for msh, group in by_mesh.items():
            self._check(msh, group)
        t = checked_time(self._comm, t)
        for function in functions:
            self._authors.check(function, t)

        for msh, group in by_mesh.items():
            fields = [field for function in group for field in split_mixed(function)]
            self._add_step(self._grid_of(msh, fields), t)
        for function in functions:
            self._authors.add(function, t)

    def write_mesh(
        self, mesh: Mesh, t: float = 0.0, *, data: Sequence[Function | MeshTags] = ()
    ) -> None:
        """Add a step with the polygons themselves, each with its "rank" and its "cell" index.

        Args:
            mesh: The mesh.
            t: The time.
            data: Cell tags and discontinuous functions, whose means become cell data, and
                other functions, whose values at the vertices become point data.
        """
        fields: list[Function | MeshTags] = _as_list(data)
        has_valid_data = all(isinstance(field, Function | MeshTags) for field in fields)
        if not isinstance(mesh, Mesh) or not has_valid_data:
            raise TypeError("write_mesh takes a Mesh, and as its data Functions or cell tags.")
        self._check(mesh, fields)
        t = checked_time(self._comm, t)

        if mesh.topology.dim == 1:
            self._add_step(owned_edges_grid(mesh, fields), t)
            return

        grid, vertices = grids.mesh_grid(mesh)
        for field in fields:
            if isinstance(field, MeshTags):
                grid.cell_data.append((field.name, cell_values(field)))
                continue
            for part in split_mixed(field):
                if is_continuous(part):
                    grid.point_data.append((part.name, entity_values(part, 0)[vertices]))
                else:
                    grid.cell_data.append((part.name, cell_values(part)))

        grid.cell_data.append(("rank", np.full(len(grid.types), self._comm.rank, np.int32)))
        grid.cell_data.append(("cell", mesh.topology.original_cell_index.astype(np.int64)))
        self._add_step(grid, t)

    def _check(self, msh: Mesh, fields: Sequence[Function | MeshTags]) -> None:
        """Refuse a step if the file is closed, or if its fields cannot be shown on its mesh."""
        if self._is_closed:
            raise ValueError(f'{self._path} is closed; open it with the mode "a" to add steps.')
        check_comm(self._path, self._comm, msh.comm)

        for field in fields:
            if isinstance(field, MeshTags):
                topology = field.topology
            else:
                topology = field.function_space.mesh.topology
            if topology is not msh.topology:
                raise ValueError(
                    f"{field.name!r} belongs to another mesh than the rest of the step."
                )
            if isinstance(field, MeshTags) and field.dim != msh.topology.dim:
                raise ValueError(
                    f"only tags of cells can be written, not of dimension {field.dim}."
                )

    def _grid_of(self, msh: Mesh, fields: list[Function]) -> Grid:
        """A mesh's cells, subdivided, with the values of some functions that are not mixed."""
        degree = max(map(_degree, fields))
        if msh.topology.dim == 1:
            return polyline_grid(msh, fields, self._subdivisions, degree)
        subdivision = self._subdivision(msh, degree)
        with collective(self._comm):
            grid = _with_functions(subdivision, fields)
        return grid

    def _subdivision(self, msh: Mesh, degree: int) -> _Subdivision:
        """Subdivide a mesh for functions of order `degree`. The result is kept for later steps."""
        last = self._last_subdivision
        moves = msh.geometry.follow_motion()
        if last is not None and last.mesh is msh and (last.moves, last.degree) == (moves, degree):
            return last

        counts = self._subdivisions or np.maximum(smooth_subdivisions(msh), degree)
        with collective(self._comm):
            subdivision = _subdivide(msh, moves, degree, counts)
        self._last_subdivision = subdivision
        return subdivision

    def _add_step(self, grid: Grid, t: float) -> None:
        """Write a step. No existing file changes until every rank has written all its drafts."""
        comm = self._comm
        series = self._series
        claim = self._claim
        with locks.held_by_root(comm, claim.turn()), contextlib.ExitStack() as stack:
            # Rank 0 chooses the names of the step's files.
            stem = ""
            with collective(comm):
                if comm.rank == 0:
                    listing = stack.enter_context(series.opened(claim.replaces))
                    obsolete = series.generated_files() if claim.replaces else set()
                    stem = series.next_stem(listing, obsolete)
            stem = comm.bcast(stem)
            step_name = f"{stem}.pvtu"
            piece_names = [f"{stem}_p{rank}.vtu" for rank in range(comm.size)]

            piece_drafts = stack.enter_context(claim.drafts())
            root_drafts = stack.enter_context(claim.drafts())
            with collective(comm):
                with piece_drafts.draft(self._path.with_name(piece_names[comm.rank])) as draft:
                    grids.save_vtu(grid, draft)
                if comm.rank == 0:
                    with root_drafts.draft(self._path.with_name(step_name)) as draft:
                        grids.save_pvtu(grid, piece_names, draft)

            # Each file appears before the file that lists it: pieces, step, and then series.
            with collective(comm):
                piece_drafts.publish()
            with collective(comm):
                if comm.rank == 0:
                    root_drafts.publish()
                    obsolete |= series.add(listing, step_name, grid, t, root_drafts)
                    root_drafts.publish()
                    series.remove(obsolete - {step_name, *piece_names})


def _subdivide(msh: Mesh, moves: int, degree: int, counts: Array | int) -> _Subdivision:
    """Cut each edge into `counts` parts, and the cells into triangles and quadrilaterals."""
    tessellation = tessellate(msh.geometry, counts)
    facets = tessellation.facets

    # Every facet lists four points, and a triangle repeats its last.
    is_corner = facets != np.roll(facets, 1, axis=1)
    is_quadrilateral = is_corner[:, 3]
    types = np.where(is_quadrilateral, grids.QUADRILATERAL, grids.TRIANGLE)
    offsets = offsets_of(np.where(is_quadrilateral, 4, 3))
    grid = Grid(tessellation.points, offsets, facets[is_corner], types)

    cells = tessellation.cells[facets[:, 0]]
    return _Subdivision(msh, moves, degree, grid, tessellation.located(msh.geometry), cells)


def _with_functions(subdivision: _Subdivision, functions: list[Function]) -> Grid:
    """The grid of the facets, with the values of some functions that are not mixed."""
    point_data = []
    cell_data = []
    for u in functions:
        if _degree(u) == 0:
            cell_data.append((u.name, cell_values(u)[subdivision.cells]))
        else:
            values = values_at(u.function_space, u.dofs, subdivision.points)
            point_data.append((u.name, as_paraview_rows(values)))
    return dataclasses.replace(subdivision.grid, point_data=point_data, cell_data=cell_data)


def _as_list(one_or_several: T | Sequence[T]) -> list[T]:
    if isinstance(one_or_several, Sequence):
        return list(one_or_several)
    return [one_or_several]


def _degree(u: Function) -> int:
    return u.space.families[0].degree
