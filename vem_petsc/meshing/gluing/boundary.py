"""The boundary of a finished mesh, brought to rank 0 to see where it meets itself."""

import dataclasses

import numpy as np

from vem_petsc.errors import format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.meshing.gluing.rim import Charts, Rim
from vem_petsc.parallel.collective import on_root, warn
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.utilities.arrays import Array

_NEAR = 1e-2, 0.5  # A gap is a mistake below these fractions of the mesh, and of its side.


def boundary_cells(msh: Mesh, cells: Cells) -> tuple[Cells, Array, Array]:
    """Bring the mesh's `cells` that have a side on the boundary to rank 0, in input order.

    Returns:
        Those cells; their sides on the boundary; and whether each of this rank's cells was sent.
    """
    is_outer = msh.topology.is_exterior[msh.topology.side_edges]
    has_gone = np.bincount(cells.polygons.owners[is_outer], minlength=len(cells)) > 0
    marked = dataclasses.replace(cells, labels=2 * cells.labels + is_outer)
    marked = marked.take(np.flatnonzero(has_gone)).send(msh.comm, np.zeros(has_gone.sum(), int))
    marked = marked.take(np.argsort(marked.indices))
    labels, is_outer = np.divmod(marked.labels, 2)
    return dataclasses.replace(marked, labels=labels), np.flatnonzero(is_outer), has_gone


def warn_of_open_seam(msh: Mesh) -> None:
    """Warn if the one chart of a mesh takes two parts of its boundary to the same place."""
    (metric,) = msh.geometry.metrics
    if all(x is s for x, s in zip(metric.position[:2], CHART_COORDINATES, strict=True)):
        return  # The plane and the graph of a height cannot meet themselves.
    cells, sides, _ = boundary_cells(msh, msh.geometry.cells)

    def describe() -> str | None:
        rim = Rim(Charts([metric]), cells, sides)
        near = rim.alongside(np.minimum(_NEAR[0] * rim.patch_sizes(), _NEAR[1] * rim.lengths))
        if len(near.gaps) == 0:
            return None
        worst = near.gaps.argmax()
        return (
            f"the boundary meets itself on the surface, with a gap of {near.gaps[worst]:.3g} near "
            f"{format_point(rim.middles[near.points[worst]])}, and is left open, so nothing is "
            "coupled across it; mesh the chart with mesh.create_atlas, which glues such seams, or "
            "glue this mesh with mesh.make_periodic(msh, [(0, 0, 0)])."
        )

    if message := msh.comm.bcast(on_root(msh.comm, describe, None)):
        warn(msh.comm, message)
