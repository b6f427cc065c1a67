"""Cells with many sides, whose stabilisation and traces are applied through their factors."""

import numpy as np
import pytest
import single_steps
import ufl
from mpi4py import MPI
from pytest import approx
from support import interpolated, mass, mesh_from_root, stiffness
from systems import dense

from vem_petsc import fem
from vem_petsc.element import stabilization
from vem_petsc.fem.petsc import LinearProblem, assemble_vector
from vem_petsc.forms.jacobian import derivative
from vem_petsc.integration import pipeline


def stars(comm, sides, count=1):
    """A row of stars, each of which shares a tip with the next."""
    radii = 1 - 0.1 * (np.arange(sides) % 2)
    star = radii * np.exp(2j * np.pi * np.arange(sides) / sides)
    centres = 2 * np.arange(count)[:, None]
    z = (star + centres).round(12).ravel() / count
    z, cells = np.unique(z, return_inverse=True)
    return mesh_from_root(comm, cells.reshape(count, sides), np.c_[z.real, z.imag])


@pytest.mark.parametrize(
    ("sides", "k", "count"), [(512, 8, 1), pytest.param(100, 3, 10, marks=pytest.mark.parallel)]
)
def test_a_robin_problem_reproduces_a_polynomial(comm, sides, k, count):
    msh = stars(comm, sides, count)
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p = (0.3 + x[0] / 2 - x[1] / 3) ** k
    L = -ufl.div(ufl.grad(p)) * v * ufl.dx + (p + ufl.dot(ufl.grad(p), n)) * v * ufl.ds
    assert fem.errornorm(LinearProblem(stiffness(V) + u * v * ufl.ds, L).solve(), p) < 1e-10


@pytest.mark.parametrize("sides", [14, 100])
def test_the_factored_stabilization_is_the_plain_one(monkeypatch, sides):
    def matrix():
        V = fem.functionspace(stars(MPI.COMM_SELF, sides, 2), ("VEM", 3))
        return dense(stiffness(V) + mass(V))

    factored = matrix()
    monkeypatch.setattr(stabilization, "_FEW_SIDES", sides)
    # Turn tapes off, since a cached tape would replay the factored stabilisation.
    monkeypatch.setattr(pipeline, "run", single_steps.run)
    assert np.abs(factored - matrix()).max() < 1e-13 * np.abs(factored).max()


@pytest.mark.parametrize("sides", [14, 100])
def test_the_jacobian_is_the_derivative_of_the_residual(sides):
    msh = stars(MPI.COMM_SELF, sides, 2)
    V = fem.functionspace(msh, ("VEM", 3))
    n = ufl.FacetNormal(msh)
    u = interpolated(V, 0.0)
    v = ufl.TestFunction(V)
    F = (ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) + u**3 * v) * ufl.dx
    F += (u**2 * (v + ufl.dot(ufl.grad(v), n)) + u.dx(0) ** 2 * (v + v.dx(1))) * ufl.ds
    state, change = np.random.default_rng(0).uniform(-1, 1, (2, len(u.x.array)))

    def residual(step):
        u.x.array[:] = state + step * change
        return assemble_vector(F).array.copy()

    slope = (residual(1e-6) - residual(-1e-6)) / 2e-6
    u.x.array[:] = state
    jacobian = dense(derivative(fem.form(F), u))
    assert jacobian @ change == approx(slope, abs=1e-8 * np.abs(slope).max())
