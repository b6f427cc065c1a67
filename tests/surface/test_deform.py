"""A deformed mesh follows its constants and functions, in everything that reads a position."""

import gc
import weakref

import meshio
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from pytest import approx
from support import area, interpolated, mass, mesh_from_root, orders, stiffness
from surface_meshes import irregular_sphere
from ufl import dot, dS, ds, dx, grad

from vem_petsc import FormError, MeshError, fem, io, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem

pytestmark = pytest.mark.parallel

SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])


def moving(msh, shape, driver, k=2):
    """The mesh at `shape(x, t)`, and a callable that sets t.

    The position is a formula in the constant t, or with the driver "function" its interpolant.
    """
    t = fem.Constant(msh, 0.0)
    position = ufl.as_vector(shape(ufl.SpatialCoordinate(msh), t))
    X = interpolated(fem.functionspace(msh, ("VEM", k, position.ufl_shape)), position)

    def move_to(time):
        t.value = time
        X.interpolate(position)

    return mesh.deform(msh, position if driver == "constant" else X), move_to


def stretched(x, t):
    """A polynomial map, which takes the unit square to a trapezium of area (1 + t) (1 + t/2)."""
    return (1 + t) * x[0] + 3 * t, x[1] * (1 + t * x[0])


@pytest.fixture(params=["constant", "function"])
def driver(request):
    return request.param


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("num_cells", [2, 30])
def test_integrals_sizes_and_points_follow_the_mesh(comm, driver, num_cells):
    square = mesh.create_voronoi(comm, SQUARE, num_cells)
    msh, move_to = moving(square, stretched, driver)
    left = mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 1e-12)
    ds_left = ds(msh, subdomain_data=mesh.meshtags(square, 1, left, 1))(1)
    x = ufl.SpatialCoordinate(msh)
    u = interpolated(fem.functionspace(msh, ("VEM", 2)), x[0])
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    n = ufl.FacetNormal(msh)

    total_area = fem.form(1 * dx(msh))
    moment = fem.form(x[0] * ds_left)
    ones = fem.form(q / ufl.CellVolume(msh) * dx)
    # Each cell takes x from its neighbour, which may be on another rank.
    inner_flow = q("+") * dot(x("-"), n("+")) + q("-") * dot(x("+"), n("-"))
    outer_flow = q * dot(x, n)
    outflow = inner_flow * dS(degree=8) + outer_flow * ds(degree=8)
    balances = fem.form(outflow - 2 * q * dx(degree=8))  # Gauss's theorem, with div x = 2.

    for t in 0, 0.5, 0.5, 2, 1, 0.25:
        move_to(t)
        assert comm.allreduce(fem.assemble_scalar(total_area)) == approx((1 + t) * (1 + t / 2))
        assert comm.allreduce(fem.assemble_scalar(moment)) == approx(3 * t)
        assert fem.assemble_vector(ones).array == approx(1)
        assert fem.assemble_vector(balances).array == approx(0, abs=1e-11)
        assert msh.geometry.x[:, :2] == approx(np.transpose(stretched(square.geometry.x.T, t)))

        points = np.transpose(stretched(np.array([[0.3, 0.9, 1.2], [0.4, 1.0, 0.5]]), t))
        assert fem.evaluate(u, points) == approx([0.3, 0.9, np.nan], nan_ok=True)
    assert area(square) == approx(1)


def test_a_problem_converges_before_and_after_the_mesh_moves(comm, driver):
    """On the sphere of radius R, the solution of -Δu + u = (1 + 12 / R²) xyz is xyz."""

    def growing(x, t):
        cosine = ufl.cos(t * x[2])
        sine = ufl.sin(t * x[2])
        twisted = [cosine * x[0] - sine * x[1], sine * x[0] + cosine * x[1], x[2]]
        return (1 + t) * ufl.as_vector(twisted)

    errors = []
    for num_cells in 100, 400:
        msh, move_to = moving(mesh.create_sphere(comm, num_cells), growing, driver)
        V = fem.functionspace(msh, ("VEM", 2))
        x = ufl.SpatialCoordinate(msh)
        exact = x[0] * x[1] * x[2]
        L = (1 + 12 / dot(x, x)) * exact * ufl.TestFunction(V) * dx
        problem = LinearProblem(stiffness(V) + mass(V), L)
        for t in 0, 0.7:
            move_to(t)
            errors.append(fem.errornorm(problem.solve(), exact))
    assert orders(np.reshape(errors, (2, 2))).min() > 2.7


