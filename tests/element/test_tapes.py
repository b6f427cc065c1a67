"""Tapes are reused, and give the results of the same steps taken one by one."""

import numpy as np
import pytest
import scipy.special
import single_steps
import ufl
from mpi4py import MPI
from support import integral, interpolated, mass, stiffness
from systems import dense

from vem_petsc import FormError, fem, mesh, surface
from vem_petsc.fem.petsc import assemble_vector
from vem_petsc.forms.jacobian import derivative
from vem_petsc.integration import pipeline
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.tape import Tape


def test_a_tape_reuses_its_workspace_and_serves_any_number_of_groups():
    def function(inputs):
        x = inputs["x"]
        for _ in range(30):
            x = np.where(x > 0.5, x * x, 1 - x[:, ::-1]) * inputs["factor"]
        return {"x": x, "first": x[:, :1], "same": inputs["x"]}

    random = np.random.default_rng(0)
    tape = Tape(function, {"x": np.empty((1, 50, WIDTH)), "factor": np.empty((1, 1, WIDTH))})
    bytes_of_x = 50 * 8 * WIDTH
    assert tape.workspace <= 5 * bytes_of_x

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
    u = interpolated(V, ufl.sin(x[0]) + x[1])
    v = ufl.TestFunction(V)
    c = interpolated(fem.functionspace(msh, ("DG", 1)), x[0]) + fem.Constant(msh, 3.0)
    diffusion = ufl.inner(c * (1 + u**2) * ufl.grad(u), ufl.grad(v))
    advection = ufl.CellDiameter(msh) * u.dx(0) * v
    reaction = ufl.max_value(u, 0.3) * ufl.exp(x[1]) * v
    outflow = ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))
    F = (diffusion + advection + reaction) * ufl.dx
    F += c * outflow * u * v * ufl.ds + ufl.jump(c) * outflow("+") * ufl.avg(v) * ufl.dS
    F = fem.form(F)

    def results():
        return (
            dense(derivative(F, u)),
            dense(stiffness(V) + mass(V)),
            assemble_vector(F.ufl_form).array.copy(),
            integral(c * u.dx(0) * ufl.dx),
        )

    taped = results()
    monkeypatch.setattr(pipeline, "run", single_steps.run)  # This turns tapes off.
    for result, expected in zip(taped, results(), strict=True):
        assert np.abs(result - expected).max() < 1e-11 * np.abs(expected).max()


def test_one_tape_serves_other_expressions_and_meshes(monkeypatch):
    def integral_of_y_times(factor, cells):
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        x = ufl.SpatialCoordinate(square)
        return integral(factor(x[0]) * x[1] * ufl.dx(degree=10))

    assert integral_of_y_times(ufl.exp, 3) == pytest.approx((np.e - 1) / 2, rel=1e-13)
    monkeypatch.setattr(pipeline, "Tape", None)  # Recording another tape would now fail.
    assert integral_of_y_times(lambda t: 3 * ufl.cos(t), 5) == pytest.approx(
        1.5 * np.sin(1), rel=1e-13
    )


def test_tapes_evaluate_bessel_functions_and_locate_a_nan():
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    x = ufl.SpatialCoordinate(square)
    expected = 1 - scipy.special.j0(1)  # J₁ is the derivative of -J₀.
    assert integral(ufl.bessel_J(1, x[0]) * ufl.dx(degree=10)) == pytest.approx(expected, rel=1e-13)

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
    A = dense(fem.Constant(msh, 3.0) * terms * ufl.dx(degree=degree))
    expected = dense(function * terms * ufl.dx(degree=degree))
    assert np.abs(A - expected).max() < 1e-11 * np.abs(expected).max()
