"""Triangles that Gmsh makes in a region."""

import signal

import numpy as np
import pytest
from meshing import REGIONS, SHAPES, check_mesh_of, check_round_mesh, roundness
from support import area

from vem_petsc import MeshError, mesh, surface
from vem_petsc.meshing.triangulation import triangle_cells


@pytest.fixture(autouse=True)
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh cannot be loaded")
    return gmsh


@pytest.mark.parametrize("name", sorted(set(SHAPES) - {"map", "spiral"}))
def test_hard_regions_are_tiled(name):
    cells = triangle_cells(REGIONS[name], 300)
    assert (cells.polygons.sizes == 3).all()
    assert len(cells) == pytest.approx(300, 0.15)
    check_mesh_of(SHAPES[name], cells)


def test_a_region_of_many_corners_gets_more_triangles():
    cells = triangle_cells(REGIONS["map"], 10)
    assert len(cells) >= 430  # The region has 430 corners and one hole.
    check_mesh_of(SHAPES["map"], cells)


@pytest.mark.parametrize(
    "region",
    [mesh.Disk(3e-6), mesh.Sector(np.pi / 2), mesh.Sector(4, 5e6), mesh.Sector(2 * np.pi)],
    ids=repr,
)
def test_arcs_are_exact(region):
    check_round_mesh(region, triangle_cells(region, 1))
    cells = triangle_cells(region, 200)
    check_round_mesh(region, cells)
    assert len(cells) == pytest.approx(200, 0.1)
    assert roundness(cells.polygons).min() > 0.15
    assert len(triangle_cells(region, 200, curved=False).polygons.curved) == 0


def test_the_users_gmsh_is_left_as_it_was(gmsh, capfd):
    handler = signal.getsignal(signal.SIGINT)
    alone = triangle_cells(mesh.Disk(), 50)
    assert not gmsh.isInitialized()
    assert signal.getsignal(signal.SIGINT) == handler
    assert capfd.readouterr().out == ""

    options = {"Mesh.RecombineAll": 1, "Mesh.ElementOrder": 2, "Mesh.MeshSizeFactor": 2}
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("plate")
        gmsh.model.occ.addRectangle(0, 0, 0, 50, 20)
        gmsh.model.occ.synchronize()
        gmsh.model.add("other")
        gmsh.model.setCurrent("plate")
        gmsh.model.mesh.generate(2)
        models = gmsh.model.list()
        nodes = gmsh.model.mesh.getNodes()[1]

        cells = triangle_cells(mesh.Disk(), 50)
        assert np.array_equal(cells.polygons.corners, alone.polygons.corners)
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "plate")
        assert {name: gmsh.option.getNumber(name) for name in options} == options
        assert np.array_equal(gmsh.model.mesh.getNodes()[1], nodes)
        assert gmsh.option.getNumber("General.BoundingBoxSize") == pytest.approx(np.hypot(50, 20))

        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        assert gmsh.model.mesh.getNodes()[1] == pytest.approx(nodes)
    finally:
        gmsh.finalize()


@pytest.mark.parallel
def test_a_hemisphere_of_triangles(comm):
    msh = mesh.create_triangulation(comm, mesh.Disk(), 100, chart=surface.stereographic("south"))
    assert area(msh) == pytest.approx(2 * np.pi, 1e-12)
    with pytest.raises(MeshError, match="positive integer"):
        mesh.create_triangulation(comm, mesh.Disk(), 0)
