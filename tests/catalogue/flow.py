"""Incompressible flow. The right side and the top are open, which fixes the pressure's level."""

from ufl import (
    Identity,
    TestFunctions,
    TrialFunctions,
    as_tensor,
    avg,
    dev,
    div,
    dot,
    dS,
    dx,
    grad,
    inner,
    jump,
    outer,
    split,
    sym,
    system,
)

from catalogue.fields import (
    curl,
    perp,
    second_scalar_field,
    solenoidal_field,
    wind,
)
from catalogue.formulation import Refusal, formulation
from catalogue.harness import BOTTOM, LEFT, RIGHT, TOP

WALLS = LEFT, BOTTOM
OPEN = RIGHT, TOP


def exact_flow(square):
    """The velocity and the pressure."""
    return solenoidal_field(square.x), second_scalar_field(square.x)


def stokes_residual(square, W):
    """The Galerkin terms of −Δu + ∇p = f and div u = 0, with the traction on the open sides."""
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    velocity, pressure = exact_flow(square)
    traction = grad(velocity) * square.n - pressure * square.n

    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    F -= dot(grad(pressure) - div(grad(velocity)), v) * dx
    return F - dot(traction, v) * square.ds(OPEN)


def interior_penalty(square, k, strain, u, v, wall_velocity):
    """The symmetric terms on edges that make ∫ strain(u):∇v consistent and stable."""
    n = square.n
    h = square.h
    ds = square.ds
    penalty = 10 * k**2
    jump_u = outer(jump(u), n("+"))
    jump_v = outer(jump(v), n("+"))
    slip = u - wall_velocity

    F = penalty / avg(h) * inner(jump_u, jump_v) * dS
    F -= (inner(avg(strain(u)), jump_v) + inner(avg(strain(v)), jump_u)) * dS
    F += penalty / h * dot(slip, v) * ds(WALLS)
    return F - (dot(strain(u) * n, v) + dot(strain(v) * n, slip)) * ds(WALLS)


def has_too_many_pressures(k, cells):
    """A virtual pressure has more dofs than a Lagrange one, and the pair may then be singular."""
    return k > 2 or cells == "squares"


@formulation(
    least=2, tested=2, plane_only=True, refusal=Refusal("is singular here", has_too_many_pressures)
)
def taylor_hood(square, k):
    """Stokes flow, with a continuous pressure of order k − 1."""
    W = square.space(("Lagrange", k, (2,)), ("Lagrange", k - 1))
    velocity, pressure = exact_flow(square)

    F = stokes_residual(square, W)
    uh, ph = split(square.solve(*system(F), square.dirichlet(W, velocity, WALLS, field=0)))
    return {"u": (uh - velocity, k + 1), "p": (ph - pressure, k)}


@formulation(least=2, tested=2, plane_only=True)
def stokes_with_discontinuous_pressure(square, k):
    """Stokes flow, with a pressure of degree k − 2, which is stable on triangles for any k."""
    W = square.space(("Lagrange", k, (2,)), ("DG", k - 2))
    velocity, pressure = exact_flow(square)

    F = stokes_residual(square, W)
    uh, ph = split(square.solve(*system(F), square.dirichlet(W, velocity, WALLS, field=0)))
    return {"u": (uh - velocity, k), "p": (ph - pressure, k - 1)}


@formulation(least=1, tested=2, plane_only=True)
def equal_order_stokes(square, k):
    """Stokes flow, by the pressure-stabilised Petrov–Galerkin method (PSPG)."""
    W = square.space(("Lagrange", k, (2,)), ("Lagrange", k))
    (u, p), (_, q) = TrialFunctions(W), TestFunctions(W)
    velocity, pressure = exact_flow(square)
    momentum_residual = grad(p - pressure) - div(grad(u - velocity))
    tau = square.h**2 / (12 * k**4)

    F = stokes_residual(square, W) - tau * dot(momentum_residual, grad(q)) * dx
    uh, ph = split(square.solve(*system(F), square.dirichlet(W, velocity, WALLS, field=0)))
    return {"u": (uh - velocity, k + 1), "p": (ph - pressure, k)}


@formulation(least=2, tested=3)
def hdiv_stokes(square, k):
    """Stokes flow in H(div), with an interior penalty. The space holds the degree k − 1."""
    W = square.space(("RT", k), ("DG", k - 1))
    (u, _), (v, _) = TrialFunctions(W), TestFunctions(W)
    velocity, pressure = exact_flow(square)

    F = stokes_residual(square, W) + interior_penalty(square, k, grad, u, v, velocity)
    uh, ph = split(square.solve(*system(F), square.dirichlet(W, velocity, WALLS, field=0)))
    error = uh - velocity
    return {"u": (error, k), "grad u": (grad(error), k - 1), "p": (ph - pressure, k - 1)}


@formulation(least=2, tested=2)
def brinkman(square, k):
    """The equation u − div(ν ε(u)) + ∇p = f in H(div), at a viscosity near Darcy's limit."""
    W = square.space(("RT", k), ("DG", k - 1))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    velocity, pressure = exact_flow(square)
    nu = 0.01

    def strain(w):
        return sym(grad(w))

    F = (dot(u, v) + nu * inner(strain(u), strain(v)) - p * div(v) - q * div(u)) * dx
    F += nu * interior_penalty(square, k, strain, u, v, velocity)
    F -= dot(velocity - nu * div(strain(velocity)) + grad(pressure), v) * dx
    F -= dot(nu * strain(velocity) * n - pressure * n, v) * ds(OPEN)
    uh, ph = split(square.solve(*system(F), square.dirichlet(W, velocity, WALLS, field=0)))
    return {"u": (uh - velocity, k), "p": (ph - pressure, k - 1)}


