"""Linear elasticity in plane strain."""

from ufl import (
    Identity,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    as_tensor,
    div,
    dot,
    dx,
    grad,
    inner,
    split,
    sym,
    system,
    tr,
)

from catalogue.fields import (
    perp,
    scalar_field,
    symmetric_tensor,
    vector_field,
)
from catalogue.formulation import UNSEEN_DERIVATIVE, formulation
from catalogue.harness import BOTTOM, LEFT, RIGHT, TOP

MU = 1.0
LAMBDA = 4.0


def stress(u):
    return 2 * MU * sym(grad(u)) + LAMBDA * div(u) * Identity(2)


def compliance(sigma):
    """The strain of a stress, by the inverse of Hooke's law."""
    return (sigma - LAMBDA / (2 * MU + 2 * LAMBDA) * tr(sigma) * Identity(2)) / (2 * MU)


def asymmetry(sigma):
    return sigma[0, 1] - sigma[1, 0]


@formulation(least=1, tested=2, plane_only=True)
def elasticity_with_nitsche_slip(square, k):
    """The boundary has a given shear traction, and a given u·n by Nitsche's method."""
    V = square.space(("Lagrange", k, (2,)))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    h = square.h
    ds = square.ds
    t = perp(n)
    exact = vector_field(square.x)
    gap = dot(u - exact, n)
    penalty = 10 * k**2 * (2 * MU + LAMBDA)

    F = (inner(stress(u), grad(v)) + dot(div(stress(exact)), v)) * dx
    F -= dot(stress(exact) * n, t) * dot(v, t) * ds
    F -= (dot(stress(u) * n, n) * dot(v, n) + dot(stress(v) * n, n) * gap) * ds
    F += penalty / h * gap * dot(v, n) * ds
    error = square.solve(*system(F)) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=2, tested=2, plane_only=True)
def displacement_pressure(square, k):
    """Herrmann's formulation, with a discontinuous pressure p = −λ div u."""
    W = square.space(("Lagrange", k, (2,)), ("DG", k - 1))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    exact = vector_field(square.x)

    a = 2 * MU * inner(sym(grad(u)), sym(grad(v))) * dx
    a -= (p * div(v) + q * div(u) + p * q / LAMBDA) * dx
    L = -dot(div(stress(exact)), v) * dx + dot(stress(exact) * n, v) * ds((RIGHT, TOP))
    uh, ph = split(square.solve(a, L, square.dirichlet(W, exact, [LEFT, BOTTOM], field=0)))
    return {"u": (uh - exact, k + 1), "p": (ph + LAMBDA * div(exact), k)}


@formulation(least=2, tested=2, plane_only=True)
def weakly_symmetric_stress(square, k):
    """Hellinger and Reissner's formulation, with the rows of the stress in H(div).

    The rotation γ is the multiplier for symmetry. It must be a stable Stokes pressure for
    velocities of order k, so it has the degree k − 2, which limits the order.
    """
    W = square.space(("RT", k), ("RT", k), ("DG", k - 1, (2,)), ("DG", k - 2))
    *trial_rows, u, gamma = TrialFunctions(W)
    *test_rows, v, eta = TestFunctions(W)
    sigma, tau = as_tensor(trial_rows), as_tensor(test_rows)
    exact = vector_field(square.x)

    a = (inner(compliance(sigma), tau) + dot(u, div(tau)) + gamma * asymmetry(tau)) * dx
    a += (dot(div(sigma), v) + asymmetry(sigma) * eta) * dx
    L = dot(div(stress(exact)), v) * dx + dot(exact, tau * square.n) * square.ds
    *rows, uh, gamma_h = split(square.solve(a, L))
    return {
        "u": (uh - exact, k),
        "stress": (as_tensor(rows) - stress(exact), k - 1),
        "rotation": (gamma_h - asymmetry(grad(exact)) / 2, k - 1),
    }


@formulation(least=1, tested=2, plane_only=True, refusal=UNSEEN_DERIVATIVE)
def discontinuous_stress(square, k):
    """Hellinger and Reissner's formulation, with the derivatives on the displacement."""
    W = square.space(("DG", k - 1, (3,)), ("Lagrange", k, (2,)))
    (s, u), (t, v) = TrialFunctions(W), TestFunctions(W)
    sigma, tau = symmetric_tensor(s), symmetric_tensor(t)
    n = square.n
    ds = square.ds
    exact = vector_field(square.x)

    a = (inner(compliance(sigma) - grad(u), tau) - inner(sigma, grad(v))) * dx
    L = dot(div(stress(exact)), v) * dx - dot(stress(exact) * n, v) * ds((RIGHT, TOP))
    sh, uh = split(square.solve(a, L, square.dirichlet(W, exact, [LEFT, BOTTOM], field=1)))
    return {"u": (uh - exact, k + 1), "stress": (symmetric_tensor(sh) - stress(exact), k)}


@formulation(least=2, tested=2, plane_only=True)
def biot_step(square, k):
    """An implicit step of Biot's consolidation, in displacement, Darcy flux and pressure."""
    W = square.space(("Lagrange", k, (2,)), ("RT", k), ("DG", k - 1))
    (u, z, p), (v, y, q) = TrialFunctions(W), TestFunctions(W)
    exact = vector_field(square.x)
    pressure = scalar_field(square.x)
    permeability = 0.01
    flux = -permeability * grad(pressure)

    F = (inner(stress(u), grad(v)) - p * div(v) + dot(div(stress(exact)) - grad(pressure), v)) * dx
    F += (dot(z, y) / permeability - p * div(y)) * dx + pressure * dot(y, square.n) * square.ds
    F -= div(u - exact + z - flux) * q * dx
    uh, zh, ph = split(square.solve(*system(F), square.dirichlet(W, exact, field=0)))
    return {"grad u": (grad(uh - exact), k), "flux": (zh - flux, k), "p": (ph - pressure, k)}
