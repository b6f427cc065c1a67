"""Advection with little or no diffusion. The order k + ½ is the one that holds on any mesh."""

from ufl import TestFunction, TrialFunction, avg, div, dot, dS, dx, grad, jump, sqrt, system

from catalogue.fields import (
    scalar_field,
    vector_field,
    wind,
)
from catalogue.formulation import formulation
from catalogue.harness import BOTTOM, LEFT, RIGHT, TOP

DIFFUSIVITY = 1e-3


def advection_diffusion(u, b):
    """The strong form of the operator, which includes a reaction."""
    return -DIFFUSIVITY * div(grad(u)) + dot(b, grad(u)) + u


def galerkin_residual(u, v, b, load):
    return (DIFFUSIVITY * dot(grad(u), grad(v)) + (dot(b, grad(u)) + u - load) * v) * dx


@formulation(least=0, tested=2)
def upwind_dg(square, k):
    """Advection and reaction, in conservative form with upwind fluxes."""
    V = square.space(("DG", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    exact = scalar_field(square.x)
    b = wind(square.x)
    outflow = (dot(b, n) + abs(dot(b, n))) / 2

    a = (u * v - u * dot(b, grad(v))) * dx
    a += jump(outflow * u) * jump(v) * dS + outflow * u * v * ds
    L = (exact + div(b * exact)) * v * dx - dot(b, n) * exact * v * ds((LEFT, BOTTOM))
    return {"u": (square.solve(a, L) - exact, k + 0.5)}


@formulation(least=1, tested=2)
def supg(square, k):
    """The streamline upwind Petrov–Galerkin method, whose residual has second derivatives."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    exact = scalar_field(square.x)
    b = wind(square.x)
    load = advection_diffusion(exact, b)
    tau = square.h / (2 * k * sqrt(dot(b, b)))

    F = galerkin_residual(u, v, b, load)
    F += tau * (advection_diffusion(u, b) - load) * dot(b, grad(v)) * dx
    error = square.solve(*system(F), square.dirichlet(V, exact)) - exact
    return {"u": (error, k + 0.5), "b.grad u": (dot(b, grad(error)), k)}


@formulation(least=1, tested=3)
def galerkin_least_squares(square, k):
    """The Galerkin least-squares method, which pairs second derivatives with each other."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    exact = scalar_field(square.x)
    b = wind(square.x)
    load = advection_diffusion(exact, b)
    tau = square.h / (2 * k * sqrt(dot(b, b)))

    F = galerkin_residual(u, v, b, load)
    F += tau * (advection_diffusion(u, b) - load) * advection_diffusion(v, b) * dx
    error = square.solve(*system(F), square.dirichlet(V, exact)) - exact
    return {"u": (error, k + 0.5), "b.grad u": (dot(b, grad(error)), k)}


@formulation(least=1, tested=2)
def continuous_interior_penalty(square, k):
    """Advection and reaction, with a penalty on the gradient's jumps and a weak inflow value."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    h = square.h
    ds = square.ds
    exact = scalar_field(square.x)
    b = wind(square.x)

    a = (u * v - u * dot(b, grad(v))) * dx + dot(b, n) * u * v * ds((RIGHT, TOP))
    a += 0.05 / k**3 * avg(h) ** 2 * dot(jump(grad(u)), jump(grad(v))) * dS
    L = (exact + div(b * exact)) * v * dx - dot(b, n) * exact * v * ds((LEFT, BOTTOM))
    error = square.solve(a, L) - exact
    return {"u": (error, k + 0.5), "b.grad u": (dot(b, grad(error)), k)}


@formulation(least=1, tested=3)
def galerkin_advection(square, k):
    """Advection and reaction with a weak inflow value. Without upwinding, the order is only k."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    exact = scalar_field(square.x)
    b = wind(square.x)

    F = (dot(b, grad(u - exact)) + u - exact) * v * dx
    F -= dot(b, n) * (u - exact) * v * ds((LEFT, BOTTOM))
    return {"u": (square.solve(*system(F)) - exact, k)}


@formulation(least=1, tested=2)
def least_squares_advection(square, k):
    """The minimum of ‖b·∇u + u − f‖², which diffuses along the streamlines alone."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    exact = scalar_field(square.x)
    b = wind(square.x)

    F = (dot(b, grad(u - exact)) + u - exact) * (dot(b, grad(v)) + v) * dx
    error = square.solve(*system(F), square.dirichlet(V, exact, [LEFT, BOTTOM])) - exact
    return {"u": (error, k), "b.grad u": (dot(b, grad(error)), k)}


@formulation(least=2, tested=3)
def upwind_hcurl_advection(square, k):
    """The equation u + (b·∇)u = f in H(curl), with upwind fluxes. The space holds degree k − 1."""
    V = square.space(("N1curl", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    exact = vector_field(square.x)
    b = wind(square.x)
    outflow = (dot(b, n) + abs(dot(b, n))) / 2

    a = (dot(u, v) - dot(u, grad(v) * b)) * dx
    a += dot(jump(outflow * u), jump(v)) * dS + outflow * dot(u, v) * ds
    L = dot(exact + grad(exact) * b, v) * dx - dot(b, n) * dot(exact, v) * ds((LEFT, BOTTOM))
    return {"u": (square.solve(a, L) - exact, k - 0.5)}
