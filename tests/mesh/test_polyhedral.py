"""Surfaces of flat, warped and second-order faces."""

import json

import numpy as np
import pytest
import scipy.integrate
import scipy.spatial
import ufl
from mpi4py import MPI
from support import area, import_dolfinx, integral, mass, stiffness
from surface_meshes import edge_mismatch, grid, sphere_polygons, sphere_triangles, surface_mesh

from vem_petsc import MeshError, fem, io
from vem_petsc.fem.petsc import LinearProblem, assemble_matrix

CUBE = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
CUBE_POINTS = np.array(list(np.ndindex(2, 2, 2)), float)


def volume(msh, inside=(0, 0, 0)):
    x = ufl.SpatialCoordinate(msh) - ufl.as_vector(list(inside))
    return integral(ufl.dot(x, ufl.CellNormal(msh)) * ufl.dx(degree=10)) / 3


def harmonic_error(msh):
    """The L² error at k = 2 in −Δu + u = 13xyz, whose solution on the unit sphere is xyz."""
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] * x[1] * x[2]
    L = 13 * exact * ufl.TestFunction(V) * ufl.dx
    return fem.errornorm(LinearProblem(stiffness(V) + mass(V), L).solve(), exact)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def test_flat_triangles_give_the_p1_stiffness_matrix():
    dolfinx = import_dolfinx()
    import basix.ufl

    faces, points = sphere_triangles(60)
    points = points * [1, 2, 0.7] * np.random.default_rng(0).uniform(0.9, 1.1, (len(points), 1))
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    theirs = dolfinx.mesh.create_mesh(MPI.COMM_SELF, faces.astype("i8"), ufl.Mesh(element), points)
    W = dolfinx.fem.functionspace(theirs, ("Lagrange", 1))
    expected = dolfinx.fem.assemble_matrix(dolfinx.fem.form(stiffness(W))).to_dense()

    V = fem.functionspace(surface_mesh(MPI.COMM_SELF, faces, points), ("VEM", 1))
    A = assemble_matrix(fem.form(stiffness(V)))
    A.assemble()
    actual = A.convert("dense").getDenseArray()

    # The two libraries number their dofs differently, so sort both by height.
    p, q = (np.argsort(space.tabulate_dof_coordinates()[:, 2]) for space in (V, W))
    assert np.abs(actual[np.ix_(p, p)] - expected[np.ix_(q, q)]).max() < 1e-13


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("size, corner", [(1e-6, (0, 0, 0)), (10, (6e5, 5e6, 2e3))])
def test_a_cube_faces_outward_at_any_scale(comm, size, corner):
    msh = surface_mesh(comm, CUBE, size * CUBE_POINTS + corner)
    assert area(msh) == pytest.approx(6 * size**2, rel=1e-12, abs=0)
    assert volume(msh, corner) == pytest.approx(size**3, rel=1e-9, abs=0)
    assert msh.geometry.cells.parameters.shape[1] == 15  # A flat face stores no warp.


@pytest.mark.parallel
def test_each_closed_piece_faces_outward(comm):
    faces, points = sphere_triangles(300)
    hull = surface_mesh(comm, faces, points)
    inward = [face[::-1] for face in faces + len(points)]
    both = surface_mesh(comm, [*faces, *inward], np.vstack([points, points / 2 + 7]))
    assert volume(hull) == pytest.approx(scipy.spatial.ConvexHull(points).volume)
    assert volume(both) == pytest.approx(9 / 8 * volume(hull))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "flipped, sign", [([], 1), ([0, 4], 1), ([1, 2, 3, 5], -1), ([0, 1, 4], -1)]
)
def test_an_open_piece_is_oriented_like_most_faces_or_in_a_tie_like_the_first(comm, flipped, sign):
    faces, points = grid(3, 2, lambda u, v: (u, v, u * u))
    faces[flipped] = faces[flipped, ::-1]
    msh = surface_mesh(comm, faces, points)
    assert integral(ufl.CellNormal(msh)[2] * ufl.dx) == pytest.approx(sign)


@pytest.mark.parallel
def test_a_moebius_strip_solves(comm):
    def strip(u, v):
        radius = 2 + (v - 0.5) * np.cos(np.pi * u)
        angle = 2 * np.pi * u
        return radius * np.cos(angle), radius * np.sin(angle), (v - 0.5) * np.sin(np.pi * u)

    faces, points = grid(24, 2, strip)
    # The last three points, 72 to 74, are the first three in reverse.
    msh = surface_mesh(comm, np.where(faces >= 72, 74 - faces, faces), points)
    assert integral(1 * ufl.ds(msh)) == pytest.approx(8 * np.pi, rel=0.01)
    assert (msh.geometry.cells.signs == 1).all()

    V = fem.functionspace(msh, ("VEM", 3))
    exact = ufl.SpatialCoordinate(msh)[2]
    a = stiffness(V) + mass(V)
    uh = LinearProblem(a, ufl.replace(a, {a.arguments()[1]: exact})).solve()
    assert fem.errornorm(uh, exact) < 1e-4