def test_the_null_space_follows_the_mesh(comm, driver):
    """A free body under a uniform tension expands about its present centroid."""

    def turned(x, t):
        return x[0] - t * x[1] + 5 * t, t * x[0] + (1 + t) * x[1]

    msh, move_to = moving(mesh.create_unit_square(comm, 4, 4), turned, driver)
    V = fem.functionspace(msh, ("VEM", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx
    problem = LinearProblem(a, dot(v, ufl.FacetNormal(msh)) * ds)
    for t in 0.0, 1.0, 3.0:
        move_to(t)
        exact = ufl.SpatialCoordinate(msh) - ufl.as_vector(turned([0.5, 0.5], t))
        assert fem.errornorm(problem.solve(), exact) < 1e-9


def test_output_follows_the_mesh(comm, folder, driver):
    msh, move_to = moving(mesh.create_unit_square(comm, 3, 3), stretched, driver)
    u = fem.Function(fem.functionspace(msh, ("VEM", 1)), name="u")
    with (
        io.VTKFile(comm, folder / "u.pvd") as vtk,
        io.XDMFFile(comm, folder / "u.xdmf", "w") as xdmf,
    ):
        for t in 0, 1:
            move_to(t)
            vtk.write_function(u, t)
            xdmf.write_function(u, t)

    for t, name in enumerate(["mesh", "mesh_2"]):
        pieces = [meshio.read(path) for path in folder.glob(f"u_00000{t}_p*.vtu")]
        assert max(piece.points[:, 0].max() for piece in pieces) == approx(1 + 4 * t)
        with io.XDMFFile(comm, folder / "u.xdmf", "r") as xdmf:
            assert area(xdmf.read_mesh(name=name)) == approx((1 + t) * (1 + t / 2))


def test_the_vertices_lie_at_the_position_function_and_can_be_evaluated(comm):
    sphere = mesh.create_sphere(comm, 30)
    X = interpolated(fem.functionspace(sphere, ("VEM", 2, (3,))), 2 * ufl.SpatialCoordinate(sphere))
    msh = mesh.deform(sphere, X)
    assert msh.geometry.x == approx(2 * sphere.geometry.x, abs=1e-14)
    u = interpolated(fem.functionspace(msh, ("VEM", 2)), 1.0)
    assert fem.evaluate(u, msh.geometry.x) == approx(1)


def test_values_move_with_the_cells(comm):
    square = mesh.create_voronoi(comm, SQUARE, 9)
    msh, move_to = moving(square, stretched, "constant")
    move_to(1.0)
    fine = mesh.refine(msh)
    u = interpolated(fem.functionspace(square, ("VEM", 2)), lambda x: x[0] ** 2)
    for target in msh, fine:
        carried = interpolated(fem.functionspace(target, ("VEM", 2)), u)
        original_x = (ufl.SpatialCoordinate(target)[0] - 3) / 2
        assert fem.errornorm(carried, original_x**2) < 1e-11
    move_to(2.0)
    assert area(fine) == approx(6)


def test_deformations_of_deformations_and_along_the_normal(comm):
    lifted = mesh_from_root(comm, *irregular_sphere(60), level_set=lambda x: dot(x, x) - 1)
    t = fem.Constant(lifted, 1.0)
    offset = mesh.deform(lifted, ufl.SpatialCoordinate(lifted) + t * ufl.CellNormal(lifted))
    scale = interpolated(fem.functionspace(offset, ("VEM", 1)), 3.0)
    msh = mesh.deform(offset, scale * ufl.SpatialCoordinate(offset))
    assert area(msh) == approx(4 * np.pi * 6**2, rel=1e-8)  # The radius is scale × (1 + t).

    t.value = -0.5
    scale.x.array[:] = 2
    assert area(msh) == approx(4 * np.pi, rel=1e-8)


def test_the_gradient_by_a_constant_that_moves_the_mesh(comm):
    sphere = mesh.create_sphere(comm, 20)
    radius = fem.Constant(sphere, 2.0)
    msh = mesh.deform(sphere, radius * ufl.SpatialCoordinate(sphere))
    V = fem.functionspace(msh, ("VEM", 2))
    problem = LinearProblem(stiffness(V) + mass(V), radius * ufl.TestFunction(V) * dx)
    u = problem.solve()
    # The solution is u = R, so its integral is 4πR³.
    assert problem.gradient(u * dx, radius) == approx(3 * 4 * np.pi * 2**2, rel=1e-4)
    with pytest.raises(FormError, match="sizes of cells"):
        problem.gradient(u * ufl.CellDiameter(msh) * dx, radius)


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_cell_that_turns_over_is_an_error_that_names_its_place(comm, dim):
    square = mesh.create_unit_square(comm, 4, 4)
    X = interpolated(fem.functionspace(square, ("VEM", 1, (dim,))), lambda x: x[:dim])
    msh = mesh.deform(square, X)
    points = X.x.array.reshape(-1, dim)
    is_middle = (points[:, :2] == 0.5).all(axis=1)
    u = fem.Function(fem.functionspace(msh, ("VEM", 1)))

    points[is_middle, 0] = 0.8
    for use in area, lambda _: fem.evaluate(u, [[0.1, 0.1, 0]]), lambda _: u.interpolate(1.0):
        with pytest.raises(MeshError, match=r"folds near \(0\.[5-8]"):
            use(msh)
    points[is_middle, 0] = 0.7
    assert area(msh) == approx(1)


@pytest.mark.parametrize(
    "shape, message",
    [
        (lambda x, t: (x[0] - t * ufl.sin(6 * x[0]), x[1], 0), "folds"),
        (lambda x, t: ((1 - t) * x[0], x[1]), "collapses"),
        (lambda x, t: (x[0], x[1], ufl.sqrt(2 - 2 * t - x[0] + 0.5)), "NaN or infinite"),
    ],
)
def test_a_formula_that_goes_wrong_later(comm, shape, message):
    square = mesh.create_voronoi(comm, SQUARE, 7)
    t = fem.Constant(square, 0.0)
    msh = mesh.deform(square, shape(ufl.SpatialCoordinate(square), t))
    t.value = 1.0
    with pytest.raises(MeshError, match=message):
        area(msh)


def test_positions_that_are_refused(comm):
    flat = mesh_from_root(comm, *irregular_sphere(30))
    x = ufl.SpatialCoordinate(flat)
    with pytest.raises(MeshError, match="tears"):
        mesh.deform(flat, x + 0.1 * ufl.CellNormal(flat))

    w = interpolated(fem.functionspace(flat, ("VEM", 1)), 1.0)
    refused = [
        (x[0], "shape"),
        (x + grad(w), "would tear"),
        (x * fem.Function(fem.functionspace(flat, ("DG", 0))), "would tear"),
        (x * ufl.CellDiameter(flat), "only the point"),
        (x * ufl.TestFunction(w.function_space), "only the point"),
        (ufl.SpatialCoordinate(mesh.create_sphere(comm, 6)), "another mesh"),
    ]
    for position, message in refused:
        with pytest.raises(FormError, match=message):
            mesh.deform(flat, position)

    msh = mesh.deform(flat, w * x)
    with pytest.raises(MeshError, match="Refine the mesh of that function"):
        mesh.refine(msh)
    with pytest.raises(MeshError, match="periodic first"):
        mesh.make_periodic(msh, [(1, 0, 0)])
    u = fem.Function(fem.functionspace(msh, ("VEM", 1)), w.x)
    with pytest.raises(FormError, match="cannot solve for the position"):
        NonlinearProblem((u - 2) * ufl.TestFunction(u.function_space) * dx, u)


def test_a_periodic_mesh(comm, driver):
    periodic = mesh.make_periodic(mesh.create_unit_square(comm, 8, 3), [(1, 0), (0, 1)])
    x = ufl.SpatialCoordinate(periodic)
    height = fem.Constant(periodic, 0.1) * ufl.sin(2 * np.pi * x[0])
    if driver == "function":
        height = interpolated(fem.functionspace(periodic, ("VEM", 4)), height)
    slopes = np.pi / 5 * np.cos(2 * np.pi * np.arange(50) / 50)
    msh = mesh.deform(periodic, [x[0], x[1], height])
    assert area(msh) == approx(np.hypot(1, slopes).mean(), rel=1e-5)


def test_a_dropped_mesh_is_freed(driver):
    msh, move_to = moving(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), stretched, driver)
    move_to(1.0)
    fem.evaluate(interpolated(fem.functionspace(msh, ("VEM", 1)), 1.0), [[4, 0.5]])
    assert area(msh) == approx(3)
    reference = weakref.ref(msh.geometry)
    del msh, move_to
    gc.collect()
    assert reference() is None
