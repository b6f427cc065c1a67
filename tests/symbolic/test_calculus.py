"""Symbolic derivatives, tensor algebra, and the recognition of equal expressions."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import integral

from vem_petsc import fem, mesh
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.symbolic.graph import apply
from vem_petsc.symbolic.identities import residues

ELEMENTARY = ["sqrt", "exp", "ln", "sin", "cos", "tan", "erf"]
ELEMENTARY += ["sinh", "cosh", "tanh", "asin", "acos", "atan"]
FUNCTIONS = {name: getattr(ufl, name) for name in ELEMENTARY} | {
    "bessel_J": lambda t: ufl.bessel_J(1, t),
    "bessel_Y": lambda t: ufl.bessel_Y(1, t),
    "bessel_I": lambda t: ufl.bessel_I(2, t),
    "bessel_K": lambda t: ufl.bessel_K(2, t),
    "powers": lambda t: t**t + t**-2 + 2**t + t**2.5 + t**7,
    "atan2": lambda t: ufl.atan2(t, 1 - t * t),
    "abs": lambda t: abs(t - 0.5) * t,
    "extremes": lambda t: ufl.max_value(t, 0.5) * ufl.min_value(t * t, 0.25),
    "conditional": lambda t: ufl.conditional(ufl.And(t >= 0.5, ufl.Not(t > 2)), t * t, t / 2),
}


@pytest.fixture(scope="module")
def box():
    return mesh.create_rectangle(MPI.COMM_SELF, [[0.25, 0], [0.75, 1]], (4, 1))


def value_of(constant_expression):
    return integral(constant_expression * ufl.dx) / 0.5  # The box has the area 1/2.


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_obey_the_fundamental_theorem(box, name):
    function = FUNCTIONS[name]
    slope = function(ufl.SpatialCoordinate(box)[0]).dx(0)
    start = value_of(function(fem.Constant(box, 0.25)))
    end = value_of(function(fem.Constant(box, 0.75)))
    assert integral(slope * ufl.dx(degree=24)) == pytest.approx(end - start, rel=1e-10)


def test_tensor_algebra_agrees_with_numpy(box):
    a, b = np.random.default_rng(0).random((2, 3, 3))
    A = fem.Constant(box, a)
    B = fem.Constant(box, b)
    i, j, k = ufl.indices(3)
    pairs = [
        (ufl.det(A * B.T), np.linalg.det(a @ b.T)),
        (ufl.inv(A)[0, 2], np.linalg.inv(a)[0, 2]),
        (ufl.cross(A[0, :], B[:, 1])[2], np.cross(a[0], b[:, 1])[2]),
        (A[i, j] * B[j, k] * A[k, i] + ufl.tr(A), np.trace(a @ b @ a + a)),
        (ufl.as_tensor(A[i, j] / B[0, 0] + B[j, i], (j, i))[0, 1], a[1, 0] / b[0, 0] + b[0, 1]),
    ]
    for expression, value in pairs:
        assert value_of(expression) == pytest.approx(value)


def test_a_branch_that_is_not_taken_may_be_undefined(box):
    t = ufl.SpatialCoordinate(box)[0] - 0.5
    assert integral(ufl.conditional(t > 0, ufl.sqrt(t) ** 2, 0) * ufl.dx) == pytest.approx(1 / 32)


def test_diff_by_a_variable(box):
    t = ufl.variable(ufl.SpatialCoordinate(box)[1])
    assert integral(ufl.diff(t**3, t) * ufl.dx) == pytest.approx(0.5)


def test_identities_are_exact_whatever_the_scales():
    x, y = CHART_COORDINATES
    wave = apply("sin", x)
    same = [(x + wave) * (x - wave) / (1 + y * y), (x * x - wave * wave) / (y * y + 1)]
    zero = (x + y) * 0.5 - (y / 2 + x / 2)
    tiny = (x + 1e-200 * y) - x
    different = [tiny, 2.0**61 * x, x, apply("cos", x), wave]
    values = residues([*same, zero, *different])
    assert values[0] == values[1]
    assert values[2] == 0
    assert len(set(values)) == 2 + len(different)
