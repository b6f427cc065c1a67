"""Kirchhoff's and Reissner and Mindlin's plates."""

from ufl import (
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    avg,
    div,
    dot,
    dS,
    dx,
    grad,
    inner,
    jump,
    split,
    sym,
    system,
)

from catalogue.fields import identity, scalar_field, symmetric_tensor, vector_field
from catalogue.formulation import UNSEEN_DERIVATIVE, formulation

POISSON_RATIO = 0.3
THICKNESS = 0.2


def bending_moment(slope):
    """The moment of a plate with unit bending stiffness."""
    mean_part = div(slope) * identity(len(slope))
    return (1 - POISSON_RATIO) * sym(grad(slope)) + POISSON_RATIO * mean_part


def interior_penalty(square, k, normal_moment, u, v):
    """The symmetric terms in the jumps of the slope across interior edges."""
    kink_u = jump(grad(u), square.n)
    kink_v = jump(grad(v), square.n)
    F = 5 * k**2 / avg(square.h) * kink_u * kink_v * dS
    return F - (avg(normal_moment(u)) * kink_v + avg(normal_moment(v)) * kink_u) * dS


def clamping(square, k, normal_moment, u, v, exact):
    """Nitsche's terms, which impose the exact slope across the boundary."""
    kink_u = dot(grad(u - exact), square.n)
    kink_v = dot(grad(v), square.n)
    F = 10 * k**2 / square.h * kink_u * kink_v * square.ds
    return F - (normal_moment(u) * kink_v + normal_moment(v) * kink_u) * square.ds


def deflection_errors(error, k):
    """Duality gains two orders over the Hessian's, but only one at k = 2."""
    return {"u": (error, min(k + 1, 2 * k - 2)), "Hessian": (grad(grad(error)), k - 1)}


@formulation(least=2, tested=3, most=4)
def plate_in_hessian_form(square, k):
    """The clamped plate, by the C⁰ interior penalty method for ∫ ∇²u:∇²v."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    exact = scalar_field(square.x)

    def normal_moment(w):
        return dot(grad(grad(w)) * square.n, square.n)

    F = (inner(grad(grad(u)), grad(grad(v))) - div(grad(div(grad(exact)))) * v) * dx
    F += interior_penalty(square, k, normal_moment, u, v)
    F += clamping(square, k, normal_moment, u, v, exact)
    return deflection_errors(square.solve(*system(F), square.dirichlet(V, exact)) - exact, k)


@formulation(least=2, tested=3, most=4)
def plate_in_laplacian_form(square, k):
    """The clamped plate, by the C⁰ interior penalty method for ∫ Δu Δv."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    exact = scalar_field(square.x)

    def laplacian(w):
        return div(grad(w))

    F = (laplacian(u) * laplacian(v) - laplacian(laplacian(exact)) * v) * dx
    F += interior_penalty(square, k, laplacian, u, v)
    F += clamping(square, k, laplacian, u, v, exact)
    return deflection_errors(square.solve(*system(F), square.dirichlet(V, exact)) - exact, k)


