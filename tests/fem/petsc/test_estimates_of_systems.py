"""The error estimate of a system, against the true error from an exact solution."""

import numpy as np
import pytest
import ufl
from adaptive_problems import about, effectivity, in_h1, root, smooth, space, wave
from support import boundary_condition, interpolated, mass, stiffness
from systems import clamp, edges, hooke, polygons
from ufl import div, ds, dx, grad, inner, sym

from vem_petsc import fem
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "poisson_ratio"), [(1, 0.3), (2, 0.3), (3, 0.45), (2, 0.49999)])
def test_elasticity(comm, k, poisson_ratio):
    msh = polygons(comm, 100)
    V, u, v = space(msh, k, 2)
    n = ufl.FacetNormal(msh)
    exact = ufl.curl(wave(msh)) + (1 - 2 * poisson_ratio) * grad(smooth(msh))
    mu = 1 / (2 + 2 * poisson_ratio)
    stress = 2 * mu * sym(grad(exact))
    stress += 2 * mu * poisson_ratio / (1 - 2 * poisson_ratio) * div(exact) * ufl.Identity(2)
    L = -inner(div(stress), v) * dx + inner(stress * n, v) * ds

    # The left side is clamped. On the bottom, only the second component is given.
    Q, _ = V.sub(1).collapse()
    g = interpolated(Q, exact[1])
    bottom = fem.locate_dofs_topological((V.sub(1), Q), 1, edges(msh, lambda x: x[1] == 0))
    bcs = [
        clamp(V, lambda x: x[0] == 0, interpolated(V, exact)),
        fem.dirichletbc(g, bottom, V.sub(1)),
    ]

    def true_error(uh):
        return root(hooke(uh - exact, uh - exact, poisson=poisson_ratio))

    problem = LinearProblem(hooke(u, v, poisson=poisson_ratio), L, bcs=bcs)
    assert effectivity(problem, true_error) == about(1)


@pytest.mark.parallel
@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_two_species_of_two_orders_as_lists(comm, is_nonlinear):
    msh = polygons(comm, 100)
    V, u, v = space(msh, 2)
    W, p, q = space(msh, 3)
    U = smooth(msh) / 8
    P = wave(msh)
    bcs = [boundary_condition(V, U), boundary_condition(W, P)]
    if is_nonlinear:
        u, p = fem.Function(V), fem.Function(W)
        rates = [u * p - U * P + div(grad(U)), U**2 - u**2 + 9 * div(grad(P))]
        F = [
            (inner(grad(u), grad(v)) + rates[0] * v) * dx,
            -(9 * inner(grad(p), grad(q)) + rates[1] * q) * dx,
        ]
        problem = NonlinearProblem(F, [u, p], bcs=bcs)
    else:
        a = [[stiffness(V) + mass(V), -p * v * dx], [-u * q * dx, stiffness(W, 9) + mass(W)]]
        L = [(U - P - div(grad(U))) * v * dx, (P - U - 9 * div(grad(P))) * q * dx]
        problem = LinearProblem(a, L, bcs=bcs)

    def true_error(solution):
        uh, ph = solution
        # The energy norm weights p by the square root of its diffusivity.
        return np.hypot(fem.errornorm(uh, U, "H1"), 3 * fem.errornorm(ph, P, "H1"))

    assert effectivity(problem, true_error) == about(1)


def test_diffusion_off_the_diagonal(comm):
    msh = polygons(comm, 100)
    W = fem.functionspace(msh, [("VEM", 2)] * 2)
    x, y = ufl.SpatialCoordinate(msh)
    (c, mu), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact = ufl.cos(2 * np.pi * x) * ufl.cos(np.pi * y)
    a = (c * q + inner(grad(mu), grad(q)) + mu * v - inner(grad(c), grad(v))) * dx
    L = (1 + 25 * np.pi**4) * exact * q * dx
    both = ufl.as_vector([exact, 5 * np.pi**2 * exact])
    assert effectivity(LinearProblem(a, L), in_h1(both)) == about(1)
