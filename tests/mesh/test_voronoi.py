"""Centroidal Voronoi meshes of plane regions."""

import io
import sys

import numpy as np
import pytest
import shapely
import ufl
from meshing import (
    REGIONS,
    SHAPES,
    SQUARE,
    check_mesh_of,
    check_round_mesh,
    least_cells,
    random_shape,
    roundness,
    side_lengths,
)
from mpi4py import MPI
from support import area, solve_dirichlet

from vem_petsc import MeshError, fem, mesh, surface
from vem_petsc.meshing.regions import region_from_shapely
from vem_petsc.meshing.scaled_region import boundary_sides
from vem_petsc.meshing.voronoi.create import voronoi_cells
from vem_petsc.meshing.voronoi.tiling import threaded_tiles
from vem_petsc.utilities import progress


@pytest.mark.parametrize("name", SHAPES)
def test_hard_regions_are_tiled(name):
    for count in (least_cells(SHAPES[name]), 40):
        cells = voronoi_cells(REGIONS[name], count, 0)
        assert len(cells) == count
        check_mesh_of(SHAPES[name], cells)


@pytest.mark.parametrize("seed", range(18))
def test_random_regions_are_tiled(seed):
    shape = random_shape(seed)
    count = least_cells(shape) + 3 + 7 * seed % 50
    cells = voronoi_cells(region_from_shapely(shape), count, seed)
    assert len(cells) == count
    check_mesh_of(shape, cells)


@pytest.mark.parametrize(
    "region",
    [mesh.Disk(3e-6), mesh.Sector(0.01), mesh.Sector(np.pi, 5e6), mesh.Sector(2 * np.pi)],
    ids=repr,
)
def test_arcs_are_exact(region):
    for count in (1, 2, 3, 30):
        cells = voronoi_cells(region, count, 1)
        assert len(cells) == count
        check_round_mesh(region, cells)


@pytest.mark.parametrize("count", [2, 5, 40])
def test_no_cell_wraps_round_a_slit(count):
    polygons = voronoi_cells(mesh.Sector(2 * np.pi), count, 0).polygons
    assert shapely.is_simple(shapely.linearrings(polygons.corners, indices=polygons.owners)).all()
    assert polygons.areas().min() > 0.3 * np.pi / count


def test_chords_replace_arcs():
    cells = voronoi_cells(mesh.Disk(2), 50, 0, curved=False)
    assert len(cells.polygons.curved) == 0
    assert np.hypot(*cells.polygons.corners[boundary_sides(cells)].T) == pytest.approx(2)


@pytest.mark.parametrize("region", [mesh.Disk(), REGIONS["L"], REGIONS["tiny edges"]], ids=repr)
@pytest.mark.parametrize("count", [25, 400])
def test_cells_are_even_and_round_without_short_edges(region, count):
    polygons = voronoi_cells(region, count, 0).polygons
    relative_areas = polygons.areas() * count / region.area
    assert relative_areas.min() > 0.6
    assert relative_areas.max() < 1.5
    assert roundness(polygons).min() > 0.35

    # A side between two of the region's own corners may be short.
    is_given = np.isin(polygons.corners, shapely.get_coordinates(SHAPES["tiny edges"])).all(axis=1)
    is_given_side = is_given & is_given[polygons.following]
    assert side_lengths(polygons)[~is_given_side].min() > 0.08 * np.sqrt(region.area / count)


def test_two_cells_without_holes_tile_a_region_of_many_holes():
    bars = [shapely.box(i, 1 + j, i + 0.3, 1.8 + j) for i in range(1, 6) for j in range(3)]
    horseshoe = shapely.box(0.5, 0.5, 6, 4.5) - shapely.box(0.6, 0.6, 7, 4.4)
    shape = shapely.box(0, 0, 7, 5) - shapely.union_all([*bars, horseshoe])
    tiles = threaded_tiles(shape)
    assert shapely.get_num_interior_rings(tiles).tolist() == [0, 0]
    assert shapely.area(tiles).sum() == pytest.approx(shape.area, 1e-13)
    for count in (2, 3):
        check_mesh_of(shape, voronoi_cells(region_from_shapely(shape), count, 0))


