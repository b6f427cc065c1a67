"""Nonlinear equations. Newton's method starts from the interpolant of the exact solution."""

from ufl import (
    TestFunction,
    TestFunctions,
    avg,
    cofac,
    det,
    div,
    dot,
    dS,
    dx,
    grad,
    inner,
    jump,
    outer,
    split,
    sqrt,
)

from catalogue.fields import scalar_field, solenoidal_field, wind
from catalogue.flow import OPEN, WALLS, interior_penalty
from catalogue.formulation import formulation

LOW_VISCOSITY = 1e-4
RESOLVED_VISCOSITY = 0.1


def fast_flow(square):
    """A velocity that leaves by the open sides. The pressure is 1, so it limits no order."""
    return wind(square.x) + solenoidal_field(square.x) / 4, 1.0


def flow_residual(square, w, nu):
    """All terms of u + (u·∇)u − νΔu + ∇p = f and div u = 0, except for the advection of u."""
    (u, p), (v, q) = split(w), TestFunctions(w.function_space)
    velocity, pressure = fast_flow(square)
    load = velocity + grad(velocity) * velocity - nu * div(grad(velocity))
    traction = nu * grad(velocity) * square.n - pressure * square.n

    F = (dot(u - load, v) + nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    return F - dot(traction, v) * square.ds(OPEN)


def galerkin_flow(square, k, nu, conservative_share, **keywords):
    """The velocity's error in Navier and Stokes's equations, without upwinding.

    The advection is a mean of its convective form and its conservative form.
    The error's order is k + 1 where the mesh resolves the viscosity, and otherwise k.
    """
    W = square.space(("Lagrange", k, (2,)), ("DG", k - 2), **keywords)
    velocity, _ = fast_flow(square)
    w = square.first_guess(W, velocity, field=0)
    (u, _), (v, _) = split(w), TestFunctions(W)

    convective = dot(grad(u) * u, v) * dx
    conservative = dot(u, square.n) * dot(u, v) * square.ds - inner(outer(u, u), grad(v)) * dx
    F = flow_residual(square, w, nu) + 0.1 * div(u) * div(v) * dx
    F += (1 - conservative_share) * convective + conservative_share * conservative
    square.solve_nonlinear(F, w, square.dirichlet(W, velocity, WALLS, field=0))
    return u - velocity


@formulation(least=2, tested=2, plane_only=True)
def convective_navier_stokes(square, k):
    """The advection is ∫ (u·∇)u·v."""
    return {"u": (galerkin_flow(square, k, LOW_VISCOSITY, conservative_share=0.0), k)}


@formulation(least=2, tested=2, plane_only=True)
def conservative_navier_stokes(square, k):
    """The advection is −∫ u⊗u:∇v."""
    return {"u": (galerkin_flow(square, k, RESOLVED_VISCOSITY, conservative_share=1.0), k + 1)}


@formulation(least=2, tested=3, plane_only=True, lost_orders={"u": 0.5})
def conservative_navier_stokes_at_low_viscosity(square, k):
    """The same form, where the mesh does not resolve the viscosity.

    It relies on its grad-div term, which by default sees the divergence only to the degree k − 1.
    vem-petsc then warns of the Péclet number. On squares the error falls irregularly at k = 3.
    """
    error = galerkin_flow(square, k, LOW_VISCOSITY, conservative_share=1.0, gradient_degree=k)
    return {"u": (error, k)}


@formulation(least=2, tested=2, plane_only=True)
def skew_navier_stokes(square, k):
    """The advection is Temam's mean of the two forms, which does no work."""
    return {"u": (galerkin_flow(square, k, RESOLVED_VISCOSITY, conservative_share=0.5), k + 1)}


@formulation(least=2, tested=2)
def upwind_hdiv_navier_stokes(square, k):
    """The velocity is in H(div), with upwind fluxes and an interior penalty."""
    W = square.space(("RT", k), ("DG", k - 1))
    velocity, _ = fast_flow(square)
    w = square.first_guess(W, velocity, field=0)
    (u, _), (v, _) = split(w), TestFunctions(W)
    n = square.n
    ds = square.ds
    outflow = (dot(u, n) + abs(dot(u, n))) / 2

    F = flow_residual(square, w, LOW_VISCOSITY)
    F += LOW_VISCOSITY * interior_penalty(square, k, grad, u, v, velocity)
    F += dot(jump(outflow * u), jump(v)) * dS - inner(outer(u, u), grad(v)) * dx
    F += dot(u, n) * dot(u, v) * ds(OPEN) + dot(u, n) * dot(velocity, v) * ds(WALLS)
    square.solve_nonlinear(F, w, square.dirichlet(W, velocity, WALLS, field=0))
    return {"u": (u - velocity, k - 0.5)}


@formulation(least=1, tested=3)
def burgers(square, k):
    """The equation 10u + div(u² b / 2) = f in conservative form, without upwinding."""
    V = square.space(("Lagrange", k))
    exact = 1 + scalar_field(square.x) / 2
    u, v = square.first_guess(V, exact), TestFunction(V)
    n = square.n
    ds = square.ds

    def flux(u):
        return u**2 / 2 * wind(square.x)

    F = ((10 * (u - exact) - div(flux(exact))) * v - dot(flux(u), grad(v))) * dx
    F += dot(flux(u), n) * v * ds(OPEN) + dot(flux(exact), n) * v * ds(WALLS)
    square.solve_nonlinear(F, u)
    return {"u": (u - exact, k)}


@formulation(least=1, tested=2)
def prescribed_mean_curvature(square, k):
    """The equation −div(∇u / √(1 + |∇u|²)) = f of a soap film under pressure."""
    V = square.space(("Lagrange", k))
    exact = scalar_field(square.x) / 4
    u, v = square.first_guess(V, exact), TestFunction(V)

    def flux(u):
        return grad(u) / sqrt(1 + dot(grad(u), grad(u)))

    F = (dot(flux(u), grad(v)) + div(flux(exact)) * v) * dx
    square.solve_nonlinear(F, u, square.dirichlet(V, exact))
    return {"u": (u - exact, k + 1), "grad u": (grad(u - exact), k)}


@formulation(least=2, tested=3, plane_only=True)
def monge_ampere(square, k):
    """The equation det ∇²u = f, with the cells' Hessians and the jumps of the conormal slope."""
    V = square.space(("Lagrange", k))
    exact = dot(square.x, square.x) + scalar_field(square.x) / 20
    u, v = square.first_guess(V, exact), TestFunction(V)
    hessian = grad(grad(u))

    F = (det(grad(grad(exact))) - det(hessian)) * v * dx
    F += dot(avg(cofac(hessian)) * jump(grad(u)), square.n("+")) * avg(v) * dS
    square.solve_nonlinear(F, u, square.dirichlet(V, exact))
    return {"grad u": (grad(u - exact), k)}
