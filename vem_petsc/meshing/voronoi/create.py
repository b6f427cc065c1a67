"""Centroidal Voronoi meshes. Rank 0 makes them, so they are the same on any number of ranks."""

import functools
import math
import numbers
from collections.abc import Callable

import numpy as np
import scipy
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.lines.network import line_sides, lines_in, on_true_lines, with_lines
from vem_petsc.meshing.lines.polylines import Lines
from vem_petsc.meshing.regions import Region, Sector, checked_count
from vem_petsc.meshing.scaled_region import ScaledRegion, as_complex, chord_angle, polygons_of
from vem_petsc.meshing.voronoi.cutting import cut_tiles
from vem_petsc.meshing.voronoi.levelling import levelled
from vem_petsc.meshing.voronoi.lloyd import centroidal_sites
from vem_petsc.meshing.voronoi.merging import without_fragments
from vem_petsc.meshing.voronoi.scattering import even_points, stratified_sample
from vem_petsc.meshing.voronoi.sizing import Size, Sizing, check_size
from vem_petsc.meshing.voronoi.tidying import tidy
from vem_petsc.meshing.voronoi.tiling import (
    Measure,
    cut_beyond_slit,
    threaded_tiles,
    voronoi_tiles,
    with_count,
)
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.progress import progress

# Sites move at random by this fraction of a cell's width. Otherwise the edges of a symmetric mesh
# would run exactly into the region's corners.
_SHAKE = 1e-4
_SLIT_ANGLE = 1.9 * math.pi  # In a wider sector, a cell is kept from wrapping round the tip.


def create_voronoi(
    comm: MPI.Comm,
    region: Region,
    num_cells: int,
    *,
    chart: Chart | None = None,
    seed: int = 0,
    curved: bool = True,
    size: Size = None,
    lines: Lines | None = None,
) -> Mesh:
    """Mesh a region with centroidal Voronoi polygons, keeping all its corners.

    Args:
        comm: The communicator.
        region: A `Polygon`, `Disk` or `Sector` of the chart plane, or a polygon of shapely.
        num_cells: How many cells to make: exactly, or with `lines` roughly.
        chart: Maps the region onto a surface.
        seed: Chooses the starting points.
        curved: If false, chords replace the arcs of the boundary.
        size: By default the cells are round and of equal size in the chart. With "even" they are
            round and of equal size on the surface. A function of points (3, n) gives the relative
            width of the cells at those points; only rank 0 calls it.
        lines: Polylines in the chart that the edges must follow: lists of points, or lines of
            shapely. `locate_edges_along` finds their edges.
    """
    metric = shared_metric(comm, chart)
    with collective(comm):
        check_size(size)
    sizing = Sizing.of(metric, size)
    make = functools.partial(voronoi_cells, region, num_cells, seed, curved, sizing, lines)
    msh = build_mesh(comm, [metric], on_root(comm, make, Cells.empty()))
    warn_of_open_seam(msh)
    return msh


@stage("Mesh")
def voronoi_cells(
    region: Region,
    num_cells: int,
    seed: int,
    curved: bool = True,
    sizing: Sizing | None = None,
    lines: Lines | None = None,
) -> Cells:
    """The cells of `create_voronoi`, on one rank."""
    count = checked_count(num_cells, "the number of cells")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise MeshError(f"the seed must be an integer, 0 or more, not {seed!r}.")
    scaled = ScaledRegion.of(region, count)
    scaled = with_lines(scaled, lines, chord_angle(scaled.angle, count))
    has_apex = isinstance(region, Sector) and region.angle > _SLIT_ANGLE
    rng = np.random.default_rng(seed)
    if sizing is not None:
        sizing = sizing.moved(scaled.origin, scaled.scale)
    masses = _island_masses(scaled.islands, count, sizing, rng)
    shares = _shares(scaled.islands, masses, count)

    with progress(f"{count} Voronoi cells", count) as advance:
        island_tiles = []
        for island, share in zip(scaled.islands, shares, strict=True):
            segments = lines_in(island, scaled)
            if len(segments):
                tiles = _tile_along(island, segments, share, has_apex, sizing, rng, advance)
                island_tiles.append(tiles)
                continue

            tiles = _tile_island(island, share, sizing, rng, advance)
            if len(tiles) > share:
                place = scaled.origin + scaled.scale * shapely.get_coordinates(island)[0]
                raise MeshError(
                    f"found no way round the {len(island.interiors)} holes of the region at "
                    f"{format_point(place)} with {share} cells; ask for more cells."
                )
            island_tiles.append(tiles)

        if has_apex and count > 1 and len(scaled.lines) == 0:
            island_tiles = [cut_beyond_slit(island_tiles[0], _measure(sizing))]
        cells = tidy(_as_cells(island_tiles), scaled)
        if sizing is not None:
            cells = levelled(cells, sizing, line_sides(cells, scaled))
        return scaled.to_chart(on_true_lines(cells, scaled), curved)


