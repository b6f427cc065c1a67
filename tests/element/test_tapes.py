"""Instructions are compared with numpy, and whole tapes with the same steps taken one by one."""

import numpy as np
import pytest
import scipy.special
import ufl
from mpi4py import MPI
from support import integral, interpolated, mass, stiffness

from vem_petsc import FormError, fem, mesh, surface
from vem_petsc.fem.petsc import assemble_matrix, assemble_vector
from vem_petsc.forms.jacobian import derivative
from vem_petsc.integration import pipeline
from vem_petsc.kernels import linalg, pointwise
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.tape import Tape

SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-300, 699.9, -699.9, 750.0, -750.0, 1e9, np.inf, -np.inf, np.nan]


def cells_first(array):
    return np.moveaxis(array, -1, 1)


@pytest.mark.parametrize("name", pointwise.CODES)
def test_each_function_is_numpys(name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    random = np.random.default_rng(0)
    values = random.uniform(-1, 1, (3, 1, 1, 600, WIDTH)) * 10 ** random.uniform(-3, 2.5, (600, 1))
    values[..., :200, :] = random.choice(SPECIAL, (3, 1, 1, 200, WIDTH))
    values[0, 0, 0, 200:300] = np.pi / 2 * random.integers(-400, 400, (100, WIDTH))
    arguments = values[: getattr(function, "nin", 3)]
    out = np.empty_like(values[0])
    pointwise.apply(pointwise.CODES[name], out, *values)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out, function(*arguments), rtol=2e-15, atol=1e-26)


@pytest.mark.parametrize("seed", range(12))
def test_products_and_solves_of_any_size(seed):
    random = np.random.default_rng(seed)
    rows, columns, depth = random.integers(1, [15, 15, 8 if seed % 2 else 250])
    a = random.random((2, rows, depth, WIDTH))
    b = random.random((2, depth, columns, WIDTH))
    w = random.random((2, depth, WIDTH))
    c = linalg.product(a, b)
    assert np.allclose(cells_first(c), cells_first(a) @ cells_first(b), 1e-13)
    linalg.subtract_product(c, a, b)
    assert np.abs(c).max() < 1e-12
    gram = linalg.gram(a, w) + np.eye(rows)[..., None]
    assert np.allclose(gram, np.einsum("gikl,gkl,gjkl->gijl", a, w, a) + np.eye(rows)[..., None])

    for is_definite in (True, False):
        asymmetry = 0.0 if is_definite else 0.1
        matrix = gram + asymmetry * random.random(gram.shape)
        x = linalg.product(a, b)
        expected = np.linalg.solve(cells_first(matrix), cells_first(x))
        linalg.solve(matrix, x, is_definite=is_definite)
        assert np.allclose(cells_first(x), expected, 1e-9, 1e-10)


def test_a_tape_reuses_its_workspace_and_serves_any_number_of_groups():
    def function(inputs):
        x = inputs["x"]
        for _ in range(30):
            x = np.where(x > 0.5, x * x, 1 - x[:, ::-1]) * inputs["factor"]
        return {"x": x, "first": x[:, :1], "same": inputs["x"]}

    random = np.random.default_rng(0)
    tape = Tape(function, {"x": np.empty((1, 50, WIDTH)), "factor": np.empty((1, 1, WIDTH))})
    assert tape.workspace <= 5 * 50 * 8 * WIDTH
    for groups in (1, 7):
        inputs = {"x": random.random((groups, 50, WIDTH)), "factor": random.random((1, 1, WIDTH))}
        results = tape(inputs, groups)
        expected = function(inputs)
        assert all(np.array_equal(results[name], expected[name]) for name in expected)


@pytest.mark.parametrize(
    "misuse", [np.asarray, np.sum, bool, lambda x: x[:, [0, 1]], lambda x: x[..., :2] + 1]
)
def test_a_tape_refuses_what_would_read_values(misuse):
    with pytest.raises(TypeError):
        Tape(lambda inputs: {"x": misuse(inputs["x"])}, {"x": np.empty((1, 3, WIDTH))})