@pytest.mark.parallel
def test_three_sheets_share_the_flux_at_their_seam(comm):
    points = [(x, y, z) for x, y in ((0, 0), (1, 0), (0, 1), (-1, 0)) for z in (0, 1)]
    msh = surface_mesh(comm, [[0, 1, 2 * i + 1, 2 * i] for i in (1, 2, 3)], points)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    exact = 2 * x[1] - abs(x[0])  # Its slopes away from the seam add up to zero.
    rim = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) > 0.99)
    g = fem.Function(V)
    g.interpolate(exact)
    load = fem.Constant(msh, 0.0) * ufl.TestFunction(V) * ufl.dx
    uh = LinearProblem(stiffness(V), load, bcs=[fem.dirichletbc(g, rim)]).solve()
    assert fem.errornorm(uh, exact) < 1e-10


def test_warped_quadrilaterals_are_bilinear(comm):
    def saddle(u, v):
        return u, v, u * v

    exact = scipy.integrate.dblquad(lambda u, v: np.sqrt(1 + u * u + v * v), 0, 1, 0, 1)[0]
    assert area(surface_mesh(comm, *grid(3, 2, saddle))) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parallel
def test_warped_polygons_meet_along_their_chords(comm):
    faces, points = sphere_polygons(40)
    points = points * np.random.default_rng(1).uniform(0.97, 1.03, (len(points), 1))
    msh = surface_mesh(comm, faces, points)
    np.testing.assert_allclose(
        msh.geometry.x, points[msh.geometry.input_global_indices], atol=1e-14
    )
    assert edge_mismatch(msh) < 1e-14
    for n in ufl.CellNormal(msh):  # The surface is closed.
        assert abs(integral(n * ufl.dx(degree=16))) < 1e-4


def test_a_warped_face_may_be_concave_and_have_straight_corners(comm):
    outline = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (2, 2)]
    points = np.column_stack([outline, np.random.default_rng(2).uniform(0, 0.05, 8)])
    msh = surface_mesh(comm, [[0, 1, 2, 3, 4, 5, 6], [4, 3, 7], [4, 7, 5]], points)
    assert edge_mismatch(msh) < 1e-14
    assert integral(ufl.CellNormal(msh)[2] * ufl.dx(degree=20)) == pytest.approx(4, rel=1e-4)
    assert area(msh) == pytest.approx(4, rel=2e-3)


@pytest.mark.parametrize("kind", ["triangle", "eight nodes", "nine nodes"])
def test_second_order_cells_hold_a_paraboloid(comm, kind):
    def lift(x):
        return np.concatenate([x[..., :2], (x[..., :2] ** 2).sum(-1, keepdims=True) / 2], axis=-1)

    faces, points = grid(4, 3, lambda u, v: (u, v, 0 * u), 0 if kind == "eight nodes" else 0.3)
    if kind == "triangle":
        faces = np.vstack([faces[:, :3], faces[:, [0, 3, 2]]])
    middles = lift((points[faces] + points[np.roll(faces, -1, axis=1)]) / 2)
    centers = lift(points[faces].mean(axis=1)) if kind == "nine nodes" else None
    msh = surface_mesh(comm, faces, lift(points), middles, centers)
    x = ufl.SpatialCoordinate(msh)
    exact = scipy.integrate.dblquad(lambda u, v: np.sqrt(1 + u * u + v * v), 0, 1, 0, 1)[0]
    assert integral((x[2] - (x[0] ** 2 + x[1] ** 2) / 2) ** 2 * ufl.dx) < 1e-28
    assert area(msh) == pytest.approx(exact, rel=1e-9)
    assert edge_mismatch(msh) < 1e-14


def test_second_order_triangles_converge_at_third_order(comm):
    errors = []
    for count in (300, 1200):
        faces, points = sphere_triangles(count)
        middles = unit(points[faces] + points[np.roll(faces, -1, axis=1)])
        errors.append(harmonic_error(surface_mesh(comm, faces, points, middles)))
    assert errors[0] / errors[1] > 2**2.7


@pytest.mark.parallel
def test_faults_name_their_place(comm):
    with pytest.raises(MeshError, match=r"cell 0 near \(1, 1, 1\) crosses itself or has no area"):
        surface_mesh(comm, [[0, 1, 2]], [(1, 1, 1), (2, 2, 2), (3, 3, 3)])

    points = np.eye(3)
    middles = [[(1.2, -0.2, 0), (0, 0.5, 0.5), (0.5, 0, 0.5)]]
    with pytest.raises(MeshError, match=r"folds over itself near \(1, 0, 0\)"):
        surface_mesh(comm, [[0, 1, 2]], points, middles)

    dart = np.array([(0, 0, 0), (2, 0, 0), (0.5, 0.5, 0), (0, 2, 0)])
    with pytest.raises(MeshError, match="no triangle or convex quadrilateral"):
        surface_mesh(comm, [[0, 1, 2, 3]], dart, [(dart + np.roll(dart, -1, 0)) / 2 + 0.01])


@pytest.mark.parallel
def test_public_surfaces(comm, public_data):
    expected = json.loads((public_data / "expected.json").read_text())
    for name, facts in expected.items():
        if facts["kind"] != "surface":
            continue
        msh = io.read_mesh(public_data / name, comm).mesh
        assert msh.topology.index_map(2).size_global == facts["cells"]
        # The listed area projects each face onto its plane. A warped face is a little larger.
        assert -1e-12 < integral(1 * ufl.dx(msh)) / facts["area"] - 1 < 5e-5
        assert harmonic_error(msh) < 4e-3
