"""Read a mesh file, and print its counts, groups, quality and repairs."""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from vem_petsc import fem, io
from vem_petsc.errors import format_point
from vem_petsc.fem.petsc import assemble_vector
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.mesh import Mesh
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, cross

_ENTITIES = (("vertex", "vertices"), ("edge", "edges"), ("cell", "cells"))
_STRAIGHT = 1e-8  # A corner whose turn has a smaller sine counts as straight.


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
    """Print the report from rank 0."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*repaired the mesh")  # They are in the report.
        data = io.read_mesh(
            options.file, MPI.COMM_WORLD, keep_slits=options.keep_slits, tolerance=options.tolerance
        )
    msh = data.mesh
    V = fem.functionspace(msh, ("DG", 0))
    areas = assemble_vector(ufl.TestFunction(V) * ufl.dx(degree=8)).array_r.copy()
    sections = {
        "Counts": _counts(msh, areas),
        "Groups": _groups(data),
        "Quality": _quality(V, areas),
        **({"Series": _series(data)} if data.series else {}),
        "Repairs": ((phrase, "") for phrase in data.repairs),
    }
    lines = [f"{options.file}: a {'plane' if msh.geometry.dim == 2 else 'surface'} mesh"]
    for title, rows in sections.items():
        entries = [f"  {name:<20} {text}".rstrip() for name, text in rows]
        lines += ["", title, *(entries or ["  none"])]
    if msh.comm.rank == 0:
        print("\n".join(lines))


def _counts(msh: Mesh, areas: Array) -> Iterator[tuple[str, Any]]:
    comm = msh.comm
    topology = msh.topology
    polygons = msh.topology.polygons
    shapes = comm.allreduce(Counter(polygons.sizes.tolist()))
    kinds = ", ".join(f"{count} with {size}" for size, count in sorted(shapes.items()))
    yield "cells", f"{topology.index_map(2).size_global} ({kinds} vertices)"
    yield "edges", topology.index_map(1).size_global
    yield "boundary edges", comm.allreduce(int(topology.is_exterior.sum()))
    yield "vertices", topology.index_map(0).size_global
    yield "connected pieces", topology.pieces[0]
    low, high = bounds(comm, msh.geometry.x[:, : msh.geometry.dim])
    yield "extent", f"{format_point(low)} to {format_point(high)}"
    yield "area", f"{comm.allreduce(areas.sum()):.10g}"
    length = fem.assemble_scalar(1 * ufl.ds(msh, degree=16))
    yield "boundary length", f"{comm.allreduce(length):.10g}"


def _groups(data: Any) -> Iterator[tuple[str, str]]:
    names = {(group.dim, group.tag): name for name, group in data.physical_groups.items()}
    for dim, tags in ((2, data.cell_tags), (1, data.facet_tags), (0, data.ridge_tags)):
        counts = Counter({tag: 0 for own_dim, tag in names if own_dim == dim})
        if tags is not None:
            owned = tags.values[tags.indices < data.mesh.topology.index_map(dim).size_local]
            counts.update(data.mesh.comm.allreduce(Counter(owned.tolist())))
        for tag, count in sorted(counts.items()):
            name = f" {names[dim, tag]!r}" if (dim, tag) in names else ""
            yield f"{tag}{name}", f"{count} {_ENTITIES[dim][count != 1]}"


def _series(data: io.MeshData) -> Iterator[tuple[str, str]]:
    for name, series in data.series.items():
        steps = f"{len(series)} step{'s' * (len(series) > 1)}"
        yield name, f"{steps}, from {series.times[0]:g} to {series.times[-1]:g}"


def _quality(V: fem.FunctionSpace, areas: Array) -> Iterator[tuple[str, Any]]:
    msh = V.mesh
    polygons = V.mesh.topology.polygons
    diameters = fem.Function(V)
    diameters.interpolate(ufl.CellDiameter(msh))
    h = diameters.x.array
    corners = msh.geometry.x[msh.topology.side_vertices]
    lengths = np.linalg.norm(corners[polygons.following] - corners, axis=1)
    yield "diameter h", _spread(msh, h)
    yield "area / h²", _spread(msh, areas / h**2)
    yield "shortest edge / h", _spread(msh, np.minimum.reduceat(lengths, polygons.offsets[:-1]) / h)

    chords = polygons.corners[polygons.following] - polygons.corners
    chords /= np.linalg.norm(chords, axis=1, keepdims=True)
    is_reflex = cross(chords, chords[polygons.following]) < -_STRAIGHT
    yield "non-convex cells", msh.comm.allreduce(len(np.unique(polygons.owners[is_reflex])))


def _spread(msh: Mesh, values: Array) -> str:
    """The range of a value of each cell, and the first cell in the file that has the least."""
    (low,), (high,) = bounds(msh.comm, values[:, None])
    cells = msh.topology.original_cell_index[values <= low * (1 + 1e-9)]
    first = min(msh.comm.allreduce(np.sort(cells)[:1].tolist()))
    return f"{low:.3g} (cell {first}) to {high:.3g}"
