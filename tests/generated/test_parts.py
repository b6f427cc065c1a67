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
from generated.cases import Case
from generated.model import Model
from vem_petsc import fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.petsc.preconditioners import direct

pytestmark = pytest.mark.parallel(3)


class Exchange:
    """A field u on the mesh and a field s on a part, whose equations conserve the total mass.

    The part consists of cells or of edges. For every third seed, s is a single real unknown.
    """

    def __init__(self, seed, comm):
        self.case = dataclasses.replace(Case.draw(seed), equation="diffusion")
        self.model = Model(self.case, comm)
        msh = self.model.mesh

        dim = seed % 3
        if dim == 0:
            self.part = msh
            element = ("Real", 0)
        else:
            random = np.random.default_rng([seed, comm.rank])
            is_chosen = random.random(len(msh.topology.index_map(dim))) < 0.4
            is_chosen[:1] = True
            self.part = mesh.create_submesh(msh, dim, np.flatnonzero(is_chosen))[0]
            element = ("VEM", 1 + seed // 3 % 4)

        self.spaces = [self.model.V, fem.functionspace(self.part, element)]
        self.W = ufl.MixedFunctionSpace(*self.spaces)
        self.width = self.case.size if dim == 1 else 1.0  # It gives a curve the unit of an area.

    def residual(self, fields, rates):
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
    a = exchange.residual(trials, trials)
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
def test_the_total_mass_is_conserved(comm, seed):
    exchange = Exchange(seed, comm)
    case = exchange.case
    fields = [fem.Function(V) for V in exchange.spaces]
    u, s = fields
    rates = [fem.Function(V) for V in exchange.spaces]
    u.interpolate((2 + exchange.model.x[0]) / case.units[0])
    in_cells = case.units[0] * u * dx(degree=14)
    on_part = case.units[1] * exchange.width * s * dx(degree=14)
    initial_mass = integral(in_cells)

    time = fem.Constant(exchange.model.mesh, case.start)
    F = exchange.residual(fields, rates)
    petsc.TransientProblem(F, fields, rates, time=time).solve(case.start + 0.5, 0.25)
    assert integral(in_cells) + integral(on_part) == approx(initial_mass, rel=1e-5)
    assert integral(on_part) > 1e-3 * initial_mass
