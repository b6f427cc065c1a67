"""Centroidal Voronoi meshes. Rank 0 makes them, so they are the same on any number of ranks."""

import functools
import math
import numbers
from collections.abc import Callable

import numpy as np
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.outline import ScaledRegion, as_complex, boundary_sides, polygons_of
from vem_petsc.meshing.progress import progress
from vem_petsc.meshing.regions import Region, Sector, checked_count
from vem_petsc.meshing.voronoi.levelling import levelled
from vem_petsc.meshing.voronoi.lloyd import centroidal_sites
from vem_petsc.meshing.voronoi.scattering import dealt_points, even_points
from vem_petsc.meshing.voronoi.sizing import Size, Sizing, check_size
from vem_petsc.meshing.voronoi.tidying import tidy
from vem_petsc.meshing.voronoi.tiling import (
    cut_beyond_slit,
    threaded_tiles,
    voronoi_tiles,
    with_count,
)
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array

__all__ = ["boundary_sides", "create_voronoi", "voronoi_cells"]

# Sites move at random by this fraction of a cell, or a symmetric mesh's edges would hit corners.
_SHAKE = 1e-4
_SLIT_ANGLE = 1.9 * math.pi


def create_voronoi(
    comm: MPI.Comm,
    region: Region,
    num_cells: int,
    *,
    chart: Chart | None = None,
    seed: int = 0,
    curved: bool = True,
    size: Size = None,
) -> Mesh:
    """Mesh a region with centroidal Voronoi polygons, keeping all its corners.

    Args:
        comm: The communicator.
        region: A `Polygon`, `Disk` or `Sector` of the chart plane.
        num_cells: Exactly how many cells to make.
        chart: Maps the region onto a surface.
        seed: Chooses the starting points.
        curved: If false, chords replace the arcs of the boundary.
        size: By default the cells are round and of one size in the chart, and with "even" on the
            surface. A function of points (3, n) gives their relative width there; rank 0 calls it.
    """
    metric = shared_metric(comm, chart)
    with collective(comm):
        check_size(size)
    make = functools.partial(
        voronoi_cells, region, num_cells, seed, curved, Sizing.of(metric, size)
    )
    msh = build_mesh(comm, [metric], on_root(comm, make, Cells.empty()))
    warn_of_open_seam(msh)
    return msh


@stage("Mesh")
def voronoi_cells(
    region: Region, num_cells: int, seed: int, curved: bool = True, sizing: Sizing | None = None
) -> Cells:
    """The cells of `create_voronoi`, on one rank."""
    count = checked_count(num_cells, "the number of cells")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise MeshError(f"the seed must be an integer, 0 or more, not {seed!r}.")
    outline = ScaledRegion.of(region, count)
    rng = np.random.default_rng(seed)
    islands = outline.islands
    tiles = []
    sizing = sizing and sizing.moved(outline.origin, outline.scale)
    areas = shapely.area(islands)
    if sizing is not None and len(islands) > 1:
        rough = np.ceil(count * areas / areas.sum()).astype(int)
        areas = np.array(
            [sizing.cloud(*each, rng)[1].sum() for each in zip(islands, rough, strict=True)]
        )
    with progress(f"{count} Voronoi cells", count) as advance:
        for island, share in zip(islands, _shares(islands, areas, count), strict=True):
            tiles.append(_tiles(island, share, sizing, rng, advance))
            if len(tiles[-1]) > share:
                place = outline.origin + outline.scale * shapely.get_coordinates(island)[0]
                raise MeshError(
                    f"found no way round the {len(island.interiors)} holes of the region at "
                    f"{format_point(place)} with {share} cells; ask for more cells."
                )
        if isinstance(region, Sector) and region.angle > _SLIT_ANGLE and count > 1:
            tiles = [cut_beyond_slit(tiles[0], sizing.masses if sizing else shapely.area)]
        cells = tidy(_join(tiles), outline)
        return outline.to_chart(levelled(cells, sizing) if sizing else cells, curved)


def _shares(islands: Array, areas: Array, count: int) -> list[int]:
    """The cells of each island: in proportion to its area, but no fewer than it needs."""
    least = 1 + (shapely.get_num_interior_rings(islands) > 0)
    if count < least.sum():
        raise MeshError(
            f"the region needs at least {least.sum()} cells, not {count}: one for each of its "
            f"{len(islands)} separate part(s), and two for a part with holes."
        )
    ideal = areas * (count / areas.sum())
    is_small = np.zeros(len(islands), bool)
    while (ideal < least - 1e-9).any():
        is_small |= ideal < least - 1e-9
        density = (count - least[is_small].sum()) / areas[~is_small].sum()
        ideal = np.where(is_small, least, density * areas)
    shares = np.maximum(ideal.astype(np.int64), least)
    shares[np.argsort(shares - ideal, kind="stable")[: count - shares.sum()]] += 1
    return shares.tolist()


def _tiles(
    island: shapely.Polygon,
    count: int,
    sizing: Sizing | None,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Array:
    """`count` tiles of an island, or more if no way round its holes is found.

    A cell with holes counts twice. If such cells are too many, fewer sites are tried.
    """
    size = math.sqrt(island.area / count)
    num_sites = count
    measure = shapely.area
    while num_sites:
        if sizing is None:
            sites = even_points(island, num_sites, rng)
        else:
            sites = dealt_points(*sizing.cloud(island, num_sites, rng), num_sites, rng)
            size, measure = size * _SHAKE, sizing.masses  # Some cells may be much smaller.
        sites = centroidal_sites(island, sites, sizing, lambda share: advance(share * count))
        shapes = sizing(sites).shapes if sizing else None
        sites += _SHAKE * size * rng.uniform(-1, 1, sites.shape)
        tiles = with_count(voronoi_tiles(island, sites, shapes), count, rng, measure)
        if len(tiles) == count:
            return tiles
        num_sites = max(int(0.9 * num_sites * count / len(tiles)), min(num_sites - 1, 1))
    return with_count(threaded_tiles(island), count, rng)


def _join(islands: list[Array]) -> Cells:
    """Give corners at one place one vertex, unless they lie on two islands that touch there."""
    tiles = shapely.orient_polygons(np.concatenate(islands))
    polygons = polygons_of(shapely.get_exterior_ring(tiles))
    places = np.unique(as_complex(polygons.corners), return_inverse=True)[1]
    owners = np.repeat(np.arange(len(islands)), [len(each) for each in islands])[polygons.owners]
    return Cells.plain(polygons, np.unique(owners * len(places) + places, return_inverse=True)[1])
