"""Gather the boundary of a distributed mesh on rank 0, and see whether it meets itself."""

import dataclasses
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.meshing.gluing.rim import Charts, Rim
from vem_petsc.parallel.collective import on_root, warn
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.utilities.arrays import Array

# A gap is taken for a mistake if it is below both these fractions.
_NEAR_IN_MESH = 1e-2  # Of the size of the mesh.
_NEAR_IN_SIDE = 0.5  # Of the length of the side.


class GatheredBoundary(NamedTuple):
    """The cells that have a side on the boundary.

    Attributes:
        cells: On rank 0, all those cells in the order of the input. Empty on other ranks.
        sides: The sides of `cells` that lie on the boundary.
        was_sent: Whether each of this rank's own cells is among those on rank 0.
    """

    cells: Cells
    sides: Array
    was_sent: Array


def gather_boundary(msh: Mesh, cells: Cells) -> GatheredBoundary:
    """Copy the boundary's cells to rank 0. `cells` are those of `msh`, perhaps with new labels."""
    is_exterior = msh.topology.is_exterior[msh.topology.side_edges]
    was_sent = np.bincount(cells.polygons.owners[is_exterior], minlength=len(cells)) > 0

    # Whether a side is on the boundary travels in the lowest bit of its label.
    outgoing = dataclasses.replace(cells, labels=2 * cells.labels + is_exterior)
    outgoing = outgoing.take(np.flatnonzero(was_sent))
    arrived = outgoing.send(msh.comm, np.zeros(len(outgoing), int))
    arrived = arrived.take(np.argsort(arrived.indices))
    labels, is_exterior = np.divmod(arrived.labels, 2)

    arrived = dataclasses.replace(arrived, labels=labels)
    return GatheredBoundary(arrived, np.flatnonzero(is_exterior), was_sent)


def warn_of_open_seam(msh: Mesh) -> None:
    """Warn if the one chart of a mesh takes two parts of its boundary to the same place."""
    (metric,) = msh.geometry.metrics
    is_graph = all(x is s for x, s in zip(metric.position[:2], CHART_COORDINATES, strict=True))
    if is_graph:
        return  # The plane and the graph of a height cannot meet themselves.
    boundary = gather_boundary(msh, msh.geometry.cells)

    def describe_seam() -> str | None:
        rim = Rim(Charts([metric]), boundary.cells, boundary.sides)
        reach = np.minimum(_NEAR_IN_MESH * rim.patch_sizes(), _NEAR_IN_SIDE * rim.lengths)
        near = rim.alongside(reach)
        if len(near) == 0:
            return None
        worst = near.gaps.argmax()
        return (
            f"the boundary meets itself on the surface, with a gap of {near.gaps[worst]:.3g} near "
            f"{format_point(rim.middles[near.sources[worst]])}, and is left open, so nothing is "
            "coupled across it; mesh the chart with mesh.create_atlas, which glues such seams, or "
            "glue this mesh with mesh.make_periodic(msh, [(0, 0, 0)])."
        )

    message = msh.comm.bcast(on_root(msh.comm, describe_seam, None))
    if message:
        warn(msh.comm, message)
