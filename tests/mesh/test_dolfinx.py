"""`from_dolfinx` converts DOLFINx's meshes and tags."""

import gc

import numpy as np
import pytest
import ufl
from support import area, import_dolfinx, integral

from vem_petsc import MeshError, mesh

pytestmark = pytest.mark.parallel


@pytest.fixture
def dolfinx():
    return import_dolfinx()


def mapped_square(dolfinx, comm, kind, degree, mapping, n=2):
    """A DOLFINx mesh whose nodes are those of the unit square, mapped."""
    import basix.ufl

    dim = len(mapping(0.0, 0.0))
    element = basix.ufl.element("Lagrange", kind, degree, shape=(dim,))
    reference = element.basix_element.points
    shapes = [reference] if kind == "quadrilateral" else [reference, 1 - reference]
    nodes = np.array([(shape + shift) / n for shift in np.ndindex(n, n) for shape in shapes])
    points, cells = np.unique(nodes.reshape(-1, 2).round(14), axis=0, return_inverse=True)
    x = np.column_stack(mapping(*points.T))
    cells = cells.reshape(len(nodes), -1)
    share = slice(None) if comm.rank == 0 else slice(0)

    # ParMETIS, which is DOLFINx's default, refuses a mesh of one cell.
    scotch = dolfinx.graph.partitioner_scotch()
    partitioner = dolfinx.mesh.create_cell_partitioner(scotch, dolfinx.mesh.GhostMode.none, 2)
    theirs = dolfinx.mesh.create_mesh(comm, cells[share], ufl.Mesh(element), x[share], partitioner)
    return theirs, nodes


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_tags_of_every_dimension_follow_their_entities(dolfinx, comm, kind):
    cell_type = getattr(dolfinx.mesh.CellType, kind)
    theirs = dolfinx.mesh.create_unit_square(comm, 6, 4, cell_type)
    tags = []

    def label(x):
        """A different integer for each midpoint of an entity."""
        return np.rint(x @ [-3600, 24, 0]).astype(np.int32)

    for dim in range(3):
        chosen = np.sort(dolfinx.mesh.locate_entities(theirs, dim, lambda x: x[0] < 0.51))
        theirs.topology.create_connectivity(dim, 2)
        values = label(dolfinx.mesh.compute_midpoints(theirs, dim, chosen))
        tags.append(dolfinx.mesh.meshtags(theirs, dim, chosen, values))
    tags[2].name = "materials"
    msh, *moved, nothing = mesh.from_dolfinx(theirs, *tags, None)
    del theirs, tags
    gc.collect()

    assert (area(msh), integral(1 * ufl.ds(msh))) == pytest.approx((1, 4))
    assert moved[2].name == "materials"
    assert nothing is None
    for dim, moved_tags in enumerate(moved):
        expected = mesh.locate_entities(msh, dim, lambda x: x[0] < 0.51)
        assert moved_tags.indices.tolist() == list(expected)
        links = msh.topology.connectivity(dim, 0).links
        middles = [msh.geometry.x[links(entity)].mean(axis=0) for entity in moved_tags.indices]
        assert moved_tags.values.tolist() == [label(x) for x in middles]


@pytest.mark.parametrize("kind, degree", [("triangle", 2), ("quadrilateral", 2), ("triangle", 3)])
def test_curved_edges_stay_curved(dolfinx, comm, kind, degree):
    def mapping(s, t):
        return s, s**degree - t * (1 + s ** (degree - 1))

    theirs, nodes = mapped_square(dolfinx, comm, kind, degree, mapping)
    msh = mesh.from_dolfinx(theirs)
    x = ufl.SpatialCoordinate(msh)
    assert msh.geometry.dim == 2
    assert area(msh) == pytest.approx(1 + 1 / degree, abs=1e-12)
    assert integral(x[0] * ufl.dx) == pytest.approx(1 / 2 + 1 / (degree + 1), abs=1e-12)
    for cell, index in enumerate(msh.topology.original_cell_index):
        corners = msh.geometry.x[msh.topology.connectivity(2, 0).links(cell)]
        assert corners[:, 0].mean() == pytest.approx(nodes[index, : len(corners), 0].mean())


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_second_order_cells_hold_a_quadric(dolfinx, comm, kind):
    theirs, _ = mapped_square(dolfinx, comm, kind, 2, lambda s, t: (s, t, s * s - s * t + t * t))
    msh = mesh.from_dolfinx(theirs)
    x = ufl.SpatialCoordinate(msh)
    assert integral((x[2] - x[0] ** 2 + x[0] * x[1] - x[1] ** 2) ** 2 * ufl.dx) < 1e-25
    assert abs(integral(ufl.CellNormal(msh)[2] * ufl.dx)) == pytest.approx(1)


def test_a_plane_mesh_of_second_order_is_lifted_onto_a_level_set(dolfinx, comm):
    theirs, _ = mapped_square(dolfinx, comm, "quadrilateral", 2, lambda s, t: (s, t))
    msh = mesh.from_dolfinx(theirs, level_set=lambda x: x[2] - 0.1)
    assert area(msh) == pytest.approx(1)
    assert integral(ufl.SpatialCoordinate(msh)[2] * ufl.dx) == pytest.approx(0.1)


def test_the_boundary_of_a_cube_and_its_lift(dolfinx, comm):
    cube = dolfinx.mesh.create_box(comm, [[-1] * 3, [1] * 3], [2] * 3)
    cube.topology.create_connectivity(2, 3)
    faces = dolfinx.mesh.exterior_facet_indices(cube.topology)
    theirs = dolfinx.mesh.create_submesh(cube, 2, faces)[0]
    assert area(mesh.from_dolfinx(theirs)) == pytest.approx(24)
    sphere = mesh.from_dolfinx(theirs, level_set=lambda x: ufl.dot(x, x) - 1)
    assert area(sphere) == pytest.approx(4 * np.pi, rel=1e-7)
    with pytest.raises(MeshError, match="not tetrahedron"):
        mesh.from_dolfinx(cube)
    with pytest.raises(MeshError, match="MeshTags of the DOLFINx mesh"):
        mesh.from_dolfinx(theirs, dolfinx.mesh.meshtags(cube, 2, faces, 1))


def test_empty_ranks_and_single_precision(dolfinx, comm):
    theirs = dolfinx.mesh.create_unit_square(comm, 1, 1, dtype=np.float32)
    assert area(mesh.from_dolfinx(theirs)) == pytest.approx(1)
    one, _ = mapped_square(dolfinx, comm, "quadrilateral", 2, lambda s, t: (s, t, s * t), n=1)
    assert mesh.from_dolfinx(one).topology.index_map(2).size_global == 1


def test_the_tag_of_a_dropped_duplicate_goes_to_the_cell_that_stays(dolfinx, comm):
    import basix.ufl

    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    x = np.array([(0, 0), (1, 0), (0, 1), (2, 2), (1, 0), (0, 1), (2, 2)], float)
    cells = np.array([[0, 1, 2], [1, 2, 3], [4, 5, 6]])
    share = slice(None) if comm.rank == 0 else slice(0)
    theirs = dolfinx.mesh.create_mesh(comm, cells[share], domain, x[share])
    last = np.flatnonzero(theirs.topology.original_cell_index == 2).astype(np.int32)
    with pytest.warns(UserWarning, match="dropped 1 duplicate cell"):
        msh, tags = mesh.from_dolfinx(theirs, dolfinx.mesh.meshtags(theirs, 2, last, 4))
    assert integral(1 * ufl.dx(4, domain=msh, subdomain_data=tags)) == pytest.approx(1.5)
