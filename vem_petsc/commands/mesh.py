"""Read a mesh file, and print its counts, groups, quality and repairs."""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import ufl

from vem_petsc import fem, io
from vem_petsc.errors import format_point
from vem_petsc.fem.petsc import assemble_vector
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.mesh import Mesh
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, cross

_SINGULAR_NAMES = {0: "vertex", 1: "edge", 2: "cell"}
_PLURAL_NAMES = {0: "vertices", 1: "edges", 2: "cells"}
_STRAIGHT_ANGLE = 1e-8  # A corner counts as straight if the sine of its turn is smaller than this.
_TIE_TOLERANCE = 1e-9  # Values within this relative distance of the least are tied with it.

_Rows = Iterator[tuple[str, object]]  # The label and the value on each line of a section.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("file", metavar="FILE", help="any file that io.read_mesh reads")
    parser.add_argument(
        "--keep-slits", action="store_true", help="keep separate points at the same place apart"
    )
    parser.add_argument(
        "--tolerance", type=float, metavar="D", help="join boundaries within this distance"
    )


def run(options: argparse.Namespace) -> None:
    """Compute the report on all ranks, and print it on rank 0."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "(?s).*repaired the mesh"
        )  # The report lists the repairs.
        data = io.read_mesh(
            options.file, MPI.COMM_WORLD, keep_slits=options.keep_slits, tolerance=options.tolerance
        )
    msh = data.mesh
    V = fem.functionspace(msh, ("DG", 0))
    areas = assemble_vector(ufl.TestFunction(V) * ufl.dx(degree=8)).array_r.copy()

    kind = "plane" if msh.geometry.dim == 2 else "surface"
    lines = [f"{options.file}: a {kind} mesh"]
    lines += _section("Counts", _counts(msh, areas))
    lines += _section("Groups", _groups(data))
    lines += _section("Quality", _quality(V, areas))
    if data.series:
        lines += _section("Series", _series(data))
    lines += _section("Repairs", ((phrase, "") for phrase in data.repairs))
    if msh.comm.rank == 0:
        print("\n".join(lines))


def _section(title: str, rows: _Rows) -> list[str]:
    lines = [f"  {label:<20} {value}".rstrip() for label, value in rows]
    return ["", title, *(lines or ["  none"])]


def _counts(msh: Mesh, areas: Array) -> _Rows:
    """The size of the mesh, given the areas of this rank's cells."""
    comm = msh.comm
    topology = msh.topology

    cells_by_size = comm.allreduce(Counter(topology.polygons.sizes.tolist()))
    breakdown = ", ".join(f"{count} with {size}" for size, count in sorted(cells_by_size.items()))
    yield "cells", f"{topology.index_map(2).size_global} ({breakdown} vertices)"
    yield "edges", topology.index_map(1).size_global
    yield "boundary edges", comm.allreduce(int(topology.is_exterior.sum()))
    yield "vertices", topology.index_map(0).size_global

    num_pieces, _ = topology.pieces
    yield "connected pieces", num_pieces

    low, high = bounds(comm, msh.geometry.x[:, : msh.geometry.dim])
    yield "extent", f"{format_point(low)} to {format_point(high)}"
    yield "area", f"{comm.allreduce(areas.sum()):.10g}"

    local_length = fem.assemble_scalar(1 * ufl.ds(msh, degree=16))
    yield "boundary length", f"{comm.allreduce(local_length):.10g}"


def _groups(data: io.MeshData) -> _Rows:
    """The number of entities with each tag. A named group is listed even if it is empty."""
    msh = data.mesh
    tags_by_dim = {2: data.cell_tags, 1: data.facet_tags, 0: data.ridge_tags}
    for dim, tags in tags_by_dim.items():
        groups = data.physical_groups.items()
        names = {group.tag: name for name, group in groups if group.dim == dim}

        counts = Counter(dict.fromkeys(names, 0))
        if tags is not None:
            is_owned = tags.indices < msh.topology.index_map(dim).size_local
            counts.update(msh.comm.allreduce(Counter(tags.values[is_owned].tolist())))

        for tag, count in sorted(counts.items()):
            label = f"{tag} {names[tag]!r}" if tag in names else str(tag)
            entities = _SINGULAR_NAMES[dim] if count == 1 else _PLURAL_NAMES[dim]
            yield label, f"{count} {entities}"


def _series(data: io.MeshData) -> _Rows:
    for name, series in data.series.items():
        steps = "steps" if len(series) > 1 else "step"
        yield name, f"{len(series)} {steps}, from {series.times[0]:g} to {series.times[-1]:g}"


def _quality(V: fem.FunctionSpace, areas: Array) -> _Rows:
    """Measures of the cells' shapes, given the space ("DG", 0) and the areas of the cells."""
    msh = V.mesh
    polygons = msh.topology.polygons

    diameters = fem.Function(V)
    diameters.interpolate(ufl.CellDiameter(msh))
    h = diameters.x.array
    yield "diameter h", _describe_range(msh, h)
    yield "area / h²", _describe_range(msh, areas / h**2)

    corners = msh.geometry.x[msh.topology.side_vertices]
    side_lengths = np.linalg.norm(corners[polygons.following] - corners, axis=1)
    shortest_sides = np.minimum.reduceat(side_lengths, polygons.offsets[:-1])
    yield "shortest edge / h", _describe_range(msh, shortest_sides / h)

    # In its chart, a cell runs counter-clockwise. So it is convex unless it turns right somewhere.
    directions = polygons.corners[polygons.following] - polygons.corners
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    is_reflex = cross(directions, directions[polygons.following]) < -_STRAIGHT_ANGLE
    non_convex_cells = np.unique(polygons.owners[is_reflex])
    yield "non-convex cells", msh.comm.allreduce(len(non_convex_cells))


def _describe_range(msh: Mesh, values: Array) -> str:
    """Describe the range of a value over the cells, and name the cell that has the minimum.

    If several cells have it, the first one in the file is named.
    """
    (low,), (high,) = bounds(msh.comm, values[:, None])
    is_least = values <= low * (1 + _TIE_TOLERANCE)
    cells = msh.topology.original_cell_index[is_least]

    # The sum of the ranks' lists joins them. A rank without such a cell adds an empty list.
    local_first = [int(cells.min())] if len(cells) else []
    first = min(msh.comm.allreduce(local_first))
    return f"{low:.3g} (cell {first}) to {high:.3g}"
