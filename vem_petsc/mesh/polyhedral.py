"""Polygons in space, each with a chart of its own."""

from collections.abc import Callable
from typing import Any

from vem_petsc.arrays import Array
from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.metric import Metric


def surface_cells(
    comm: MPI.Comm,
    offsets: Array,
    vertices: Array,
    corners: Array,
    indices: Array,
    *,
    midpoints: Array | None = None,
    centers: Array | None = None,
    level_set: Callable[[Any], Any] | None = None,
) -> tuple[list[Metric], Cells]:
    """The arguments of `build_mesh` for faces in space, of which any rank has any share.

    Args:
        comm: The communicator.
        offsets: Face f has the corners offsets[f] to offsets[f + 1], in either direction.
        vertices: (corners,), their global ids.
        corners: (corners, 3).
        indices: (faces,), each face's position in the input.
        midpoints: (corners, 3), for second-order faces: the middle of the side from each corner.
        centers: (faces, 3), the middle node of nine-node quadrilaterals, and NaN for other faces.
        level_set: A UFL function of the point, onto whose zeros the faces are lifted.
    """
    raise NotImplementedError
