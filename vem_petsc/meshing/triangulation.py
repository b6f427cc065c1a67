"""Triangle meshes by Gmsh. Rank 0 makes them, so they are the same on any number of ranks."""

import itertools
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.lines.flipping import without_flat_triangles
from vem_petsc.meshing.lines.network import lines_in, on_true_lines, with_lines
from vem_petsc.meshing.lines.polylines import Lines
from vem_petsc.meshing.lines.segments import ON_SEGMENT
from vem_petsc.meshing.regions import Region, checked_count
from vem_petsc.meshing.scaled_region import ScaledRegion, as_complex
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array, cross
from vem_petsc.utilities.gmsh_session import TRIANGLE, temporary_model
from vem_petsc.utilities.progress import progress

_CLOSE_ENOUGH = 0.05  # The search for a size ends at this relative error in the number of cells.
_ATTEMPTS = 6
_ARC_STEP = 0.6 * math.pi  # A round region with lines is cut into arcs of at most this angle.


def create_triangulation(
    comm: MPI.Comm,
    region: Region,
    num_cells: int,
    *,
    chart: Chart | None = None,
    curved: bool = True,
    lines: Lines | None = None,
) -> Mesh:
    """Mesh a region with Gmsh's triangles, keeping all its corners.

    Args:
        comm: The communicator.
        region: A `Polygon`, `Disk` or `Sector` of the chart plane, or a polygon of shapely.
        num_cells: About how many triangles to make. A region with more corners gets more.
        chart: Maps the region onto a surface.
        curved: If false, chords replace the arcs of the boundary.
        lines: Polylines in the chart that the edges must follow: lists of points, or lines of
            shapely. `locate_edges_along` finds their edges.
    """
    metric = shared_metric(comm, chart)
    cells = on_root(comm, lambda: triangle_cells(region, num_cells, curved, lines), Cells.empty())
    msh = build_mesh(comm, [metric], cells)
    warn_of_open_seam(msh)
    return msh


@stage("Mesh")
def triangle_cells(
    region: Region, num_cells: int, curved: bool = True, lines: Lines | None = None
) -> Cells:
    """The cells of `create_triangulation`, on one rank."""
    count = checked_count(num_cells, "the number of cells")
    scaled = ScaledRegion.of(region, count)
    area = shapely.area(scaled.islands).sum()
    perimeter = shapely.length(scaled.islands).sum()
    # The first size suits a wide region, which equilateral triangles fill. The second suits a thin
    # region, which has one triangle for each boundary edge.
    size = max(math.sqrt(4 / math.sqrt(3) * area / count), perimeter / (count + 2))
    lined = with_lines(scaled, lines, _ARC_STEP)

    with temporary_model() as gmsh, progress(f"About {count} triangles", _ATTEMPTS) as advance:
        if lined is scaled:
            for island in scaled.islands:
                _add_surface(gmsh, island, scaled)
            gmsh.model.geo.synchronize()
        else:
            _add_surfaces_with_lines(gmsh, lined)
        cells = _nearest_mesh(gmsh, count, size, advance)

    if not scaled.angle and not math.isclose(cells.polygons.areas().sum(), area, rel_tol=1e-8):
        raise MeshError("Gmsh's triangles do not fill the region; try create_voronoi.")
    cells = without_flat_triangles(cells, lined)
    return lined.to_chart(on_true_lines(cells, lined), curved)


def _nearest_mesh(
    gmsh: ModuleType, count: int, size: float, advance: Callable[[float], None]
) -> Cells:
    """Try a few mesh sizes, from `size` on. Return the mesh whose cell count is nearest `count`."""
    too_fine = 0.0
    too_coarse = math.inf
    meshes = []
    for _ in range(_ATTEMPTS):
        meshes.append(_generate(gmsh, size))
        advance(1)
        ratio = len(meshes[-1]) / count
        if abs(ratio - 1) <= _CLOSE_ENOUGH:
            break

        if ratio > 1:
            too_fine = size
        else:
            too_coarse = size
        size *= ratio**0.6
        if not too_fine < size < too_coarse:
            size = (too_fine + too_coarse) / 2
    return min(meshes, key=lambda cells: abs(math.log(len(cells) / count)))