@formulation(least=2, tested=2)
def upwind_hdiv_advection(square, k):
    """The linearised Euler equation u + (b·∇)u + ∇p = f in H(div), with upwind fluxes."""
    W = square.space(("RT", k), ("DG", k - 1))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    velocity, pressure = exact_flow(square)
    b = wind(square.x)
    outflow = (dot(b, n) + abs(dot(b, n))) / 2

    a = (dot(u, v) - dot(u, grad(v) * b) - p * div(v) - q * div(u)) * dx
    a += dot(jump(outflow * u), jump(v)) * dS + outflow * dot(u, v) * ds
    L = dot(velocity + grad(velocity) * b + grad(pressure), v) * dx
    L -= dot(b, n) * dot(velocity, v) * ds(WALLS) + pressure * dot(v, n) * ds(OPEN)
    uh, ph = split(square.solve(a, L, square.dirichlet(W, velocity, WALLS, field=0)))
    return {"u": (uh - velocity, k - 0.5), "p": (ph - pressure, k - 0.5)}


@formulation(least=1, tested=2)
def vorticity_stokes(square, k):
    """Stokes flow in vorticity, velocity and pressure.

    The walls have essential values of ω and u·n, and the open sides natural ones of u·t and p.
    """
    W = square.space(("Lagrange", k), ("RT", k), ("DG", k - 1))
    (omega, u, p), (r, v, q) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    velocity, pressure = exact_flow(square)
    vorticity = curl(velocity)

    a = (omega * r - dot(u, curl(r))) * dx
    a += (dot(curl(omega), v) - p * div(v) + q * div(u)) * dx
    L = dot(curl(vorticity) + grad(pressure), v) * dx
    L += (dot(velocity, perp(n)) * r - pressure * dot(v, n)) * ds(OPEN)
    bcs = [
        square.dirichlet(W, vorticity, WALLS, field=0),
        square.dirichlet(W, velocity, WALLS, field=1),
    ]
    omega_h, uh, ph = split(square.solve(a, L, *bcs))
    return {"omega": (omega_h - vorticity, k + 1), "u": (uh - velocity, k), "p": (ph - pressure, k)}


@formulation(least=1, tested=3, plane_only=True)
def equal_order_oseen(square, k):
    """Oseen's equations at a low viscosity, with SUPG, PSPG and a grad-div term."""
    W = square.space(("Lagrange", k, (2,)), ("Lagrange", k))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    h = square.h
    ds = square.ds
    velocity, pressure = exact_flow(square)
    b = wind(square.x)
    nu = 1e-4

    def momentum(u, p):
        return grad(u) * b - nu * div(grad(u)) + grad(p)

    F = (nu * inner(grad(u), grad(v)) + dot(grad(u) * b, v) - p * div(v) + q * div(u)) * dx
    F -= dot(momentum(velocity, pressure), v) * dx
    F -= dot(nu * grad(velocity) * n - pressure * n, v) * ds(OPEN)
    F += h / (4 * k) * dot(momentum(u - velocity, p - pressure), grad(v) * b + grad(q)) * dx
    F += h * div(u) * div(v) * dx
    uh, ph = split(square.solve(*system(F), square.dirichlet(W, velocity, WALLS, field=0)))
    return {"u": (uh - velocity, k + 0.5), "p": (ph - pressure, k + 0.5)}


@formulation(least=1, tested=2, plane_only=True)
def pseudostress_stokes(square, k):
    """Stokes flow in σ = ∇u − pI, with rows in H(div). The mass term does not see σ's trace."""
    W = square.space(("RT", k), ("RT", k), ("DG", k - 1, (2,)))
    *trial_rows, u = TrialFunctions(W)
    *test_rows, v = TestFunctions(W)
    sigma, tau = as_tensor(trial_rows), as_tensor(test_rows)
    velocity, pressure = exact_flow(square)
    stress = grad(velocity) - pressure * Identity(2)

    F = (inner(dev(sigma), tau) + dot(u, div(tau)) + dot(div(sigma - stress), v)) * dx
    F -= dot(velocity, tau * square.n) * square.ds(WALLS)
    bcs = [square.dirichlet(W, stress[row, :], OPEN, field=row) for row in (0, 1)]
    *rows, uh = split(square.solve(*system(F), *bcs))
    return {"u": (uh - velocity, k), "stress": (as_tensor(rows) - stress, k)}


@formulation(least=1, tested=2, plane_only=True)
def least_squares_stokes(square, k):
    """The least squares of Stokes's equations in vorticity, velocity and pressure.

    The velocity, the vorticity and the pressure are all given on the boundary.
    """
    W = square.space(("Lagrange", k), ("Lagrange", k, (2,)), ("Lagrange", k))
    (omega, u, p), (r, v, q) = TrialFunctions(W), TestFunctions(W)
    velocity, pressure = exact_flow(square)
    vorticity = curl(velocity)

    F = dot(curl(omega - vorticity) + grad(p - pressure), curl(r) + grad(q)) * dx
    F += ((curl(u) - omega) * (curl(v) - r) + div(u) * div(v)) * dx
    exact = vorticity, velocity, pressure
    bcs = [square.dirichlet(W, value, field=field) for field, value in enumerate(exact)]
    omega_h, uh, ph = split(square.solve(*system(F), *bcs))
    return {
        "omega": (omega_h - vorticity, k + 1),
        "u": (uh - velocity, k + 1),
        "p": (ph - pressure, k + 1),
    }