def _measure(sizing: Sizing | None) -> Measure:
    return shapely.area if sizing is None else sizing.masses


def _island_masses(
    islands: Array, count: int, sizing: Sizing | None, rng: np.random.Generator
) -> Array:
    """The area of each island, up to a common factor, in the metric of `sizing` if there is one."""
    areas = shapely.area(islands)
    if sizing is None or len(islands) == 1:
        return areas
    rough_shares = np.ceil(count * areas / areas.sum()).astype(int)
    pairs = zip(islands, rough_shares, strict=True)
    return np.array([sizing.cloud(island, share, rng).masses.sum() for island, share in pairs])


def _shares(islands: Array, masses: Array, count: int) -> list[int]:
    """The number of cells of each island: in proportion to its mass, but no fewer than it needs."""
    needed = np.where(shapely.get_num_interior_rings(islands) > 0, 2, 1)
    if count < needed.sum():
        raise MeshError(
            f"the region needs at least {needed.sum()} cells, not {count}: one for each of its "
            f"{len(islands)} separate part(s), and two for a part with holes."
        )

    # Small islands get what they need, and the others divide the rest.
    ideal = masses * (count / masses.sum())
    is_small = np.zeros(len(islands), bool)
    while (ideal < needed - 1e-9).any():
        is_small |= ideal < needed - 1e-9
        cells_per_mass = (count - needed[is_small].sum()) / masses[~is_small].sum()
        ideal = np.where(is_small, needed, cells_per_mass * masses)

    # Round down, and give the cells that are left over to the largest remainders.
    shares = np.maximum(ideal.astype(np.int64), needed)
    by_remainder = np.argsort(shares - ideal, kind="stable")
    shares[by_remainder[: count - shares.sum()]] += 1
    return shares.tolist()


def _tile_island(
    island: shapely.Polygon,
    count: int,
    sizing: Sizing | None,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Array:
    """Cut an island into `count` polygons, or more if so few cannot all be free of holes.

    A Voronoi cell with holes gives two tiles. If that makes too many, fewer sites are tried.
    """
    cell_width = math.sqrt(island.area / count)
    num_sites = count
    while True:
        sites = _first_sites(island, num_sites, sizing, rng)
        if sizing is not None:
            cell_width *= _SHAKE  # Some cells may be much smaller than the mean.
        sites = centroidal_sites(island, sites, sizing, lambda share: advance(share * count))
        metrics = None if sizing is None else sizing(sites).unit_metrics
        sites += _SHAKE * cell_width * rng.uniform(-1, 1, sites.shape)

        tiles = with_count(voronoi_tiles(island, sites, metrics), count, rng, _measure(sizing))
        if len(tiles) == count:
            return tiles
        if num_sites == 1:
            break
        num_sites = max(int(0.9 * num_sites * count / len(tiles)), 1)
    return with_count(threaded_tiles(island), count, rng)


def _tile_along(
    island: shapely.Polygon,
    lines: Array,
    count: int,
    has_apex: bool,
    sizing: Sizing | None,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Array:
    """Cut an island into about `count` polygons whose sides follow the segments `lines`."""
    sites = _first_sites(island, count, sizing, rng)
    for walls in (None, lines):
        sites = centroidal_sites(
            island, sites, sizing, lambda done: advance(done * count / 2), walls
        )
    metrics = None if sizing is None else sizing(sites).unit_metrics
    spacings, _ = scipy.spatial.KDTree(sites).query(sites, [2])
    sites += _SHAKE * spacings.clip(max=1) * rng.uniform(-1, 1, sites.shape)

    tiles, barriers = cut_tiles(island, lines, sites, metrics, has_apex, rng)
    return without_fragments(tiles, barriers, count, _measure(sizing))


def _first_sites(
    island: shapely.Polygon, count: int, sizing: Sizing | None, rng: np.random.Generator
) -> Array:
    """The sites from which Lloyd's algorithm starts."""
    if sizing is None:
        return even_points(island, count, rng)
    cloud = sizing.cloud(island, count, rng)
    return stratified_sample(cloud.points, cloud.masses, count, rng)


def _as_cells(island_tiles: list[Array]) -> Cells:
    """The tiles as cells. Corners at one place share a vertex, unless they are on two islands."""
    tiles = shapely.orient_polygons(np.concatenate(island_tiles))
    polygons = polygons_of(shapely.get_exterior_ring(tiles))
    _, places = np.unique(as_complex(polygons.corners), return_inverse=True)

    tile_islands = np.repeat(np.arange(len(island_tiles)), [len(group) for group in island_tiles])
    keys = tile_islands[polygons.owners] * len(places) + places
    _, vertices = np.unique(keys, return_inverse=True)
    return Cells.plain(polygons, vertices)
