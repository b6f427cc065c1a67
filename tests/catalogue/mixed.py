"""Diffusion as a system of first order, and systems whose fields have different orders."""

from ufl import (
    TestFunctions,
    TrialFunctions,
    avg,
    div,
    dot,
    dS,
    dx,
    grad,
    inv,
    jump,
    split,
    system,
)

from catalogue.fields import conductivity, scalar_field, second_scalar_field, vector_field, wind
from catalogue.formulation import UNSEEN_DERIVATIVE, formulation
from catalogue.harness import BOTTOM, LEFT, RIGHT, TOP


@formulation(least=1, tested=2)
def mixed_poisson(square, k):
    """Darcy's law σ = −K∇u with a full tensor K, and with the flux given on two sides."""
    W = square.space(("RT", k), ("DG", k - 1))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    x = square.x
    n = square.n
    ds = square.ds
    K = conductivity(x)
    exact = scalar_field(x)
    flux = -K * grad(exact)

    a = (dot(inv(K) * sigma, tau) - u * div(tau) - div(sigma) * v) * dx
    L = -div(flux) * v * dx - exact * dot(tau, n) * ds((RIGHT, TOP))
    sigma_h, uh = split(square.solve(a, L, square.dirichlet(W, flux, [LEFT, BOTTOM], field=0)))
    return {"u": (uh - exact, k), "flux": (sigma_h - flux, k), "div": (div(sigma_h - flux), k)}


