"""Tapes that call Python, and the projectors that one assembly keeps for another."""

import numpy as np
import pytest
import scipy.special
import single_steps
import ufl
from mpi4py import MPI
from support import integral, interpolated, mass, mesh_from_root, stiffness
from systems import dense

from vem_petsc import FormError, fem, mesh
from vem_petsc.element.projectors import Element
from vem_petsc.fem.petsc import LinearProblem, assemble_matrix, assemble_vector
from vem_petsc.forms.jacobian import derivative
from vem_petsc.integration import loop, pipeline
from vem_petsc.kernels import linalg, playlist
from vem_petsc.kernels.machine import python_call
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.tape import Tape
from vem_petsc.utilities.cache import Cache


@python_call
def sort_rows(out, step, values):
    out[...] = np.sort(values, axis=1)[:, ::step]


def sorted_squares(inputs):
    x = inputs["x"] * inputs["x"]
    out = linalg.empty(*x.shape[:2])
    sort_rows(out[:, ::-1], -1, x)
    return {"y": out + inputs["shift"]}


@pytest.mark.parametrize("workspace", [1, 2**12, 2**22])
def test_a_tape_hands_its_arrays_to_python(monkeypatch, workspace):
    monkeypatch.setattr(playlist, "_PYTHON_BYTES", workspace)
    random = np.random.default_rng(0)
    inputs = {"x": random.normal(size=(17, 9, WIDTH)), "shift": random.random((1, 1, WIDTH))}
    result = Tape(sorted_squares, inputs)(inputs, 17)["y"]
    assert np.array_equal(result, np.sort(inputs["x"] ** 2, axis=1) + inputs["shift"])


def chevrons(count):
    """Thin bent cells, each of which lies on the last."""
    points = [(x, min(x, 2 - x) + 1e-3 * i) for i in range(count + 1) for x in (0, 1, 2)]
    cells = 3 * np.arange(count)[:, None] + [0, 1, 2, 5, 4, 3]
    msh = mesh.create_mesh(MPI.COMM_SELF, cells, points)
    assert msh.geometry.framed.is_bent.all()
    return msh


def discs(count):
    """Separate cells of 130 sides, whose matrices at order 2 go to BLAS."""
    turns = np.exp(2j * np.pi * np.arange(130) / 130)
    z = np.concatenate([(1 + i / 20) * turns + 3 * i for i in range(count)]) / count
    return mesh.create_mesh(
        MPI.COMM_SELF, np.arange(len(z)).reshape(count, -1), np.c_[z.real, z.imag]
    )


def case(name):
    """A mesh, a measure and a coefficient, of which one needs a call of Python."""
    if name == "bent":
        return chevrons(11), ufl.dx + ufl.ds, 1
    if name.startswith("huge"):
        return discs(int(name[-1])), ufl.dx + ufl.ds, 1

    disk = mesh.create_voronoi(MPI.COMM_SELF, mesh.Disk(), 3)
    if name == "points":
        return disk, fem.point_measure(disk, [(0.1, 0.2), (0.6, 0.8), (-0.8, 0.6), (0.3, -0.5)]), 1
    x = ufl.SpatialCoordinate(disk)
    wavenumber = fem.Constant(disk, 2.0)
    return disk, ufl.dx(degree=6), ufl.bessel_J(0, wavenumber * x[0]) / ufl.bessel_K(1, wavenumber)


@pytest.mark.parametrize("name", ["bent", "huge 1", "huge 2", "points", "bessel"])
def test_repeated_tapes_with_python_calls_agree_with_single_steps(monkeypatch, name):
    msh, measure, coefficient = case(name)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    u, v = interpolated(V, ufl.sin(x[0]) + x[1]), ufl.TestFunction(V)
    integrand = (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * u.dx(0) * v
    F = fem.form(coefficient * integrand * measure)
    J = derivative(F, u)

    # The later assemblies reuse what the second and the third have kept.
    for _ in range(4):
        u.x.array[:] *= 0.9
        taped = assemble_vector(F).array.copy(), dense(J)

    monkeypatch.setattr(pipeline, "run", single_steps.run)
    plain = assemble_vector(F.ufl_form).array.copy(), dense(J)
    for result, expected in zip(taped, plain, strict=True):
        assert np.abs(result - expected).max() < 1e-10 * np.abs(expected).max()


def test_a_bessel_function_has_scipys_values_and_names_its_pole():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    x = ufl.SpatialCoordinate(square)
    at_point = fem.point_measure(square, [(0.3, 0.6)])
    for function, name in (ufl.bessel_Y, "yv"), (ufl.bessel_I, "iv"):
        expected = getattr(scipy.special, name)(2, 0.9)
        assert integral(function(2, x[0] + x[1]) * at_point) == pytest.approx(expected, 1e-13)
    with pytest.raises(FormError, match=r"NaN or infinite at x = \(0\.3"):
        integral(ufl.bessel_K(0, x[0] - 0.5) * at_point)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
def test_a_waiting_load_takes_the_projectors_of_a_matrix(comm, monkeypatch, k):
    monkeypatch.setattr(loop, "_MIN_CELLS_TO_SHARE", 0)
    V = fem.functionspace(mesh.create_voronoi(comm, mesh.Disk(), 7), ("VEM", k))
    x = ufl.SpatialCoordinate(V.mesh)
    load = ufl.exp(x[0]) * ufl.TestFunction(V) * ufl.dx(degree=2 * k + 2)
    expected = assemble_vector(load).array.copy()

    a, first, second = fem.form([stiffness(V), load, 2 * load])
    assemble_matrix(a)
    monkeypatch.setattr(Element, "elliptic_projector", None)
    monkeypatch.setattr(pipeline, "_TAPES", Cache())
    assert np.allclose(assemble_vector(first).array, expected, 0, 1e-13)
    assert np.allclose(assemble_vector(second).array, 2 * expected, 0, 1e-13)


def test_a_load_that_joins_its_matrix_keeps_its_finer_rule():
    V = fem.functionspace(mesh.create_voronoi(MPI.COMM_SELF, mesh.Disk(), 9), ("VEM", 3))
    x = ufl.SpatialCoordinate(V.mesh)
    v = ufl.TestFunction(V)
    L = (ufl.sin(9 * x[0]) * v + ufl.cos(7 * x[1]) * v.dx(0)) * ufl.dx(degree=10)
    A = dense(mass(V))
    expected = np.linalg.solve(A, assemble_vector(L).array)
    solution = LinearProblem(mass(V), L).solve().x.array
    assert np.abs(solution - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize("degree", [1, 3, 7])
def test_an_odd_degree_is_exact_on_a_triangle(degree):
    triangle = mesh_from_root(MPI.COMM_SELF, [[0, 1, 2]], [(0, 0), (1, 0), (0, 1)])
    x = ufl.SpatialCoordinate(triangle)
    for i in range(degree + 1):
        j = degree - i
        expected = scipy.special.beta(i + 1, j + 1) / (degree + 2)
        monomial = x[0] ** i * x[1] ** j * ufl.dx(triangle, degree=degree)
        assert integral(monomial) == pytest.approx(expected, 1e-13)
