"""The values of a function at points of another mesh of the same surface.

In general the points are searched for in space. A refined mesh needs no search, because it knows
the coarse cell of each of its cells and has the same charts. Unlike a search, this method also
tells apart the two sides of a slit, or two sheets that cross. A deformed mesh takes its values in
the same way, so they move with the cells.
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
    """A function that is to be sampled at the points of another mesh.

    Attributes:
        space: The function's space.
        dofs: The function's local dofs.
        tolerance: The distance within which a point counts as on the function's mesh.
        is_extended: Whether the function is extrapolated within that distance, and is zero further
            away. Otherwise a point that is further away raises an error.
    """

    space: FunctionSpace
    dofs: Array
    tolerance: float | None
    is_extended: bool = False

    def check_ranks(self, msh: Mesh) -> None:
        """Raise `FormError` unless a mesh is spread over the same ranks as the function's mesh."""
        if MPI.Comm.Compare(msh.comm, self.space.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise FormError("the two meshes must be spread over the same ranks.")

    def has_cells_of(self, msh: Mesh) -> bool:
        """Whether a mesh was made from the function's mesh by refinement and deformation alone."""
        return self._parents(msh) is not None

    def _parents(self, msh: Mesh) -> Array | None:
        """For each cell of a mesh, the global index of the function's cell that contains it."""
        topology = self.space.mesh.topology
        if msh.topology is topology:
            return np.arange(*topology.index_map(2).local_range)
        return msh.lineage.cells_in(topology)

    def in_refined(self, fine: Mesh, cells: Array, relative: Array, is_node: Array) -> Array:
        """The values (points, entries) at points of a refined mesh. Collective.

        Args:
            fine: The refined mesh.
            cells: The fine cell of each point.
            relative: (points, 2), in the chart, measured from that cell's first corner.
            is_node: Whether each point is on a side of its fine cell. Only such a point can be on a
                side of the coarse cell.
        """
        coarse = self.space.mesh
        comm = coarse.comm
        polygons = coarse.geometry.cells.polygons

        # For each fine cell, the global index of its coarse cell, and the rank of that coarse cell.
        parents = self._parents(fine)
        assert parents is not None
        offsets = rank_offsets(comm, len(polygons))
        parent_ranks = np.searchsorted(offsets, parents, "right") - 1

        # Shift by the difference between the first corners of the fine and the coarse cell. Going
        # through absolute coordinates would lose the digits of a tiny cell's points.
        shifts = fine.geometry.cells.polygons.origins - fetch(comm, polygons.origins, parents)
        relative = relative + shifts[cells]

        exchange = Exchange(comm, parent_ranks[cells])
        coarse_cells = exchange.send(parents[cells]) - offsets[comm.rank]
        relative = exchange.send(relative)
        is_node = exchange.send(is_node)
        with collective(comm):
            values = self._values_at(located(polygons, coarse_cells, relative, is_node))
        return exchange.reply(values)

    def in_space(self, x: Array) -> Array:
        """The values (points, entries) at points (n, 3). Collective."""
        msh = self.space.mesh

        # The function itself may be NaN, so a first column tells whether the point was found.
        def cell_and_values(places: LocatedPoints) -> Array:
            return np.column_stack([places.cells, self._values_at(places)])

        table = Query(msh, x, self.tolerance).ask(cell_and_values, 1 + len(self.space.entries))
        is_missing = np.isnan(table[:, 0])
        with collective(msh.comm):
            if is_missing.any() and not self.is_extended:
                point = x[is_missing.argmax()]
                if point[2] == 0:
                    point = point[: msh.geometry.dim]
                raise FormError(
                    f"the point {format_point(point)} is in no cell of the function's mesh. Give "
                    "interpolate a tolerance, or the cells that the two meshes have in common."
                )
        table[is_missing] = 0
        return table[:, 1:]

    def _values_at(self, places: LocatedPoints) -> Array:
        evaluate = extrapolated if self.is_extended else values_at
        return evaluate(self.space, self.dofs, places).reshape(-1, len(self.space.entries))


def create_interpolation_data(
    V_to: FunctionSpace, V_from: FunctionSpace, cells: npt.ArrayLike, padding: float = 0.0
) -> float | None:
    """The data for `Function.interpolate_nonmatching`, which is only a tolerance.

    The tolerance is `padding`, or None if the default tolerance is larger.
    """
    default = TOLERANCE * V_from.mesh.geometry.summary.size
    return padding if padding > default else None