def test_islands_share_the_cells_by_area():
    islands = [shapely.box(0, 0, 3, 1), shapely.box(3, 1, 4, 2), shapely.box(5, 0, 5.01, 0.01)]
    cells = voronoi_cells(region_from_shapely(shapely.MultiPolygon(islands)), 41, 0)
    x = np.bincount(cells.polygons.owners, cells.polygons.corners[:, 0]) / cells.polygons.sizes
    assert np.histogram(x, [0, 3, 4, 6])[0].tolist() == [30, 10, 1]

    # Where two islands touch, each has a vertex of its own.
    is_at_contact = (cells.polygons.corners == [3, 1]).all(axis=1)
    assert len(set(cells.vertices[is_at_contact])) == 2


def test_the_seed_decides_the_mesh():
    first, again, other = (voronoi_cells(REGIONS["L"], 20, s).polygons.corners for s in (4, 4, 5))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("name", ["pinholes", "map", "tiny edges"])
def test_cubics_are_reproduced(comm, name):
    msh = mesh.create_voronoi(comm, REGIONS[name], 25)
    low, high = np.reshape(SHAPES[name].bounds, (2, 2))
    point = ufl.SpatialCoordinate(msh)
    x, y = ((point[i] - low[i]) / (high - low)[i] for i in (0, 1))
    exact = x**3 - 2 * x * y**2 + y
    uh = solve_dirichlet(fem.functionspace(msh, ("VEM", 3)), exact)
    assert fem.errornorm(uh, exact) < 1e-9 * np.sqrt(SHAPES[name].area)


@pytest.mark.parallel
def test_any_number_of_ranks_gives_one_mesh(comm):
    chart = surface.stereographic("north")
    areas = []
    for communicator in (comm, MPI.COMM_SELF):
        msh = mesh.create_voronoi(communicator, mesh.Sector(2.0), 60, chart=chart, seed=3)
        local_areas = msh.geometry.cells.polygons.areas()
        areas.append(np.sort(np.concatenate(communicator.allgather(local_areas))))
        assert area(msh) == pytest.approx(2.0, 1e-12)
    assert areas[0] == pytest.approx(areas[1], 1e-14)


@pytest.mark.parallel
def test_errors_reach_every_rank(comm):
    with pytest.raises(MeshError, match="at least 2 cells"):
        mesh.create_voronoi(comm, REGIONS["ring"], 1)
    with pytest.raises(MeshError, match="positive integer"):
        mesh.create_voronoi(comm, mesh.Disk(), 2.5)
    with pytest.raises(MeshError, match="seed"):
        mesh.create_voronoi(comm, mesh.Disk(), 2, seed=None)
    with pytest.raises(TypeError, match="mesh.Polygon"):
        mesh.create_voronoi(comm, SQUARE, 2)


@pytest.mark.parametrize(
    ("is_terminal", "delay", "is_shown"), [(True, 0, True), (True, 1e3, False), (False, 0, False)]
)
def test_progress_is_for_long_meshing_on_a_terminal(monkeypatch, is_terminal, delay, is_shown):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", delay)
    voronoi_cells(mesh.Disk(), 5, 0)
    assert ("5 Voronoi cells" in stream.getvalue()) == is_shown


@pytest.mark.parametrize("cells", [20, 60, 240])
def test_rounding_errors_do_not_choose_the_mesh(comm, cells):
    disks = [mesh.Disk(1 + i * np.finfo(float).eps) for i in range(6)]
    first, *others = (mesh.create_voronoi(comm, disk, cells).geometry.x for disk in disks)
    for points in others:
        assert np.sort(points[:, 0]) == pytest.approx(np.sort(first[:, 0]), abs=1e-9)