def meshes():
    comm = MPI.COMM_SELF
    saddle = surface.monge(lambda s: s[0] * s[1])
    corners = [(0, 0, 0), (1, 0, 0.1), (1, 1, 0), (0, 1, 0.2), (2, 0.5, 0.4)]
    yield mesh.create_voronoi(comm, mesh.Disk(), 11, chart=saddle)
    yield mesh.create_rectangle(comm, [[0, 0], [1, 0.01]], (3, 2))
    yield mesh.create_mesh(comm, [[0, 1, 2, 3], [1, 4, 2]], corners)


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("msh", list(meshes()))
def test_tapes_agree_with_single_steps(monkeypatch, msh, k):
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    u, v = interpolated(V, ufl.sin(x[0]) + x[1]), ufl.TestFunction(V)
    c = interpolated(fem.functionspace(msh, ("DG", 1)), x[0]) + fem.Constant(msh, 3.0)
    F = ufl.inner(c * (1 + u**2) * ufl.grad(u), ufl.grad(v)) + ufl.CellDiameter(msh) * u.dx(0) * v
    F = (F + ufl.max_value(u, 0.3) * ufl.exp(x[1]) * v) * ufl.dx
    outflow = ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))
    F += c * outflow * u * v * ufl.ds + ufl.jump(c) * outflow("+") * ufl.avg(v) * ufl.dS
    F = fem.form(F)

    def results():
        return (
            assemble_matrix(derivative(F, u))[:, :],
            assemble_matrix(stiffness(V) + mass(V))[:, :],
            assemble_vector(F.ufl_form).array.copy(),
            integral(c * u.dx(0) * ufl.dx),
        )

    taped = results()
    monkeypatch.setattr(pipeline, "run", lambda *_: None)
    for result, expected in zip(taped, results(), strict=True):
        assert np.abs(result - expected).max() < 1e-11 * np.abs(expected).max()


def test_one_tape_serves_other_expressions_and_meshes(monkeypatch):
    def area_times(factor, cells):
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        x = ufl.SpatialCoordinate(square)
        return integral(factor(x[0]) * x[1] * ufl.dx(degree=10))

    assert area_times(ufl.exp, 3) == pytest.approx((np.e - 1) / 2, 1e-13)
    monkeypatch.setattr(pipeline, "Tape", None)
    assert area_times(lambda t: 3 * ufl.cos(t), 5) == pytest.approx(1.5 * np.sin(1), 1e-13)


def test_bessels_functions_need_no_tape_and_faults_name_their_place():
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    x = ufl.SpatialCoordinate(square)
    assert integral(ufl.bessel_J(1, x[0]) * ufl.dx(degree=10)) == pytest.approx(
        1 - scipy.special.j0(1), 1e-13
    )
    with pytest.raises(FormError, match=r"NaN or infinite at x = \(0\.[0-4]"):
        integral(ufl.sqrt(x[0] - 0.5) * ufl.dx)


@pytest.mark.parametrize("degree", [1, 8, 13])
@pytest.mark.parametrize("msh", [*meshes(), mesh.create_voronoi(MPI.COMM_SELF, mesh.Disk(), 9)])
def test_a_constant_coefficient_gives_the_matrix_of_an_equal_function(msh, degree):
    V = fem.functionspace(msh, ("VEM", 4), gradient_degree=3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    terms = ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v.dx(1) + u * v
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    function.x.array[:] = 3.0
    A = assemble_matrix(fem.Constant(msh, 3.0) * terms * ufl.dx(degree=degree))[:, :]
    expected = assemble_matrix(function * terms * ufl.dx(degree=degree))[:, :]
    assert np.abs(A - expected).max() < 1e-11 * np.abs(expected).max()
