"""ParaView's files: a PVD series of PVTU steps, with one VTU piece for each rank."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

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
from vem_petsc.io.writing.results import in_cells, on_entities, padded, unmixed
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of


class VTKFile:
    """A time series for ParaView, on the real surface. It is complete after every step.

    Args:
        comm: The mesh's communicator.
        filename: The `.pvd` file. The steps and their pieces go beside it.
        mode: "w" replaces an existing series once the first new step is written. "a" extends it,
            and a step then replaces an earlier writer's with the same time and arrays.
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
        self._claim = locks.Claim(self._path, mode == "w")
        self._series = PVDSeries(self._path)
        self._authors = Authors(self._path, mode == "w", has_parts=True)
        if mode == "a":
            on_root(comm, self._series.check, None)
        self._last: tuple[tuple[Mesh, int], Grid, LocatedPoints, Array] | None = None

    def __enter__(self) -> "VTKFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the series, and let other jobs replace it."""
        self._is_closed = True
        self._last = None
        self._claim.release()

    def write_function(self, u: Function | Sequence[Function], t: float = 0.0) -> None:
        """Add a step with one function or several, on cells that are subdivided to show them.

        Functions of ("DG", 0) become cell data, and all others point data. Each part of a mixed
        function is written by itself.
        """
        given = _listed(u)
        if not given or not all(isinstance(each, Function) for each in given):
            raise TypeError("write_function takes a fem.Function, or a list of them.")
        msh = given[0].function_space.mesh
        self._check(msh, given)
        t = checked_time(self._comm, t)
        for each in given:
            self._authors.check(each, t)
        functions = unmixed(given)
        grid, places, cells = self._facets(msh, max(map(_degree, functions)))
        with collective(self._comm):
            grid = dataclasses.replace(
                grid,
                point_data=[
                    (f.name, padded(values_at(f.function_space, f.dofs, places)))
                    for f in functions
                    if _degree(f)
                ],
                cell_data=[(f.name, in_cells(f)[cells]) for f in functions if not _degree(f)],
            )
        self._add_step(grid, t)
        for each in given:
            self._authors.add(each, t)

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
        fields = _listed(data)
        if not isinstance(mesh, Mesh) or not all(
            isinstance(f, Function | MeshTags) for f in fields
        ):
            raise TypeError("write_mesh takes a Mesh, and as its data Functions or cell tags.")
        self._check(mesh, fields)
        t = checked_time(self._comm, t)
        grid, vertices = grids.mesh_grid(mesh)
        for each in unmixed(fields):
            if isinstance(each, Function) and each.space.families[0].is_continuous:
                grid.point_data.append((each.name, on_entities(each, 0)[vertices]))
            else:
                grid.cell_data.append((each.name, in_cells(each)))
        grid.cell_data.append(("rank", np.full(len(grid.types), self._comm.rank, np.int32)))
        grid.cell_data.append(("cell", mesh.topology.original_cell_index.astype(np.int64)))
        self._add_step(grid, t)

    def _check(self, msh: Mesh, fields: list[Any]) -> None:
        if self._is_closed:
            raise ValueError(f'{self._path} is closed; open it with the mode "a" to add steps.')
        check_comm(self._path, self._comm, msh.comm)
        for each in fields:
            is_tags = isinstance(each, MeshTags)
            if (each if is_tags else each.function_space.mesh).topology is not msh.topology:
                raise ValueError(
                    f"{each.name!r} belongs to another mesh than the rest of the step."
                )
            if is_tags and each.dim != 2:
                raise ValueError(f"only tags of cells can be written, not of dimension {each.dim}.")

    def _facets(self, msh: Mesh, degree: int) -> tuple[Grid, LocatedPoints, Array]:
        """The subdivided cells, their points and each facet's cell, kept for the next step."""
        if self._last is None or self._last[0] != (msh, degree):
            counts = self._subdivisions or np.maximum(smooth_subdivisions(msh), degree)
            with collective(self._comm):
                shown = tessellate(msh.geometry, counts)
                is_corner = shown.facets != np.roll(shown.facets, 1, axis=1)
                types = np.where(is_corner[:, 3], grids.QUADRILATERAL, grids.TRIANGLE)
                offsets = offsets_of(3 + is_corner[:, 3])
                grid = Grid(shown.points, offsets, shown.facets[is_corner], types)
                cells = shown.cells[shown.facets[:, 0]]
                self._last = (msh, degree), grid, shown.located(msh.geometry), cells
        return self._last[1:]

    def _add_step(self, grid: Grid, t: float) -> None:
        """Write a step. No existing file changes until every rank has written all its drafts."""
        comm = self._comm
        series = self._series
        with locks.held_by_root(comm, self._claim.turn()), contextlib.ExitStack() as stack:
            stem = ""
            with collective(comm):
                if comm.rank == 0:
                    listing = stack.enter_context(series.opened(self._claim.replaces))
                    obsolete = series.own_files() if self._claim.replaces else set()
                    stem = series.next_stem(listing, obsolete)
            stem = comm.bcast(stem)
            name = f"{stem}.pvtu"
            pieces = [f"{stem}_p{rank}.vtu" for rank in range(comm.size)]

            own = stack.enter_context(self._claim.drafts())
            lists = stack.enter_context(self._claim.drafts())
            with collective(comm):
                with own.draft(self._path.with_name(pieces[comm.rank])) as draft:
                    grids.save_vtu(grid, draft)
                if comm.rank == 0:
                    with lists.draft(self._path.with_name(name)) as draft:
                        grids.save_pvtu(grid, pieces, draft)
            with collective(comm):
                own.publish()
            with collective(comm):
                if comm.rank == 0:
                    lists.publish()
                    obsolete |= series.add(listing, name, grid, t, lists)
                    lists.publish()
                    series.remove(obsolete - {name, *pieces})


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Sequence) else [given]


def _degree(u: Function) -> int:
    return u.space.families[0].degree
