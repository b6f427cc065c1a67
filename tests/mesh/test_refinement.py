"""Uniform refinement, which splits every cell."""

import dataclasses

import numpy as np
import pytest
import ufl
from meshing import REGIONS, SHAPES, check_cells, check_mesh_of, curved_cells, roundness
from mpi4py import MPI
from support import area, integral, mass, mesh_from_root, orders, solve_dirichlet, stiffness

from vem_petsc import MeshError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import build_mesh, metric_of


def counts(msh):
    return [msh.topology.index_map(dim).size_global for dim in range(3)]


def refined(msh, times):
    for _ in range(times):
        msh = mesh.refine(msh)
    return msh


@pytest.mark.parametrize("name", ["comb", "spiral", "pinholes", "map", "needle"])
def test_cells_that_are_not_star_shaped(comm, name):
    fine = refined(mesh.create_voronoi(comm, REGIONS[name], 2), 3)
    assert counts(fine)[2] >= 128
    check_mesh_of(SHAPES[name], fine.geometry.cells)


@pytest.mark.parametrize("name", curved_cells())
def test_curved_cells(comm, name):
    polygons, exact_area, perimeter = curved_cells()[name]
    sides = np.arange(len(polygons.corners))
    cells = dataclasses.replace(Cells.plain(polygons, sides), labels=sides)
    fine = refined(build_mesh(comm, [metric_of(None)], cells), 3)
    check_cells(fine.geometry.cells, exact_area, perimeter, 1e-11)
    assert sorted(fine.topology.original_cell_index) == list(range(counts(fine)[2]))
    assert counts(fine)[2] >= 8


@pytest.mark.parametrize("cell_type", mesh.CellType)
def test_structured_meshes_stay_structured(comm, cell_type):
    def cell_corners(msh):
        corners = msh.geometry.cells.polygons.corners @ [1, 1j]
        return set(map(tuple, np.sort(corners.reshape(-1, cell_type.value)).tolist()))

    coarse = mesh.create_rectangle(comm, [[0, 0], [90, 1]], (1, 1), cell_type)
    direct = mesh.create_rectangle(comm, [[0, 0], [90, 1]], (4, 4), cell_type)
    assert cell_corners(refined(coarse, 2)) == cell_corners(direct)


def test_repeated_refinement_does_not_degenerate(comm):
    # One cell has a hanging node, and the other is not convex.
    points = [[0, 0], [1, 0], [2, 0], [1, 1], [2, 2], [1, 1.4]]
    meshes = mesh_from_root(comm, [[0, 1, 2, 3], [3, 2, 4, 5]], points), mesh.create_sphere(comm, 3)
    for msh in meshes:
        coarse_areas = msh.geometry.cells.polygons.areas()
        polygons = refined(msh, 5).geometry.cells.polygons
        assert roundness(polygons).min() > 0.1
        assert polygons.areas().max() < 4 * coarse_areas.max() / 4**5
        assert polygons.sizes.max() <= 12


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("num_cells", [1, (5, 12)])
def test_the_sphere_stays_closed_and_oriented(comm, num_cells):
    coarse = mesh.create_sphere(comm, num_cells)
    fine = refined(coarse, 2)
    vertices, edges, cells = counts(fine)
    assert vertices - edges + cells == 2
    assert cells >= 16 * counts(coarse)[2]
    assert not fine.topology.is_exterior.any()
    outward = ufl.dot(ufl.CellNormal(fine), ufl.SpatialCoordinate(fine))
    assert integral(outward * ufl.dx(degree=12)) == pytest.approx(4 * np.pi, 1e-11)


@pytest.mark.parallel
def test_orders_on_the_refined_sphere(comm):
    msh = mesh.create_sphere(comm, (12, 16))
    errors = []
    for _ in range(3):
        msh = mesh.refine(msh)
        V = fem.functionspace(msh, ("VEM", 3))
        x = ufl.SpatialCoordinate(msh)
        load = x[0] * x[1] * x[2]
        uh = LinearProblem(stiffness(V) + mass(V), load * ufl.TestFunction(V) * ufl.dx).solve()
        errors.append(fem.errornorm(uh, load / 13))
    assert orders(errors)[-1] == pytest.approx(4, abs=0.3)
    assert errors[-1] < errors[0] / 150


def test_orders_on_refined_cells_that_are_not_convex(comm):
    msh = refined(mesh.create_voronoi(comm, REGIONS["ring"], 3), 1)
    errors = []
    for _ in range(3):
        msh = mesh.refine(msh)
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(3 * x[0]) * ufl.exp(x[1])
        uh = solve_dirichlet(fem.functionspace(msh, ("VEM", 2)), exact)
        errors.append(fem.errornorm(uh, exact))
    assert orders(errors).mean() > 2.7


@pytest.mark.parallel(3, 8)
def test_one_refined_cell_is_balanced_and_gives_the_serial_mesh(comm):
    ordered = []
    for communicator in (comm, MPI.COMM_SELF):
        cells = refined(mesh.create_voronoi(communicator, mesh.Sector(4.0), 1), 3).geometry.cells
        assert len(cells) <= 1.25 * communicator.allreduce(len(cells)) / communicator.size
        indices = np.concatenate(communicator.allgather(cells.indices))
        areas = np.concatenate(communicator.allgather(cells.polygons.areas()))
        ordered.append(areas[np.argsort(indices)])
    assert ordered[0] == pytest.approx(ordered[1], 1e-13)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("n", [1, 6])
def test_tags_pass_to_the_refined_mesh(comm, n):
    msh = mesh.create_rectangle(comm, [[0, 0], [2, 1]], (4 * n, n), mesh.CellType.quadrilateral)
    markers = [
        lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 0),
        lambda x: np.isclose(x[0], 1) | np.isclose(x[0], 2),
        lambda x: x[0] < 1 + 1e-9,
    ]
    # Every marked entity gets two tags: 7, and a second value.
    second_values = [9.5, 9, 9]
    tags = []
    for dim, marker in enumerate(markers):
        entities = mesh.locate_entities(msh, dim, marker)
        values = np.repeat([7, second_values[dim]], len(entities))
        tags.append(mesh.meshtags(msh, dim, np.tile(entities, 2), values))
    tags[2].name = "materials"

    for _ in range(2):
        msh, *tags = mesh.refine(msh, *tags)
    for dim, (marker, tag) in enumerate(zip(markers, tags, strict=True)):
        entities = mesh.locate_entities(msh, dim, marker).tolist()
        assert tag.find(7).tolist() == tag.find(second_values[dim]).tolist() == entities
        assert len(tag.indices) == 2 * len(entities)
    assert tags[2].name == "materials"
    assert integral(1 * ufl.dx(7, domain=msh, subdomain_data=tags[2])) == pytest.approx(1)
    assert integral(1 * ufl.ds(9, domain=msh, subdomain_data=tags[1])) == pytest.approx(1)
    assert area(msh) == pytest.approx(2)


@pytest.mark.parallel
def test_foreign_arguments_are_refused(comm):
    msh, other = (mesh.create_unit_square(comm, 1, 1) for _ in range(2))
    with pytest.raises(MeshError, match="another mesh"):
        mesh.refine(msh, mesh.meshtags(other, 2, [], []))
    with pytest.raises(TypeError, match="every cell"):
        mesh.refine(msh, np.array([0, 1]))
