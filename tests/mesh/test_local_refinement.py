"""Refinement of chosen cells, which leaves hanging nodes in their neighbours."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from adaptive_problems import cells_at, dziuk, in_input_order, l_shape, squares, steep_cap
from flawed_meshes import euler
from meshing import REGIONS, SHAPES, SQUARE, check_mesh_of, curved_cells, roundness
from mpi4py import MPI
from sample_meshes import hill, horseshoe
from support import area, integral, mesh_from_root, solve_dirichlet
from surface_meshes import edge_mismatch, sphere_polygons

from vem_petsc import MeshError, fem, io, mesh, surface
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import build_mesh, metric_of


def counts(msh):
    """The numbers of vertices, edges and cells."""
    return np.array([msh.topology.index_map(dim).size_global for dim in range(3)])


def largest(msh, values):
    """The maximum over all ranks."""
    return max(msh.comm.allgather(np.max(1.0 * values, initial=-np.inf)))


def smallest(msh, values):
    return -largest(msh, -values)


def unit_sphere(x):
    return ufl.dot(x, x) - 1


def book(comm):
    """Three squares on one edge."""
    points = [(x, y, z) for x, y in [(0, 0), (1, 0), (0, 1), (-1, -1)] for z in (0, 1)]
    return mesh_from_root(comm, [[0, 1, 2 * i + 1, 2 * i] for i in (1, 2, 3)], points)


def moebius(comm):
    def position(s):
        distance = 1 + s[1] * ufl.cos(s[0] / 2)
        return distance * ufl.cos(s[0]), distance * ufl.sin(s[0]), s[1] * ufl.sin(s[0] / 2)

    strip = mesh.Polygon(SQUARE * [2 * np.pi, 0.8] - [0, 0.4])
    return mesh.create_atlas(comm, [(surface.Chart(position), strip, 24)])


def periodic(comm):
    square = mesh.create_voronoi(comm, mesh.Polygon(SQUARE), 12)
    return mesh.make_periodic(square, [(1, 0), (0, 1)])


# How each mesh is made, and the point towards which it is refined.
MESHES = {
    "squares": (l_shape, (0, 0, 0)),
    "triangles": (lambda comm: mesh.create_unit_square(comm, 2, 2), (0.5, 0.5, 0)),
    "polygons": (lambda comm: mesh.create_voronoi(comm, REGIONS["L"], 20), (1, 1, 0)),
    "arc": (lambda comm: mesh.create_voronoi(comm, mesh.Sector(4.0), 6), (0, 1, 0)),
    "seam": (lambda comm: mesh.create_sphere(comm, (5, 12)), (1, 0, 0)),
    "cube's corner": (lambda comm: mesh.create_cubed_sphere(comm, 3), (1, 1, 1)),
    "torus": (lambda comm: mesh.create_torus(comm, 2, 1, 30), (3, 0, 0)),
    "one-sided": (moebius, (1, 0, 0)),
    "periodic": (periodic, (0, 0, 0)),
    "graph": (steep_cap, (1, 0, 0)),
    "level set": (lambda comm: dziuk(comm, 80), (1, 0, 1)),
    "lifted polygons": (
        lambda comm: mesh_from_root(comm, *sphere_polygons(30), level_set=unit_sphere),
        (0, 0, 1),
    ),
    "warped faces": (lambda comm: mesh_from_root(comm, *sphere_polygons(20)), (0, 0, 1)),
    "book": (book, (0, 0, 0)),
    "not convex": (horseshoe, (2, 1, 0)),
}
ROUGH = "graph", "warped faces", "level set"  # Their coarse cells are integrated inexactly.
ON_RANKS = "squares", "seam", "one-sided", "periodic", "book"  # These also run under mpirun.
NAMES = [pytest.param(n, marks=pytest.mark.parallel) if n in ON_RANKS else n for n in MESHES]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:repaired the mesh")
def test_cells_keep_their_shape_through_34_refinements_at_a_vertex(comm, name):
    create, point = MESHES[name]
    coarse = msh = create(comm)
    places = np.concatenate(comm.allgather(msh.geometry.x))
    vertex = places[np.linalg.norm(places - point, axis=1).argmin()]
    for _ in range(34):
        msh = mesh.refine(msh, cells=cells_at(msh, vertex))
    before = coarse.geometry.cells.polygons
    polygons = msh.geometry.cells.polygons

    assert euler(msh) == euler(coarse)
    assert counts(msh)[2] < counts(coarse)[2] + 34 * 30
    assert largest(msh, polygons.sizes) <= largest(msh, before.sizes) + 4
    # Each refinement quarters the area, and 4⁻³⁴ is 3.4e-21.
    assert smallest(msh, polygons.areas()) < 16e-20 * largest(msh, polygons.areas())
    assert smallest(msh, roundness(polygons)) > smallest(msh, roundness(before)) / 4
    assert edge_mismatch(msh) < 1e-9 or msh.is_periodic
    for measure in ufl.dx, ufl.ds:
        coarse_size = integral(1 * measure(coarse, degree=30))
        fine_size = integral(1 * measure(msh, degree=30))
        assert fine_size == pytest.approx(coarse_size, rel=1e-3 if name in ROUGH else 1e-10)
    assert len(polygons) <= 1.3 * counts(msh)[2] / comm.size  # The ranks stay balanced.


@pytest.mark.parallel(3, 8)
def test_only_the_given_cells_are_split(comm):
    coarse = squares(comm, 3)
    msh = mesh.refine(coarse, cells=np.flatnonzero(coarse.topology.original_cell_index == 4))
    sizes = in_input_order(msh, msh.topology.polygons.sizes)
    assert sizes.tolist() == [4, 5, 4, 5, 4, 4, 4, 4, 5, 4, 5, 4]
    assert counts(mesh.refine(coarse, cells=[])).tolist() == counts(coarse).tolist()

    # The other cells are then split at their hanging nodes, which gives the uniform 6 × 6 mesh.
    is_large = msh.geometry.cells.polygons.areas() > 0.1
    uniform = mesh.refine(msh, cells=np.flatnonzero(is_large))
    assert counts(uniform).tolist() == counts(squares(comm, 6)).tolist()

    # Refining all cells gives that mesh, with its middle 2 × 2 cells split again.
    assert counts(mesh.refine(msh)).tolist() == [49 + 16, 84 + 28, 36 + 12]


@pytest.mark.parametrize("name", ["square", "tiny edges", "needle", "comb", "spiral", "pinholes"])
def test_cells_that_are_split_at_random_keep_their_sides_bounded(comm, name):
    msh = mesh.create_voronoi(comm, REGIONS[name], 4)
    most_sides = largest(msh, msh.topology.polygons.sizes)
    for seed in range(9):
        lots = np.random.default_rng(seed).random(counts(msh)[2])[msh.topology.original_cell_index]
        threshold = max(0.12, smallest(msh, lots))  # At least one cell is chosen.
        msh = mesh.refine(msh, cells=np.flatnonzero(lots <= threshold))
        assert largest(msh, msh.topology.polygons.sizes) <= most_sides + 12
    check_mesh_of(SHAPES[name], msh.geometry.cells)

    x = ufl.SpatialCoordinate(msh)
    exact = 1 + x[0] * x[1] + x[0] ** 2
    uh = solve_dirichlet(fem.functionspace(msh, ("VEM", 2)), exact)
    assert fem.errornorm(uh, exact) < 1e-10 * fem.errornorm(uh, 0.0)


def test_a_tiny_side_is_not_split_again_and_again(comm):
    msh = mesh_from_root(comm, [range(5)], [(0, 0), (1e-9, -1e-9), (1, 0), (1, 1), (0, 1)])
    for _ in range(34):
        msh = mesh.refine(msh, cells=cells_at(msh, (0, 0, 0)))
        assert msh.topology.polygons.sizes.max() <= 12
    assert roundness(msh.geometry.cells.polygons).min() > 0.1


@pytest.mark.parametrize("name", curved_cells())
def test_curved_cells_get_smaller(comm, name):
    polygons, exact_area, _ = curved_cells()[name]
    sides = np.arange(len(polygons.corners))
    cells = Cells.plain(polygons, sides)
    cells.labels[:] = sides
    msh = build_mesh(comm, [metric_of(None)], cells)
    for _ in range(20):
        msh = mesh.refine(msh, cells=[msh.geometry.cells.polygons.areas().argmax()])
    areas = msh.geometry.cells.polygons.areas()
    assert areas.sum() == pytest.approx(exact_area, 1e-11)
    assert areas.max() < exact_area / 10


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("name", ["polygons", "seam"])
@pytest.mark.filterwarnings("ignore:repaired the mesh")
def test_any_number_of_ranks_gives_the_same_mesh(comm, name):
    create, point = MESHES[name]
    results = []
    for communicator in (comm, MPI.COMM_SELF):
        msh = create(communicator)
        for _ in range(4):
            cells = np.arange(len(msh.geometry.cells))
            places = msh.geometry.locate(cells, msh.geometry.inner_points())
            is_near = np.linalg.norm(places - point, axis=1) < 0.6
            msh = mesh.refine(msh, cells=cells[is_near])
        polygons = msh.geometry.cells.polygons
        assert len(polygons) <= 1.3 * counts(msh)[2] / communicator.size
        results.append(in_input_order(msh, np.column_stack([polygons.areas(), polygons.sizes])))
    assert results[0] == pytest.approx(results[1], 1e-11)


@pytest.mark.parallel(2, 3)
def test_tags_pass_to_the_refined_mesh(comm):
    msh = squares(comm, 4)

    def entities(msh):
        vertex = mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0], 0.5) & (x[1] == 0))
        middle = mesh.locate_entities(msh, 1, lambda x: x[0] == 0.5)
        bottom = mesh.locate_entities(msh, 1, lambda x: x[1] == 0)
        left_half = mesh.locate_entities(msh, 2, lambda x: x[0] <= 0.5)
        return vertex, np.union1d(middle, bottom), left_half

    tags = [mesh.meshtags(msh, dim, indices, 7) for dim, indices in enumerate(entities(msh))]
    for _ in range(6):
        msh, *tags = mesh.refine(msh, *tags, cells=cells_at(msh, (0.45, 0.03, 0)))
    expected = [indices.tolist() for indices in entities(msh)]
    assert [tag.find(7).tolist() for tag in tags] == expected


def test_public_meshes_at_many_vertices_at_once(comm, public_data):
    for name in "sorgente/Maze2.obj", "sorgente/Star2.obj", "sorgente/Slices2.off":
        coarse = msh = io.read_mesh(public_data / name, comm).mesh
        chosen = msh.geometry.input_global_indices[:: len(msh.geometry.x) // 8]
        for _ in range(30):
            cells = msh.geometry.cells
            msh = mesh.refine(msh, cells=cells.polygons.owners[np.isin(cells.vertices, chosen)])
        before = coarse.geometry.cells.polygons
        after = msh.geometry.cells.polygons
        assert after.sizes.max() <= before.sizes.max() + 4
        assert roundness(after).min() > roundness(before).min() / 3
        assert area(msh) == pytest.approx(area(coarse), 1e-12)


@pytest.mark.parallel
def test_refinement_ends_at_the_rounding_of_map_coordinates(comm):
    msh = hill(comm)
    expected = area(msh)
    rounds = 0
    with pytest.raises(MeshError, match=r"cell at \(500\d+.*too small to split"):
        while rounds < 40:
            msh = mesh.refine(msh, cells=cells_at(msh, (500008, 5000010, 1500)))
            rounds += 1
    assert rounds > 25
    assert area(msh) == pytest.approx(expected, 1e-8)


@pytest.mark.parallel
def test_wrong_cells_are_refused_on_every_rank(comm):
    msh = squares(comm, 3)
    is_last = comm.rank == comm.size - 1
    with pytest.raises(MeshError, match="not 99"):
        mesh.refine(msh, cells=[99] if is_last else [])
    with pytest.raises(MeshError, match="integer indices"):
        mesh.refine(msh, cells=[True] if is_last else [])
    if comm.size > 1:
        with pytest.raises(MeshError, match="cells is None on rank 0"):
            mesh.refine(msh, cells=[] if is_last else None)


def test_a_refined_mesh_does_not_keep_the_coarse_one(comm):
    coarse = squares(comm, 2)
    fine = mesh.refine(coarse, cells=[0])
    reference = weakref.ref(coarse.topology)
    del coarse
    gc.collect()
    assert reference() is None
    assert counts(mesh.refine(fine))[2] == 28
