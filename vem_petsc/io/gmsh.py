"""Meshes from Gmsh, under DOLFINx's names."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.io.formats import read_raw_mesh
from vem_petsc.io.formats.msh.blocks import Block, Link, from_blocks
from vem_petsc.io.raw_mesh import PhysicalGroup, RawMesh
from vem_petsc.io.reading.read_mesh import MeshData, load
from vem_petsc.meshing.from_arrays import LevelSet
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import advise_on_missing_names
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.surface.chart import Chart

__all__ = ["MeshData", "PhysicalGroup", "model_to_mesh", "read_from_msh"]


def model_to_mesh(
    model: Any,
    comm: MPI.Comm,
    rank: int = 0,
    gdim: int | None = None,
    *,
    chart: Chart | None = None,
    level_set: LevelSet | None = None,
    keep_slits: bool = False,
    tolerance: float | None = None,
    partitioner: object = None,
    dtype: npt.DTypeLike | None = None,
    max_facet_to_cell_links: object = None,
) -> MeshData:
    """Make a mesh of a Gmsh model: of its surfaces in physical groups, or of all if none is.

    Args:
        model: `gmsh.model`, meshed in two dimensions. Only one rank's is used.
        comm: The communicator.
        rank: The rank that has the model.
        gdim: 2 for a plane mesh and 3 for a surface; by default, whichever the points make.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined.
        partitioner: Without effect.
        dtype: Only float64.
        max_facet_to_cell_links: Without effect.
    """
    check_ignorable("dtype", dtype)
    _check_arguments(comm, rank, gdim)
    options = {"chart": chart, "level_set": level_set, "keep_slits": keep_slits, "gdim": gdim}
    name = "the Gmsh model"
    return load(comm, rank, name, lambda: _elements(model), **options, tolerance=tolerance)


def read_from_msh(
    filename: str | os.PathLike[str],
    comm: MPI.Comm,
    rank: int = 0,
    gdim: int | None = None,
    *,
    chart: Chart | None = None,
    level_set: LevelSet | None = None,
    keep_slits: bool = False,
    tolerance: float | None = None,
    partitioner: object = None,
    dtype: npt.DTypeLike | None = None,
    max_facet_to_cell_links: object = None,
) -> MeshData:
    """Read a Gmsh file on one rank. The other arguments are those of `model_to_mesh`."""
    check_ignorable("dtype", dtype)
    _check_arguments(comm, rank, gdim)
    name = os.fspath(filename)
    path = Path(filename)
    options = {"chart": chart, "level_set": level_set, "keep_slits": keep_slits, "gdim": gdim}
    read = functools.partial(read_raw_mesh, path, ".msh")
    return load(comm, rank, name, read, **options, tolerance=tolerance)


def _check_arguments(comm: MPI.Comm, rank: int, gdim: int | None) -> None:
    if rank not in range(comm.size):
        raise MeshError(f"rank must be from 0 to {comm.size - 1}, not {rank!r}.")
    if gdim not in (None, 2, 3):
        raise MeshError(f"gdim must be 2, 3 or None, not {gdim!r}.")


def _elements(model: Any) -> RawMesh:
    has_groups = len(model.getPhysicalGroups(2)) > 0
    blocks = []
    links = []
    for dim, entity in model.getEntities():
        # Ghosts repeat the cells of other partitions, and a cut between two is in no group.
        is_cut = model.getParent(dim, entity)[0] > dim
        if is_cut or model.getType(dim, entity).startswith("Ghost"):
            continue
        if dim in (1, 2):
            pairs = model.mesh.getPeriodicNodes(dim, entity)[1:3]
            links.append(Link(dim, np.array(pairs, np.int64).T))
        groups = np.asarray(model.getPhysicalGroupsForEntity(dim, entity), np.int64)
        if len(groups) or dim == 3 or (dim == 2 and not has_groups):
            for kind, labels, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                rows = nodes.astype(np.int64).reshape(len(labels), -1)
                blocks.append(Block(int(kind), labels.astype(np.int64), rows, groups))
    labels, coordinates, _ = model.mesh.getNodes()
    labels = np.asarray(labels, np.int64)
    points = np.reshape(coordinates, (-1, 3))
    # Like Gmsh when it saves, leave out the nodes of what is left out.
    is_used = np.isin(labels, np.concatenate([labels[:0], *(b.nodes.ravel() for b in blocks)]))
    names = [(*group, model.getPhysicalName(*group)) for group in model.getPhysicalGroups()]
    return from_blocks(labels[is_used], points[is_used], blocks, names, links)


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