def _add_surface(gmsh: ModuleType, island: shapely.Polygon, scaled: ScaledRegion) -> None:
    """Add an island of the region to the model."""
    geo = gmsh.model.geo
    loops = [_add_round_loop(gmsh, scaled)] if scaled.angle else _add_straight_loops(gmsh, island)
    geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops])


def _add_surfaces_with_lines(gmsh: ModuleType, scaled: ScaledRegion) -> None:
    """Add all islands of a region to the model, and embed its lines in them."""
    geo = gmsh.model.geo
    center = geo.addPoint(0, 0, 0) if scaled.angle else None
    embedded = {}
    for island in scaled.islands:
        lines = lines_in(island, scaled)
        rings = [as_complex(shapely.get_coordinates(ring)) for ring in shapely.get_rings(island)]
        points = np.unique(np.concatenate([*rings, lines.ravel()]))
        tags = {z: geo.addPoint(z.real, z.imag, 0) for z in points}

        loops = []
        for ring in rings:
            curves = []
            for a, b in itertools.pairwise(ring):
                if center is not None and min(abs(a), abs(b)) > 1 - ON_SEGMENT:
                    curves.append(geo.addCircleArc(tags[a], center, tags[b]))
                else:
                    curves.append(geo.addLine(tags[a], tags[b]))
            loops.append(geo.addCurveLoop(curves))
        embedded[geo.addPlaneSurface(loops)] = [geo.addLine(tags[a], tags[b]) for a, b in lines]

    geo.synchronize()
    for surface, curves in embedded.items():
        gmsh.model.mesh.embed(1, curves, 2, surface)


def _add_straight_loops(gmsh: ModuleType, island: shapely.Polygon) -> list[list[int]]:
    """Add the sides of a polygon, and return their tags ring by ring."""
    geo = gmsh.model.geo
    rings = [as_complex(shapely.get_coordinates(ring)) for ring in shapely.get_rings(island)]
    tags = {z: geo.addPoint(z.real, z.imag, 0) for z in np.unique(np.concatenate(rings))}
    loops = []
    for ring in rings:
        loops.append([geo.addLine(tags[a], tags[b]) for a, b in itertools.pairwise(ring)])
    return loops


def _add_round_loop(gmsh: ModuleType, scaled: ScaledRegion) -> list[int]:
    """Add the curves round a disk or a sector, and return their tags."""
    geo = gmsh.model.geo
    is_disk = len(scaled.corners) == 0
    num_arcs = math.ceil(scaled.angle / (0.7 * math.pi))  # Gmsh's arcs must be less than π.
    arc_starts = np.exp(1j * scaled.angle * np.arange(num_arcs) / num_arcs)
    last_end = 1 + 0j if is_disk else scaled.corners[-1]

    points = [0j, *arc_starts, last_end]
    tags = {z: geo.addPoint(z.real, z.imag, 0) for z in dict.fromkeys(points)}
    center, *on_circle = (tags[z] for z in points)
    arcs = [geo.addCircleArc(a, center, b) for a, b in itertools.pairwise(on_circle)]
    if is_disk:
        return arcs
    return [geo.addLine(center, on_circle[0]), *arcs, geo.addLine(on_circle[-1], center)]


def _generate(gmsh: ModuleType, size: float) -> Cells:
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
    _, node_tags = gmsh.model.mesh.getElementsByType(TRIANGLE)
    triangles: Array = node_tags.astype(np.int64).reshape(-1, 3)
    if len(triangles) == 0:
        raise MeshError("Gmsh made no triangles of the region; try create_voronoi.")

    a, b, c = points[triangles.T]
    is_clockwise = cross(b - a, c - a) < 0
    vertices = np.where(is_clockwise[:, None], triangles[:, ::-1], triangles).ravel()
    offsets = np.arange(0, len(vertices) + 1, 3)
    return Cells.plain(Polygons.straight(offsets, points[vertices]), vertices)