# At k = 4, DOLFINx's error on the finer mesh is that of rounding.
@formulation(least=2, tested=3)
def free_plate(square, k):
    """A plate on an elastic foundation, with moments and shear forces on its free edges."""
    V = square.space(("Lagrange", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    exact = scalar_field(square.x)
    moment = bending_moment(grad(exact))

    def normal_moment(w):
        return dot(bending_moment(grad(w)) * n, n)

    a = (inner(bending_moment(grad(u)), grad(grad(v))) + 100 * u * v) * dx
    a += interior_penalty(square, k, normal_moment, u, v)
    L = (div(div(moment)) + 100 * exact) * v * dx
    L += (dot(moment * n, grad(v)) - dot(div(moment), n) * v) * ds
    return deflection_errors(square.solve(a, L) - exact, k)


@formulation(least=2, tested=2, most=4)
def ciarlet_raviart(square, k):
    """The clamped plate as two equations of second order, for u and w = −Δu."""
    W = square.space(("Lagrange", k), ("Lagrange", k))
    (u, w), (v, z) = TrialFunctions(W), TestFunctions(W)
    exact = scalar_field(square.x)
    moment = -div(grad(exact))

    a = (dot(grad(w), grad(v)) + dot(grad(u), grad(z)) - w * z) * dx
    L = -div(grad(moment)) * v * dx + dot(grad(exact), square.n) * z * square.ds
    uh, wh = split(square.solve(a, L, square.dirichlet(W, exact, field=0)))
    return {"grad u": (grad(uh - exact), k), "w": (wh - moment, k - 1)}


def exact_thick_plate(square):
    """The deflection w, the rotation θ and the shear force (∇w − θ) / t²."""
    deflection = scalar_field(square.x)
    shear = vector_field(square.x)
    return deflection, grad(deflection) - THICKNESS**2 * shear, shear


def thick_plate_load(square, v, eta):
    """The transverse load and the distributed moment."""
    _, rotation, shear = exact_thick_plate(square)
    return -(div(shear) * v + dot(div(bending_moment(rotation)) + shear, eta)) * dx


@formulation(least=2, tested=2, most=4, plane_only=True)
def reissner_mindlin(square, k):
    """The clamped plate in deflection and rotation, thick enough not to lock."""
    W = square.space(("Lagrange", k), ("Lagrange", k, (2,)))
    (w, theta), (v, eta) = TrialFunctions(W), TestFunctions(W)
    deflection, rotation, _ = exact_thick_plate(square)

    a = inner(bending_moment(theta), grad(eta)) * dx
    a += dot(grad(w) - theta, grad(v) - eta) / THICKNESS**2 * dx
    bcs = [
        square.dirichlet(W, deflection, field=0),
        square.dirichlet(W, rotation, field=1),
    ]
    wh, theta_h = split(square.solve(a, thick_plate_load(square, v, eta), *bcs))
    return {"w": (wh - deflection, k + 1), "theta": (theta_h - rotation, k + 1)}


@formulation(least=1, tested=2, most=4, plane_only=True)
def reissner_mindlin_with_shear(square, k):
    """The same plate, with the shear force γ as an unknown in H(curl)."""
    W = square.space(("Lagrange", k), ("Lagrange", k, (2,)), ("N1curl", k))
    (w, theta, gamma), (v, eta, delta) = TrialFunctions(W), TestFunctions(W)
    deflection, rotation, shear = exact_thick_plate(square)

    a = (inner(bending_moment(theta), grad(eta)) + dot(gamma, grad(v) - eta)) * dx
    a += dot(grad(w) - theta - THICKNESS**2 * gamma, delta) * dx
    bcs = [
        square.dirichlet(W, deflection, field=0),
        square.dirichlet(W, rotation, field=1),
    ]
    wh, theta_h, gamma_h = split(square.solve(a, thick_plate_load(square, v, eta), *bcs))
    return {
        "w": (wh - deflection, k + 1),
        "theta": (theta_h - rotation, k + 1),
        "shear": (gamma_h - shear, k),
    }


@formulation(least=1, tested=2, most=4, plane_only=True, refusal=UNSEEN_DERIVATIVE)
def reissner_mindlin_with_discontinuous_shear(square, k):
    """The same plate, with a discontinuous shear force. No term pairs two gradients of w."""
    W = square.space(("Lagrange", k), ("Lagrange", k, (2,)), ("DG", k - 1, (2,)))
    (w, theta, gamma), (v, eta, delta) = TrialFunctions(W), TestFunctions(W)
    deflection, rotation, shear = exact_thick_plate(square)

    a = (inner(bending_moment(theta), grad(eta)) + dot(gamma, grad(v) - eta)) * dx
    a += dot(grad(w) - theta - THICKNESS**2 * gamma, delta) * dx
    bcs = [
        square.dirichlet(W, deflection, field=0),
        square.dirichlet(W, rotation, field=1),
    ]
    wh, _, gamma_h = split(square.solve(a, thick_plate_load(square, v, eta), *bcs))
    return {"w": (wh - deflection, k + 1), "shear": (gamma_h - shear, k)}


@formulation(least=2, tested=2, most=4, plane_only=True)
def herrmann_miyoshi(square, k):
    """The clamped plate, with a continuous tensor M = ∇²u as a second unknown."""
    W = square.space(("Lagrange", k), ("Lagrange", k, (3,)))
    (u, m), (v, t) = TrialFunctions(W), TestFunctions(W)
    M, tau = symmetric_tensor(m), symmetric_tensor(t)
    exact = scalar_field(square.x)
    moment = grad(grad(exact))

    a = (inner(M, tau) + dot(div(tau), grad(u)) + dot(div(M), grad(v))) * dx
    L = -div(div(moment)) * v * dx + dot(grad(exact), tau * square.n) * square.ds
    uh, mh = split(square.solve(a, L, square.dirichlet(W, exact, field=0)))
    return {"grad u": (grad(uh - exact), k), "M": (symmetric_tensor(mh) - moment, k - 1)}


@formulation(least=2, tested=3, most=4, plane_only=True, refusal=UNSEEN_DERIVATIVE)
def discontinuous_moments(square, k):
    """The form of Hellan, Herrmann and Johnson, with a penalty in place of the continuity of M."""
    W = square.space(("Lagrange", k), ("DG", k - 1, (3,)))
    (u, m), (v, t) = TrialFunctions(W), TestFunctions(W)
    M, tau = symmetric_tensor(m), symmetric_tensor(t)
    n = square.n
    h = square.h
    ds = square.ds
    exact = scalar_field(square.x)
    moment = grad(grad(exact))

    def bending(M, w):
        inside = inner(M, grad(grad(w))) * dx - avg(dot(M * n, n)) * jump(grad(w), n) * dS
        return inside - dot(M * n, n) * dot(grad(w), n) * ds

    F = inner(M, tau) * dx - bending(tau, u) - dot(tau * n, n) * dot(grad(exact), n) * ds
    F += bending(M, v) - div(div(moment)) * v * dx
    F += 10 / avg(h) * jump(grad(u), n) * jump(grad(v), n) * dS
    F += 10 / h * dot(grad(u - exact), n) * dot(grad(v), n) * ds
    uh, mh = split(square.solve(*system(F), square.dirichlet(W, exact, field=0)))
    return {"grad u": (grad(uh - exact), k), "M": (symmetric_tensor(mh) - moment, k - 1)}
