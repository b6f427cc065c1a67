"""Find the local cells that contain given points, for `Function.eval`. Nothing here communicates.

`fem.evaluate` does the whole job in one call, on all ranks.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from vem_petsc.fem.points.in_cells import local_search
from vem_petsc.fem.points.queries import checked_points
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import AdjacencyList, checked_entities
from vem_petsc.porting.advice import advise_on_missing_names
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of

__all__ = ["BoundingBoxTree", "bb_tree", "compute_colliding_cells", "compute_collisions_points"]


@dataclass(frozen=True, eq=False)
class BoundingBoxTree:
    """The cells to search, and the `padding`: how far outside a cell a point may lie."""

    mesh: Mesh
    cells: Array
    padding: float


def bb_tree(
    mesh: Mesh, dim: int, *, padding: float = 0.0, entities: npt.ArrayLike | None = None
) -> BoundingBoxTree:
    """A tree of this rank's cells, or of the cells listed in `entities`."""
    if dim != 2:
        raise ValueError("only cells have a tree; find edges or vertices by mesh.locate_entities.")
    if entities is None:
        entities = np.arange(len(mesh.geometry.cells))
    return BoundingBoxTree(mesh, checked_entities(mesh.topology, 2, entities), padding)


def compute_collisions_points(tree: BoundingBoxTree, x: npt.ArrayLike) -> AdjacencyList:
    """For each point (n, 3), the cells that may hold the point."""
    points = checked_points(np.asarray(x), tree.mesh.geometry.dim)
    search, _, tolerance = local_search(tree.mesh)
    rows, cells = search.near(points, tolerance + tree.padding)
    is_kept = np.isin(cells, tree.cells)
    return _lists(len(points), rows[is_kept], cells[is_kept])


def compute_colliding_cells(
    msh: Mesh, candidates: AdjacencyList, x: npt.ArrayLike
) -> AdjacencyList:
    """For each point (n, 3), the candidate cells that do hold the point."""
    points = checked_points(np.asarray(x), msh.geometry.dim)
    search, rounding, tolerance = local_search(msh)
    rows = rows_of(candidates.offsets)
    cells = candidates.array
    distances, _ = search.project(points[rows], cells, rounding)
    is_inside = distances <= tolerance
    return _lists(len(points), rows[is_inside], cells[is_inside])


def _lists(count: int, rows: Array, cells: Array) -> AdjacencyList:
    """List the cells of each of `count` points. Point `rows[i]` has `cells[i]`; `rows` ascends."""
    offsets = offsets_of(np.bincount(rows, minlength=count))
    return AdjacencyList(cells.astype(np.int32), offsets)


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
