"""The methods and helpers that DOLFINx has for functions and their spaces."""

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import format_point
from vem_petsc.fem.function import Function
from vem_petsc.fem.points.queries import in_space
from vem_petsc.fem.points.search import TOLERANCE
from vem_petsc.fem.points.transfer import Transfer
from vem_petsc.fem.points.values import extrapolated
from vem_petsc.fem.spaces.dofmap import DofMap
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.porting.geometry import local_search
from vem_petsc.porting.meshes import sizes
from vem_petsc.utilities.arrays import Array

__all__ = ["create_interpolation_data"]

# How far a point may be from its cell, relative to the cell's size. A point on the smooth surface
# that a flat cell approximates lies off that cell.
_NEAR = 0.25


def evaluate_in_cells(
    self: Function,
    x: npt.ArrayLike,
    cells: npt.ArrayLike,
    u: Array | None = None,
    tol: float = 1e-6,
    maxit: int = 15,
) -> Array:
    """The values (n, size), or (size,) for one point, in given cells of this rank.

    A negative cell is skipped. Just outside its cell, a point gets the extrapolated value. This
    does not communicate. `tol` and `maxit` have no effect: a chart is inverted to full precision.
    """
    V = self.function_space
    points, given = in_space(np.asarray(x), V.mesh.geometry.dim), np.ravel(cells)
    if len(points) != len(given):
        raise ValueError(
            f"eval needs a cell for each of its {len(points)} points, not {len(given)}."
        )
    rows = np.flatnonzero(given >= 0)
    chosen = checked_entities(V.mesh.topology, 2, given[rows])
    search, rounding, _ = local_search(V.mesh)

    def require(is_inside: Array) -> None:
        for row in rows[~is_inside][:1]:
            raise ValueError(
                f"the point {format_point(points[row])} is not in cell {given[row]}; "
                "fem.evaluate(u, points) finds the cells itself."
            )

    require(np.isfinite(points[rows]).all(axis=1))  # `project` would leave such a point out.
    gaps, places = search.project(points[rows], chosen, rounding)
    require(gaps <= _NEAR * sizes(V.mesh, 2, chosen))
    shape = len(points), len(V.entries)
    values = np.zeros(shape) if u is None else u.reshape(shape)
    values[rows] = extrapolated(V, self.dofs, places).reshape(len(rows), shape[1])
    return values[0] if len(values) == 1 else values


def create_interpolation_data(
    V_to: FunctionSpace, V_from: FunctionSpace, cells: npt.ArrayLike, padding: float = 0.0
) -> float | None:
    """The `tolerance` for `Function.interpolate`, which needs no other data."""
    return padding if padding > TOLERANCE * V_from.mesh.geometry.summary.size else None


def interpolate_nonmatching(
    self: Function,
    u0: Function,
    cells: npt.ArrayLike,
    interpolation_data: float | None,
    tol: float = 1e-6,
    maxit: int = 15,
) -> None:
    """Like `interpolate`, but u0 is extrapolated within the padding, and is zero beyond it."""
    self.interpolate(Transfer(u0.function_space, u0.dofs, interpolation_data, True), cells)


def dofmap_list(dofmap: DofMap) -> Array:
    """A row of dofs for each cell, if all have equally many."""
    counts = np.unique(np.diff(dofmap.offsets))
    if len(counts) > 1:
        raise AttributeError("the cells' numbers of dofs differ; use dofmap.array and .offsets.")
    table = dofmap.array.reshape(len(dofmap.offsets) - 1, counts.max(initial=0))
    if dofmap.columns is None:
        return table
    return table[:, dofmap.columns] if len(table) else table.reshape(0, len(dofmap.columns))
