"""Scalar diffusion, with weak boundary conditions, with jumps, and in non-divergence form."""

from ufl import (
    TestFunction,
    TrialFunction,
    avg,
    div,
    dot,
    dS,
    dx,
    grad,
    inner,
    jump,
    system,
)

from catalogue.fields import conductivity, perp, scalar_field
from catalogue.formulation import formulation
from catalogue.harness import BOTTOM, LEFT, RIGHT, TOP


@formulation(least=1, tested=2)
def nitsche(square, k):
    """Poisson's equation, with Dirichlet values by Nitsche's symmetric method."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    h = square.h
    ds = square.ds
    exact = scalar_field(square.x)

    F = (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx
    F -= (dot(grad(u), n) * v + dot(grad(v), n) * (u - exact)) * ds
    F += 10 * k**2 / h * (u - exact) * v * ds
    error = square.solve(*system(F)) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=1, tested=3)
def penalty_free_nitsche(square, k):
    """Poisson's equation, by Nitsche's skew-symmetric method without a penalty."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    exact = scalar_field(square.x)

    a = dot(grad(u), grad(v)) * dx
    a += (dot(grad(v), n) * u - dot(grad(u), n) * v) * ds
    L = -div(grad(exact)) * v * dx + dot(grad(v), n) * exact * ds
    error = square.solve(a, L) - exact
    return {"u": (error, k + 0.5), "grad u": (grad(error), k)}


@formulation(least=1, tested=1)
def robin(square, k):
    """Variable diffusion, with κ ∂u/∂n + αu = g on the whole boundary."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    x = square.x
    n = square.n
    ds = square.ds
    exact = scalar_field(x)
    kappa = 1 + x[0] * x[1]
    alpha = 2 + x[0]

    a = kappa * dot(grad(u), grad(v)) * dx + alpha * u * v * ds
    L = -div(kappa * grad(exact)) * v * dx
    L += (kappa * dot(grad(exact), n) + alpha * exact) * v * ds
    error = square.solve(a, L) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=1, tested=3)
def wentzell(square, k):
    """Poisson's equation, with diffusion along the top: ∂u/∂n − ∂²u/∂t² = g."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    t = perp(n)
    exact = scalar_field(square.x)

    a = dot(grad(u), grad(v)) * dx + dot(grad(u), t) * dot(grad(v), t) * ds(TOP)
    L = -div(grad(exact)) * v * dx
    L += (dot(grad(exact), n) - dot(t, grad(grad(exact)) * t)) * v * ds(TOP)
    error = square.solve(a, L, square.dirichlet(V, exact, [LEFT, BOTTOM, RIGHT])) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=1, tested=2)
def oblique_derivative(square, k):
    """Poisson's equation, with ∂u/∂n + 2 ∂u/∂t = g on the top."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    t = perp(n)
    exact = scalar_field(square.x)

    a = dot(grad(u), grad(v)) * dx + 2 * dot(grad(u), t) * v * ds(TOP)
    L = -div(grad(exact)) * v * dx + dot(grad(exact), n + 2 * t) * v * ds(TOP)
    error = square.solve(a, L, square.dirichlet(V, exact, [LEFT, BOTTOM, RIGHT])) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=1, tested=2)
def symmetric_interior_penalty(square, k):
    """Poisson's equation, by the symmetric interior penalty method (SIPG)."""
    V = square.space(("DG", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    h = square.h
    ds = square.ds
    exact = scalar_field(square.x)
    penalty = 10 * k**2

    F = (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx
    F -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    F += penalty / avg(h) * jump(u) * jump(v) * dS
    F -= (dot(grad(u), n) * v + dot(grad(v), n) * (u - exact)) * ds
    F += penalty / h * (u - exact) * v * ds
    error = square.solve(*system(F)) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=2, tested=3)
def non_divergence_form(square, k):
    """The equation −A:∇²u = f, with the cells' Hessians and the jumps of the conormal slope."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    x = square.x
    n = square.n
    exact = scalar_field(x)
    A = conductivity(x)

    a = -inner(A, grad(grad(u))) * v * dx + jump(A * grad(u), n) * avg(v) * dS
    L = -inner(A, grad(grad(exact))) * v * dx
    error = square.solve(a, L, square.dirichlet(V, exact)) - exact
    return {"grad u": (grad(error), k), "Hessian": (grad(grad(error)), k - 1)}


@formulation(least=2, tested=3)
def non_divergence_form_by_least_squares(square, k):
    """The minimum of ‖A:∇²u + f‖², with a penalty on the jumps of the slope."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    x = square.x
    n = square.n
    h = square.h
    exact = scalar_field(x)
    A = conductivity(x)

    F = inner(A, grad(grad(u - exact))) * inner(A, grad(grad(v))) * dx
    F += 20 / avg(h) * jump(grad(u), n) * jump(grad(v), n) * dS
    error = square.solve(*system(F), square.dirichlet(V, exact)) - exact
    return {"Hessian": (grad(grad(error)), k - 1)}