@formulation(least=1, tested=2, plane_only=True, refusal=UNSEEN_DERIVATIVE)
def primal_mixed_poisson(square, k):
    """A discontinuous flux with a continuous potential. No term pairs two gradients."""
    W = square.space(("DG", k - 1, (2,)), ("Lagrange", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    exact = scalar_field(square.x)
    flux = -grad(exact)

    a = (dot(sigma, tau) + dot(grad(u), tau) + dot(sigma, grad(v))) * dx
    L = -div(flux) * v * dx + dot(flux, n) * v * ds((RIGHT, TOP))
    sigma_h, uh = split(square.solve(a, L, square.dirichlet(W, exact, [LEFT, BOTTOM], field=1)))
    return {"u": (uh - exact, k + 1), "flux": (sigma_h - flux, k)}


@formulation(least=1, tested=2)
def first_order_least_squares(square, k):
    """The minimum of ‖σ + ∇u‖² + ‖div σ − f‖²."""
    W = square.space(("RT", k), ("Lagrange", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    exact = scalar_field(square.x)
    flux = -grad(exact)

    a = (dot(sigma + grad(u), tau + grad(v)) + div(sigma) * div(tau)) * dx
    L = div(flux) * div(tau) * dx
    sigma_h, uh = split(square.solve(a, L, square.dirichlet(W, exact, field=1)))
    return {"u": (uh - exact, k + 1), "grad u": (grad(uh - exact), k), "flux": (sigma_h - flux, k)}


@formulation(least=1, tested=1, plane_only=True)
def local_dg(square, k):
    """The local discontinuous Galerkin method (LDG), with central fluxes and a penalty."""
    W = square.space(("DG", k, (2,)), ("DG", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    h = square.h
    ds = square.ds
    exact = scalar_field(square.x)
    flux = -grad(exact)

    F = (dot(sigma, tau) - u * div(tau)) * dx
    F += avg(u) * jump(tau, n) * dS + exact * dot(tau, n) * ds
    F -= (dot(sigma, grad(v)) + div(flux) * v) * dx
    F += dot(avg(sigma) + 4 / avg(h) * jump(u, n), jump(v, n)) * dS
    F += (dot(sigma, n) + 4 / h * (u - exact)) * v * ds
    sigma_h, uh = split(square.solve(*system(F)))
    return {"u": (uh - exact, k + 1), "flux": (sigma_h - flux, k)}


@formulation(least=1, tested=1)
def orders_coupled_by_mass(square, k):
    """The system −Δu + 20w = f and −Δw − 20u = g of optimal control, with w of order k + 1."""
    W = square.space(("Lagrange", k), ("Lagrange", k + 1))
    (u, w), (v, z) = TrialFunctions(W), TestFunctions(W)
    state = scalar_field(square.x)
    adjoint = second_scalar_field(square.x)

    a = (dot(grad(u), grad(v)) + 20 * w * v + dot(grad(w), grad(z)) - 20 * u * z) * dx
    L = (20 * adjoint - div(grad(state))) * v * dx
    L -= (20 * state + div(grad(adjoint))) * z * dx
    bcs = [
        square.dirichlet(W, state, field=0),
        square.dirichlet(W, adjoint, field=1),
    ]
    uh, wh = split(square.solve(a, L, *bcs))
    return {"u": (uh - state, k + 1), "grad w": (grad(wh - adjoint), k + 1)}


@formulation(least=2, tested=3)
def orders_coupled_by_diffusion(square, k):
    """Cross-diffusion, with w of order k − 1. The lower order limits both fields."""
    W = square.space(("Lagrange", k), ("Lagrange", k - 1))
    (u, w), (v, z) = TrialFunctions(W), TestFunctions(W)
    first = scalar_field(square.x)
    second = second_scalar_field(square.x)

    a = (dot(grad(u + 0.8 * w), grad(v)) + dot(grad(0.6 * u + w), grad(z))) * dx
    L = -(div(grad(first + 0.8 * second)) * v + div(grad(0.6 * first + second)) * z) * dx
    bcs = [
        square.dirichlet(W, first, field=0),
        square.dirichlet(W, second, field=1),
    ]
    uh, wh = split(square.solve(a, L, *bcs))
    return {"u": (uh - first, k), "w": (wh - second, k), "grad w": (grad(wh - second), k - 1)}


@formulation(least=1, tested=2, plane_only=True, refusal=UNSEEN_DERIVATIVE)
def acoustic_step(square, k):
    """An implicit step of the acoustic equations, with a discontinuous velocity."""
    W = square.space(("DG", k - 1, (2,)), ("Lagrange", k))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    pressure = scalar_field(square.x)
    velocity = -grad(pressure)

    a = (dot(u + grad(p), v) + p * q - dot(u, grad(q))) * dx
    L = (pressure + div(velocity)) * q * dx - dot(velocity, square.n) * q * square.ds
    uh, ph = split(square.solve(a, L))
    return {"p": (ph - pressure, k + 1), "u": (uh - velocity, k)}


def equal_order_acoustics(square, k, tau):
    """An implicit step of the acoustic equations, with a weight τ of their least squares."""
    W = square.space(("Lagrange", k, (2,)), ("Lagrange", k))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    velocity = vector_field(square.x)
    pressure = scalar_field(square.x)
    n = square.n

    F = dot(u - velocity + grad(p - pressure), v + tau * (v + grad(q))) * dx
    F += (p - pressure + div(u - velocity)) * (q + tau * (q + div(v))) * dx
    F += (p - pressure - dot(u - velocity, n)) * (q - dot(v, n)) / 2 * square.ds
    uh, ph = split(square.solve(*system(F)))
    return uh - velocity, ph - pressure


@formulation(least=1, tested=2, plane_only=True)
def galerkin_acoustics(square, k):
    """A symmetric hyperbolic system with weak inflow values, and without upwinding."""
    velocity_error, pressure_error = equal_order_acoustics(square, k, tau=0)
    return {"u": (velocity_error, k), "p": (pressure_error, k)}


@formulation(least=1, tested=3, plane_only=True, lost_orders={"u": 0.5})
def stabilised_acoustics(square, k):
    """The same system, by the Galerkin least-squares method.

    The advection terms may be the cross terms of the least squares, so vem-petsc leaves out its
    corrections to them. The velocity then has only the order k of Galerkin's method.
    """
    velocity_error, pressure_error = equal_order_acoustics(square, k, tau=square.h / (2 * k))
    return {"u": (velocity_error, k + 0.5), "p": (pressure_error, k + 0.5)}


@formulation(least=1, tested=2)
def mixed_advection_diffusion(square, k):
    """The total flux σ = bu − ∇u is in H(div), with its normal part by Nitsche's method."""
    W = square.space(("RT", k), ("DG", k - 1))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    h = square.h
    ds = square.ds
    b = wind(square.x)
    exact = scalar_field(square.x)
    flux = b * exact - grad(exact)

    F = (dot(sigma - b * u, tau) - u * div(tau) + div(sigma - flux) * v) * dx
    F += (u + dot(sigma - flux, n) / h) * dot(tau, n) * ds((LEFT, BOTTOM))
    F += exact * dot(tau, n) * ds((RIGHT, TOP))
    sigma_h, uh = split(square.solve(*system(F)))
    return {"u": (uh - exact, k), "flux": (sigma_h - flux, k)}


@formulation(least=1, tested=2, plane_only=True)
def equal_order_darcy(square, k):
    """Masud and Hughes's stabilisation, with a continuous flux and a continuous pressure."""
    W = square.space(("Lagrange", k, (2,)), ("Lagrange", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    exact = scalar_field(square.x)
    flux = -grad(exact)

    F = (dot(sigma, tau) - u * div(tau) + div(sigma - flux) * v) * dx
    F += dot(sigma + grad(u), grad(v) - tau) / 2 * dx + exact * dot(tau, square.n) * square.ds
    sigma_h, uh = split(square.solve(*system(F), square.dirichlet(W, exact, field=1)))
    return {"u": (uh - exact, k + 1), "flux": (sigma_h - flux, k)}


@formulation(least=1, tested=1)
def augmented_mixed_poisson(square, k):
    """A flux in H(div) and a continuous potential, with the residuals of both equations added."""
    W = square.space(("RT", k), ("Lagrange", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    exact = scalar_field(square.x)
    flux = -grad(exact)

    F = (dot(sigma, tau) - u * div(tau) + div(sigma - flux) * (v + div(tau))) * dx
    F += dot(sigma + grad(u), grad(v) - tau) / 2 * dx + exact * dot(tau, square.n) * square.ds
    sigma_h, uh = split(square.solve(*system(F), square.dirichlet(W, exact, field=1)))
    return {"grad u": (grad(uh - exact), k), "flux": (sigma_h - flux, k)}


@formulation(least=1, tested=2, plane_only=True)
def least_squares_with_continuous_flux(square, k):
    """The minimum of ‖σ + ∇u‖² + ‖div σ − f‖², with σ in a Lagrange space."""
    W = square.space(("Lagrange", k, (2,)), ("Lagrange", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    exact = scalar_field(square.x)
    flux = -grad(exact)

    F = (dot(sigma + grad(u), tau + grad(v)) + div(sigma - flux) * div(tau)) * dx
    sigma_h, uh = split(square.solve(*system(F), square.dirichlet(W, exact, field=1)))
    error = sigma_h - flux
    return {"grad u": (grad(uh - exact), k), "flux": (error, k), "div": (div(error), k)}


@formulation(least=1, tested=2)
def discontinuous_control(square, k):
    """The optimality system of a source f that steers −Δu = f + g to a target, at a cost."""
    W = square.space(("Lagrange", k), ("DG", k - 1), ("Lagrange", k))
    (u, f, z), (v, g, y) = TrialFunctions(W), TestFunctions(W)
    state = scalar_field(square.x)
    adjoint = second_scalar_field(square.x)
    cost = 0.01
    control = adjoint / cost

    F = (dot(grad(u), grad(y)) + (div(grad(state)) + control - f) * y) * dx
    F += (dot(grad(z), grad(v)) + (div(grad(adjoint)) + u - state) * v) * dx
    F += (cost * f - z) * g * dx
    bcs = [
        square.dirichlet(W, state, field=0),
        square.dirichlet(W, adjoint, field=2),
    ]
    uh, fh, _ = split(square.solve(*system(F), *bcs))
    return {"u": (uh - state, k + 1), "control": (fh - control, k)}
