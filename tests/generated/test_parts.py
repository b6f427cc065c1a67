"""A field on a random part of each generated mesh, which exchanges with a field on all of it."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
import ufl
from pytest import approx
from support import integral
from ufl import dot, dx, grad

from generated import oracle
from generated.cases import Case, Model
from vem_petsc import fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.petsc.preconditioners import direct

pytestmark = pytest.mark.parallel(3)


class Exchange:
    """The part consists of cells or of edges, or is a real unknown. Its terms conserve the mass."""

    def __init__(self, seed, comm):
        self.case = case = dataclasses.replace(Case.draw(seed), equation="diffusion")
        self.model = Model(case, comm)
        msh = self.model.mesh
        random = np.random.default_rng([seed, comm.rank])
        dim = seed % 3
        self.part = msh
        if dim:
            is_chosen = random.random(len(msh.topology.index_map(dim))) < 0.4
            is_chosen[:1] = True
            self.part = mesh.create_submesh(msh, dim, np.flatnonzero(is_chosen))[0]
        element = ("VEM", 1 + seed // 3 % 4) if dim else ("Real", 0)
        self.spaces = [self.model.V, fem.functionspace(self.part, element)]
        self.W = ufl.MixedFunctionSpace(*self.spaces)
        self.width = case.size if dim == 1 else 1.0

    def terms(self, fields, rates):
        """The residual of the fields, each in its own unit, and of their rates of change."""
        case = self.case
        u, s = (unit * field for unit, field in zip(case.units, fields, strict=True))
        u_t, s_t = (unit * rate for unit, rate in zip(case.units, rates, strict=True))
        tests = ufl.TestFunctions(self.W)
        v, r = (factor * test for factor, test in zip(case.factors, tests, strict=True))
        area = case.size**2
        degree = 2 * max(case.order, 4) + 2
        in_cells = u_t * v + area * dot(grad(u), grad(v))
        on_part = s_t * r + area * dot(grad(s), grad(r)) + (u - 2 * s) * (v - r)
        over_part = dx(self.part, degree=degree)
        return in_cells * dx(self.model.mesh, degree=degree) + self.width * on_part * over_part


@pytest.mark.parametrize("seed", range(18))
def test_a_solution_is_that_of_the_dense_matrix(comm, seed):
    exchange = Exchange(seed, comm)
    case = exchange.case
    trials = ufl.TrialFunctions(exchange.W)
    a = exchange.terms(trials, trials)
    v, _ = ufl.TestFunctions(exchange.W)
    L = case.factors[0] * ufl.exp(exchange.model.x[0]) * v * dx(exchange.model.mesh)
    problem = petsc.LinearProblem(a, L)
    with mock.patch.multiple(direct, SMALL=0 if seed % 2 else direct.SMALL, _CHEAP=(0, 0)):
        problem.solve()

    counts = [V.layout.size_local for V in exchange.spaces]
    units = oracle.whole(comm, np.repeat(case.units, counts))
    factors = oracle.whole(comm, np.repeat(case.factors, counts))
    A = oracle.matrix(fem.form(ufl.extract_blocks(a))) / units / factors[:, None]
    expected = np.linalg.solve(A, oracle.whole(comm, problem.b.array_r) / factors)
    assert units * oracle.whole(comm, problem.x.array_r) == approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(18, 27))
def test_the_mass_stays(comm, seed):
    exchange = Exchange(seed, comm)
    case = exchange.case
    u, s = fields = [fem.Function(V) for V in exchange.spaces]
    rates = [fem.Function(V) for V in exchange.spaces]
    u.interpolate((2 + exchange.model.x[0]) / case.units[0])
    in_cells = case.units[0] * u * dx(degree=14)
    on_part = case.units[1] * exchange.width * s * dx(degree=14)
    first = integral(in_cells)

    time = fem.Constant(exchange.model.mesh, case.start)
    F = exchange.terms(fields, rates)
    petsc.TransientProblem(F, fields, rates, time=time).solve(case.start + 0.5, 0.25)
    assert integral(in_cells) + integral(on_part) == approx(first, rel=1e-5)
    assert integral(on_part) > 1e-3 * first
