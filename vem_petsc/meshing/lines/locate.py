"""Find the edges of a mesh that lie on given lines."""

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.meshing.lines.polylines import Lines, checked_polylines
from vem_petsc.meshing.lines.segments import lie_on, rounding_distance, segments_of, sides_of
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.deformed import original_of
from vem_petsc.surface.faces import FaceMetric
from vem_petsc.utilities.arrays import Array

_MARGIN = 4  # A mesher may move a line by the rounding distance several times.


def locate_edges_along(msh: Mesh, lines: Lines) -> Array:
    """Find the edges, ghosts included, that lie on some lines from end to end. Collective.

    Args:
        msh: A mesh of one chart.
        lines: Polylines in the chart, as for `create_voronoi`.

    Returns:
        The local indices of the edges, in ascending order.
    """
    with collective(msh.comm):
        segments = segments_of(checked_polylines(lines).values())
        metrics = msh.geometry.metrics
        if len(metrics) > 1 or isinstance(original_of(metrics[0]), FaceMetric):
            raise MeshError(
                "lines are given in chart coordinates, but this mesh has several charts; "
                "use locate_entities."
            )

    topology = msh.topology
    polygons = topology.polygons
    low = reduce(msh.comm, polygons.corners.min(axis=0, initial=np.inf), MPI.MIN)
    high = reduce(msh.comm, polygons.corners.max(axis=0, initial=-np.inf), MPI.MAX)
    tolerance = _MARGIN * rounding_distance(low, high)

    # A curved side must stay as close to its chord as the chord stays to the lines.
    is_found = lie_on(sides_of(polygons), segments, tolerance)
    bulges = polygons.side_bulges(polygons.off_chord)
    is_found[polygons.off_chord] &= np.abs(bulges).max(axis=(1, 2)) <= tolerance

    # An edge on a periodic seam lies at two places, which may be on two ranks.
    is_marked = marked_anywhere(topology.index_map(1), topology.side_edges[is_found])
    return np.flatnonzero(is_marked).astype(np.int32)
