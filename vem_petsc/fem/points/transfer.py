"""The values of a function at points of another mesh of the same surface.

A refined mesh knows the coarse cell of each of its own, and shares its charts. So it needs no
search, which could not tell apart the lips of a slit or the sheets of a crossing.
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import FormError, format_point
from vem_petsc.fem.points.queries import Query
from vem_petsc.fem.points.search import TOLERANCE
from vem_petsc.fem.points.values import LocatedPoints, extrapolated, located, values_at
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange, fetch, rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Transfer:
    """A function, given by its space and its dofs, that another mesh is to sample.

    Attributes:
        tolerance: The distance from its mesh within which a point counts as on it.
        is_extended: Whether it is extrapolated within that distance, and is zero further away.
    """

    space: FunctionSpace
    dofs: Array
    tolerance: float | None
    is_extended: bool = False

    def check_ranks(self, msh: Mesh) -> None:
        """Raise `FormError` unless a mesh is on the ranks of the function's."""
        if MPI.Comm.Compare(msh.comm, self.space.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise FormError("the two meshes must be spread over the same ranks.")

    def is_coarser_than(self, msh: Mesh) -> bool:
        """Whether a mesh was refined from the function's."""
        return msh.lineage.cells_in(self.space.mesh.topology) is not None

    def in_refined(self, fine: Mesh, cells: Array, relative: Array, is_node: Array) -> Array:
        """The values (points, entries) at points (n, 2), measured from their cells' first corners.

        Only a point that `is_node` may lie on a side.
        """
        coarse = self.space.mesh
        holders = fine.lineage.cells_in(self.space.mesh.topology)
        assert holders is not None
        comm = coarse.comm
        polygons = coarse.geometry.cells.polygons
        offsets = rank_offsets(comm, len(polygons))
        ranks = np.searchsorted(offsets, holders, "right") - 1

        # The shift between the first corners keeps the digits of a tiny cell's points.
        origins = fetch(comm, polygons.origins, holders)
        relative = relative + (fine.geometry.cells.polygons.origins - origins)[cells]
        by_point = Exchange(comm, ranks[cells])
        cells = by_point.send(holders[cells]) - offsets[comm.rank]
        relative = by_point.send(relative)
        is_node = by_point.send(is_node)
        with collective(comm):
            values = self._at(located(polygons, cells, relative, is_node))
        return by_point.reply(values)

    def in_space(self, x: Array) -> Array:
        """The values (points, entries) at points (n, 3)."""
        msh = self.space.mesh
        found = Query(msh, x, self.tolerance).ask(
            lambda places: np.column_stack([places.cells, self._at(places)]),
            1 + len(self.space.entries),
        )
        if self.is_extended:
            found[np.isnan(found[:, 0])] = 0
        with collective(msh.comm):
            for point in x[np.isnan(found[:, 0])][:1]:
                raise FormError(
                    f"the point {format_point(point if point[2] else point[: msh.geometry.dim])} "
                    "is in no cell of the function's mesh. Give interpolate a tolerance, or the "
                    "cells that the two meshes have in common."
                )
        return found[:, 1:]

    def _at(self, places: LocatedPoints) -> Array:
        evaluate = extrapolated if self.is_extended else values_at
        return evaluate(self.space, self.dofs, places).reshape(-1, len(self.space.entries))


def create_interpolation_data(
    V_to: FunctionSpace, V_from: FunctionSpace, cells: npt.ArrayLike, padding: float = 0.0
) -> float | None:
    """The `tolerance` for `Function.interpolate`, which needs no other data."""
    return padding if padding > TOLERANCE * V_from.mesh.geometry.summary.size else None
