"""Periodic meshes, in which the topology closes up while every cell stays where it is.

Rank 0 gathers the cells at the boundary and glues them. Beforehand, each edge is labelled with its
global index. The labels keep apart edges whose vertices merge, and let the parts of a split edge
inherit the tags of that edge.
"""

import dataclasses
from typing import overload

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh
from vem_petsc.mesh.tags import MeshAndTags, MeshTags, check_tags, find_values
from vem_petsc.meshing.gluing.boundary import gather_boundary
from vem_petsc.meshing.gluing.rim import Charts, Rim
from vem_petsc.meshing.gluing.translations import PeriodicSeams, glue_periodically
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array


@overload
def make_periodic(msh: Mesh, shifts: npt.ArrayLike) -> Mesh: ...
@overload
def make_periodic(
    msh: Mesh, shifts: npt.ArrayLike, tag: MeshTags, /, *tags: MeshTags
) -> MeshAndTags: ...
def make_periodic(msh: Mesh, shifts: npt.ArrayLike, *tags: MeshTags) -> Mesh | MeshAndTags:
    """Glue the boundaries that some translations carry onto each other.

    The vertices of the two boundaries need not match, since each gains those of the other.

    Args:
        msh: The mesh, which stays as it is.
        shifts: Vectors in space, in rows of two or three numbers. A row of zeros glues a boundary
            that meets itself, as that of a cylinder's chart does.
        *tags: Tags of the mesh's cells, edges or vertices. A glued entity takes the values of both
            its originals.

    Returns:
        The periodic mesh; or, given tags, a tuple of that mesh and the tags on it.
    """
    check_tags(msh, tags, "make_periodic takes all shifts in one list")
    if msh.geometry.embedding.is_moving:
        raise MeshError(
            "a moving mesh cannot be glued; make it periodic first, and then deform it."
        )
    with collective(msh.comm):
        shifts = _checked_shifts(shifts)
    check_same(msh.comm, shifts=shifts.tolist())

    cells, seams = _glued_cells(msh, shifts)
    periodic = build_mesh(msh.comm, msh.geometry.metrics, cells)
    periodic.name = msh.name
    periodic.is_periodic = msh.is_periodic or bool(shifts.any())
    if not tags:
        return periodic
    return periodic, *(_transfer(tag, msh, periodic, seams) for tag in tags)


def _checked_shifts(shifts: npt.ArrayLike) -> Array:
    """A user's shifts as an array (n, 3)."""
    try:
        array = np.atleast_2d(np.asarray(shifts).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape[1:] not in ((2,), (3,)) or array.size == 0 or not np.isfinite(array).all():
        raise MeshError(f"shifts must be rows of two or of three finite numbers, not {shifts!r}.")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))


def _glued_cells(msh: Mesh, shifts: Array) -> tuple[Cells, PeriodicSeams]:
    """This rank's cells after gluing, and the seams. Rank 0 gets all cells at the boundary."""
    comm = msh.comm
    edge_map = msh.topology.index_map(1)
    labels = edge_map.local_to_global(msh.topology.side_edges)
    cells = dataclasses.replace(msh.geometry.cells, labels=labels)

    outer_cells, outer_sides, was_sent = gather_boundary(msh, cells)
    seams_on_root = None
    with collective(comm):
        if comm.rank == 0:
            rim = Rim(Charts(msh.geometry.metrics), outer_cells, outer_sides)
            outer_cells, seams_on_root = glue_periodically(
                outer_cells, rim, shifts, first_label=edge_map.size_global
            )
    seams: PeriodicSeams = comm.bcast(seams_on_root)

    # An empty record may not know how many parameters a cell has, so it is left out.
    inner_cells = cells.take(np.flatnonzero(~was_sent))
    filled = [part for part in (inner_cells, outer_cells) if len(part)]
    cells = Cells.concatenate(filled or [outer_cells])
    return dataclasses.replace(cells, vertices=seams.vertex_map(cells.vertices)), seams


def _transfer(tag: MeshTags, msh: Mesh, periodic: Mesh, seams: PeriodicSeams) -> MeshTags:
    """Tags on the periodic mesh, in which each entity has the values of its originals in `msh`."""
    if tag.dim == 0:
        keys = seams.vertex_map(msh.geometry.input_global_indices[tag.indices])
        originals = periodic.geometry.input_global_indices[:, None]
    elif tag.dim == 1:
        keys = msh.topology.index_map(1).local_to_global(tag.indices)
        labels = periodic.geometry.cells.labels[periodic.topology.edge_sides]
        originals = np.stack([labels, labels], axis=1)
        is_glued = labels >= seams.first_label
        originals[is_glued] = seams.old_labels[labels[is_glued] - seams.first_label]
    else:
        keys = msh.geometry.cells.indices[tag.indices]
        originals = periodic.geometry.cells.indices[:, None]

    entities, values = find_values(msh.comm, keys, tag.values, originals)
    return MeshTags(periodic.topology, tag.dim, entities, values, tag.name)
