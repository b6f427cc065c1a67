"""Meshes from Gmsh, under DOLFINx's names."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, PhysicalGroup
from vem_petsc.io.formats import read_raw_mesh
from vem_petsc.io.formats.msh.blocks import EntityBlock, PeriodicLink, from_blocks
from vem_petsc.io.reading.read_mesh import MeshData, load
from vem_petsc.meshing.faces.smoothing.smooth import CREASE_ANGLE, Smoothing
from vem_petsc.meshing.from_raw import LevelSetFunction, MeshOptions
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import advise_on_missing_names
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.surface.chart import Chart

if TYPE_CHECKING:
    import gmsh

__all__ = ["MeshData", "PhysicalGroup", "model_to_mesh", "read_from_msh"]


def model_to_mesh(
    model: "type[gmsh.model]",
    comm: MPI.Comm,
    rank: int = 0,
    gdim: int | None = None,
    *,
    chart: Chart | None = None,
    level_set: LevelSetFunction | None = None,
    keep_slits: bool = False,
    tolerance: float | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
    partitioner: object = None,
    dtype: npt.DTypeLike | None = None,
    max_facet_to_cell_links: object = None,
) -> MeshData:
    """Make a mesh of a Gmsh model.

    If any surface is in a physical group, only the surfaces in physical groups are taken.

    Args:
        model: `gmsh.model`, meshed in two dimensions. Only the model of one rank is used.
        comm: The communicator.
        rank: The rank that has the model.
        gdim: 2 for a plane mesh and 3 for a surface. By default it is inferred from the points.
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined.
        smooth: Whether to take the smooth surface through the vertices, and smooth rims.
        crease_angle: With `smooth`, an edge or a corner that bends by more degrees stays sharp.
        noise: With `smooth`, the distance by which the vertices may be wrong, and so may move.
        partitioner: Without effect.
        dtype: Only float64.
        max_facet_to_cell_links: Without effect.
    """
    check_ignorable("dtype", dtype)
    _check_arguments(comm, rank, gdim)
    smoothing = Smoothing(smooth, crease_angle, noise)
    options = MeshOptions(chart, level_set, keep_slits, tolerance, gdim, smoothing)
    return load(comm, rank, "the Gmsh model", lambda: _read_model(model), options)


def read_from_msh(
    filename: str | os.PathLike[str],
    comm: MPI.Comm,
    rank: int = 0,
    gdim: int | None = None,
    *,
    chart: Chart | None = None,
    level_set: LevelSetFunction | None = None,
    keep_slits: bool = False,
    tolerance: float | None = None,
    smooth: bool = False,
    crease_angle: float = CREASE_ANGLE,
    noise: float | None = None,
    partitioner: object = None,
    dtype: npt.DTypeLike | None = None,
    max_facet_to_cell_links: object = None,
) -> MeshData:
    """Read a Gmsh file on one rank. The other arguments are those of `model_to_mesh`."""
    check_ignorable("dtype", dtype)
    _check_arguments(comm, rank, gdim)
    name = os.fspath(filename)
    read = functools.partial(read_raw_mesh, Path(name), ".msh")
    smoothing = Smoothing(smooth, crease_angle, noise)
    options = MeshOptions(chart, level_set, keep_slits, tolerance, gdim, smoothing)
    return load(comm, rank, name, read, options)


def _check_arguments(comm: MPI.Comm, rank: int, gdim: int | None) -> None:
    if rank not in range(comm.size):
        raise MeshError(f"rank must be from 0 to {comm.size - 1}, not {rank!r}.")
    if gdim not in (None, 2, 3):
        raise MeshError(f"gdim must be 2, 3 or None, not {gdim!r}.")


def _read_model(model: "type[gmsh.model]") -> FileMesh:
    """The mesh of a model, as Gmsh would save it."""
    has_surface_groups = len(model.getPhysicalGroups(2)) > 0
    blocks = []
    links = []
    for dim, entity in model.getEntities():
        if _is_from_partitioning(model, dim, entity):
            continue
        if dim in (1, 2):
            copies, originals = model.mesh.getPeriodicNodes(dim, entity)[1:3]
            links.append(PeriodicLink(dim, np.array([copies, originals], np.int64).T))

        # Volumes are always taken, so that a volume mesh is refused.
        groups = np.asarray(model.getPhysicalGroupsForEntity(dim, entity), np.int64)
        if len(groups) or dim == 3 or (dim == 2 and not has_surface_groups):
            for kind, labels, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                rows = nodes.astype(np.int64).reshape(len(labels), -1)
                blocks.append(EntityBlock(int(kind), labels.astype(np.int64), rows, groups))

    # Keep only the nodes that the selected elements use.
    labels, coordinates, _ = model.mesh.getNodes()
    labels = np.asarray(labels, np.int64)
    points = np.reshape(coordinates, (-1, 3))
    node_lists = [np.zeros(0, np.int64), *(block.nodes.ravel() for block in blocks)]
    is_used = np.isin(labels, np.concatenate(node_lists))

    names = [(dim, tag, model.getPhysicalName(dim, tag)) for dim, tag in model.getPhysicalGroups()]
    return from_blocks(labels[is_used], points[is_used], blocks, names, links)


def _is_from_partitioning(model: "type[gmsh.model]", dim: int, entity: int) -> bool:
    """Whether an entity is a cut between two partitions, or repeats another partition's cells."""
    parent_dim, _ = model.getParent(dim, entity)
    return parent_dim > dim or model.getType(dim, entity).startswith("Ghost")


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
