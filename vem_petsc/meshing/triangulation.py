"""Triangle meshes by Gmsh. Rank 0 makes them, so they are the same on any number of ranks."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.outline import ScaledRegion, as_complex
from vem_petsc.meshing.progress import progress
from vem_petsc.meshing.regions import Region, checked_count
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array, cross

_CLOSE_ENOUGH = 0.05  # The relative miss of the number of cells that ends the search.
_ATTEMPTS = 6
_MODEL = "vem-petsc triangulation"

# Every option that affects a plane mesh is set, since the user may have changed it in Gmsh.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Geometry.ScalingFactor": 1,
    "Geometry.Tolerance": 1e-14,
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCircleNodes": 7,
    "Mesh.MinimumCurveNodes": 2,
    "Mesh.MinimumLineNodes": 2,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.SmoothRatio": 1.8,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ToleranceEdgeLength": 0,
}


def create_triangulation(
    comm: MPI.Comm,
    region: Region,
    num_cells: int,
    *,
    chart: Chart | None = None,
    curved: bool = True,
) -> Mesh:
    """Mesh a region with Gmsh's triangles, keeping all its corners.

    Args:
        comm: The communicator.
        region: A `Polygon`, `Disk` or `Sector` of the chart plane.
        num_cells: About how many triangles to make. A region with more corners gets more.
        chart: Maps the region onto a surface.
        curved: If false, chords replace the arcs of the boundary.
    """
    metric = shared_metric(comm, chart)
    cells = on_root(comm, lambda: triangle_cells(region, num_cells, curved), Cells.empty())
    msh = build_mesh(comm, [metric], cells)
    warn_of_open_seam(msh)
    return msh


@stage("Mesh")
def triangle_cells(region: Region, num_cells: int, curved: bool = True) -> Cells:
    """The cells of `create_triangulation`, on one rank."""
    count = checked_count(num_cells, "the number of cells")
    outline = ScaledRegion.of(region, count)
    area = shapely.area(outline.islands).sum()
    length = shapely.length(outline.islands).sum()
    # Equilateral triangles fill a wide region; a thin one has a triangle for each outer edge.
    size = max(math.sqrt(4 / math.sqrt(3) * area / count), length / (count + 2))
    too_fine = 0.0
    too_coarse = math.inf
    meshes = []
    with _own_model() as gmsh, progress(f"About {count} triangles", _ATTEMPTS) as advance:
        for island in outline.islands:
            _add_surface(gmsh.model.geo, island, outline)
        gmsh.model.geo.synchronize()
        for _ in range(_ATTEMPTS):
            meshes.append(_generate(gmsh, size))
            advance(1)
            ratio = len(meshes[-1]) / count
            if abs(ratio - 1) <= _CLOSE_ENOUGH:
                break
            too_fine, too_coarse = (size, too_coarse) if ratio > 1 else (too_fine, size)
            size *= ratio**0.6
            if not too_fine < size < too_coarse:
                size = (too_fine + too_coarse) / 2
    cells = min(meshes, key=lambda cells: abs(math.log(len(cells) / count)))
    if not outline.angle and not math.isclose(cells.polygons.areas().sum(), area, rel_tol=1e-8):
        raise MeshError("Gmsh's triangles do not fill the region; try create_voronoi.")
    return outline.to_chart(cells, curved)


@contextlib.contextmanager
def _own_model() -> Iterator[Any]:
    """Gmsh with an empty model. A session that the user has open is left as it was."""
    import gmsh

    with contextlib.ExitStack() as undo:
        if not gmsh.isInitialized():
            gmsh.initialize([], readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in _OPTIONS.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        box = [
            [gmsh.option.getNumber(f"General.{end}{x}") for x in "XYZ"] for end in ("Min", "Max")
        ]
        undo.callback(_set_bounding_box, gmsh, box)
        gmsh.model.add(_MODEL)
        undo.callback(gmsh.model.remove)
        yield gmsh


def _set_bounding_box(gmsh: Any, corners: list[list[float]]) -> None:
    """Restore Gmsh's bounding box, by synchronising a model that has just those corners.

    Gmsh takes its default mesh size from the box of whichever model was last synchronised.
    """
    gmsh.model.add(_MODEL)
    for corner in corners:
        gmsh.model.geo.addPoint(*corner)
    gmsh.model.geo.synchronize()
    gmsh.model.remove()


def _add_surface(geo: Any, island: shapely.Polygon, outline: ScaledRegion) -> None:
    if outline.angle:
        loops = [_round_loop(geo, outline)]
    else:
        rings = [as_complex(shapely.get_coordinates(ring)) for ring in shapely.get_rings(island)]
        tags = {z: geo.addPoint(z.real, z.imag, 0) for z in np.unique(np.concatenate(rings))}
        loops = [[geo.addLine(tags[a], tags[b]) for a, b in itertools.pairwise(r)] for r in rings]
    geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops])


def _round_loop(geo: Any, outline: ScaledRegion) -> list[int]:
    """The curves around a disk or a sector. Gmsh's arcs are less than half a circle."""
    is_disk = len(outline.corners) == 0
    end = 1 + 0j if is_disk else outline.corners[-1]
    count = math.ceil(outline.angle / (0.7 * math.pi))
    stops = [0j, *np.exp(1j * outline.angle * np.arange(count) / count), end]
    tags = {z: geo.addPoint(z.real, z.imag, 0) for z in dict.fromkeys(stops)}
    center, *rim = (tags[z] for z in stops)
    arcs = [geo.addCircleArc(a, center, b) for a, b in itertools.pairwise(rim)]
    return arcs if is_disk else [geo.addLine(center, rim[0]), *arcs, geo.addLine(rim[-1], center)]


def _generate(gmsh: Any, size: float) -> Cells:
    """Mesh the model afresh, with edges of about the given size."""
    gmsh.model.mesh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    try:
        gmsh.model.mesh.generate(2)
    except Exception as error:  # Gmsh raises nothing more specific.
        raise MeshError(f"Gmsh cannot mesh the region ({error}); try create_voronoi.") from None
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 2))
    points[tags] = coordinates.reshape(-1, 3)[:, :2]
    triangles: Array = gmsh.model.mesh.getElementsByType(2)[1].astype(np.int64).reshape(-1, 3)
    if len(triangles) == 0:
        raise MeshError("Gmsh made no triangles of the region; try create_voronoi.")
    a, b, c = points[triangles.T]
    vertices = np.where(cross(b - a, c - a)[:, None] < 0, triangles[:, ::-1], triangles).ravel()
    offsets = np.arange(0, len(vertices) + 1, 3)
    return Cells.plain(Polygons.straight(offsets, points[vertices]), vertices)
