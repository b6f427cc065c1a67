"""Problems in H(div) and H(curl).

With the tangent t = perp(n), Green's formula is ∫ r curl u = ∫ u·curl r + ∮ r u·t.
"""

from ufl import (
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    div,
    dot,
    dx,
    grad,
    split,
    system,
)

from catalogue.fields import (
    curl,
    perp,
    scalar_field,
    second_scalar_field,
    solenoidal_field,
    vector_field,
)
from catalogue.formulation import Refusal, formulation
from catalogue.harness import BOTTOM, LEFT, RIGHT, TOP

DIVERGENCE_ALONE = Refusal("div(u) * div(v)", lambda k, cells: k > 1 or cells != "triangles")


@formulation(least=1, tested=3)
def grad_div(square, k):
    """The equation u − ∇div u = f, with u·n given on two sides and div u on the others."""
    V = square.space(("RT", k))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    ds = square.ds
    exact = vector_field(square.x)

    a = (dot(u, v) + div(u) * div(v)) * dx
    L = dot(exact - grad(div(exact)), v) * dx + div(exact) * dot(v, n) * ds((RIGHT, TOP))
    error = square.solve(a, L, square.dirichlet(V, exact, [LEFT, BOTTOM])) - exact
    return {"u": (error, k), "div u": (div(error), k)}


@formulation(least=1, tested=2)
def maxwell(square, k):
    """The equation u + curl curl u = f, with u·t given on two sides and curl u on the others."""
    V = square.space(("N1curl", k))
    u, v = TrialFunction(V), TestFunction(V)
    t = perp(square.n)
    ds = square.ds
    exact = vector_field(square.x)

    a = (dot(u, v) + curl(u) * curl(v)) * dx
    L = dot(exact + curl(curl(exact)), v) * dx + curl(exact) * dot(v, t) * ds((RIGHT, TOP))
    error = square.solve(a, L, square.dirichlet(V, exact, [LEFT, BOTTOM])) - exact
    return {"u": (error, k), "curl u": (curl(error), k)}


@formulation(least=1, tested=1)
def maxwell_with_nitsche(square, k):
    """The indefinite equation curl curl u − 4u = f, with u·t by Nitsche's method."""
    V = square.space(("N1curl", k))
    u, v = TrialFunction(V), TestFunction(V)
    t = perp(square.n)
    h = square.h
    ds = square.ds
    exact = vector_field(square.x)
    boundary_test = 10 * k**2 / h * dot(v, t) - curl(v)

    a = (curl(u) * curl(v) - 4 * dot(u, v)) * dx
    a += (dot(u, t) * boundary_test - curl(u) * dot(v, t)) * ds
    L = dot(curl(curl(exact)) - 4 * exact, v) * dx + dot(exact, t) * boundary_test * ds
    error = square.solve(a, L) - exact
    return {"u": (error, k), "curl u": (curl(error), k)}


@formulation(least=1, tested=2)
def magnetostatics(square, k):
    """Kikuchi's formulation, in which a multiplier p imposes div u = 0."""
    W = square.space(("N1curl", k), ("Lagrange", k))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    exact = solenoidal_field(square.x)
    multiplier = second_scalar_field(square.x)

    a = (curl(u) * curl(v) + dot(grad(p), v) + dot(u, grad(q))) * dx
    L = dot(curl(curl(exact)) + grad(multiplier), v) * dx
    bcs = [
        square.dirichlet(W, exact, field=0),
        square.dirichlet(W, multiplier, field=1),
    ]
    uh, ph = split(square.solve(a, L, *bcs))
    return {"u": (uh - exact, k), "curl u": (curl(uh - exact), k), "p": (ph - multiplier, k + 1)}


@formulation(least=1, tested=2)
def hodge_laplacian_in_hdiv(square, k):
    """The vector Laplacian with σ = curl u. The values of u·t and div u are natural."""
    W = square.space(("Lagrange", k), ("RT", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    exact = vector_field(square.x)

    a = (sigma * tau - dot(u, curl(tau)) + dot(curl(sigma), v) + div(u) * div(v)) * dx
    L = -dot(div(grad(exact)), v) * dx
    L += (dot(exact, perp(n)) * tau + div(exact) * dot(v, n)) * ds
    sigma_h, uh = split(square.solve(a, L))
    error = uh - exact
    return {"u": (error, k), "div u": (div(error), k), "sigma": (sigma_h - curl(exact), k + 1)}


@formulation(least=1, tested=3)
def hodge_laplacian_in_hcurl(square, k):
    """The vector Laplacian with σ = −div u. The values of u·n and curl u are natural."""
    W = square.space(("Lagrange", k), ("N1curl", k))
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    n = square.n
    ds = square.ds
    exact = vector_field(square.x)

    a = (sigma * tau - dot(u, grad(tau)) + dot(grad(sigma), v) + curl(u) * curl(v)) * dx
    L = -dot(div(grad(exact)), v) * dx
    L += (curl(exact) * dot(v, perp(n)) - dot(exact, n) * tau) * ds
    sigma_h, uh = split(square.solve(a, L))
    error = uh - exact
    return {"u": (error, k), "curl u": (curl(error), k), "sigma": (sigma_h + div(exact), k + 1)}


@formulation(least=1, tested=1)
def helmholtz_projection_onto_gradients(square, k):
    """A field is split into ∇p and a remainder u that is orthogonal to gradients."""
    W = square.space(("N1curl", k), ("Lagrange", k))
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    remainder = solenoidal_field(square.x)
    potential = second_scalar_field(square.x)

    a = (dot(u + grad(p), v) + dot(u, grad(q))) * dx
    L = dot(remainder + grad(potential), v) * dx
    uh, ph = split(square.solve(a, L, square.dirichlet(W, potential, field=1)))
    return {"u": (uh - remainder, k), "p": (ph - potential, k + 1)}


@formulation(least=1, tested=2)
def helmholtz_projection_onto_curls(square, k):
    """A field is split into curl r and a remainder u that is orthogonal to curls."""
    W = square.space(("RT", k), ("Lagrange", k))
    (u, r), (v, s) = TrialFunctions(W), TestFunctions(W)
    remainder = grad(scalar_field(square.x))
    stream = second_scalar_field(square.x)

    a = (dot(u + curl(r), v) + dot(u, curl(s))) * dx
    L = dot(remainder + curl(stream), v) * dx
    uh, rh = split(square.solve(a, L, square.dirichlet(W, stream, field=1)))
    return {"u": (uh - remainder, k), "r": (rh - stream, k + 1)}


@formulation(least=1, tested=2, plane_only=True)
def div_curl_with_lagrange_vectors(square, k):
    """The vector Laplacian as ∫ div u div v + curl u curl v, with u·t by Nitsche's method."""
    V = square.space(("Lagrange", k, (2,)))
    u, v = TrialFunction(V), TestFunction(V)
    n = square.n
    h = square.h
    ds = square.ds
    t = perp(n)
    exact = vector_field(square.x)

    F = (div(u) * div(v) + curl(u) * curl(v) + dot(div(grad(exact)), v)) * dx
    F -= (div(exact) * dot(v, n) + curl(u) * dot(v, t)) * ds
    F += dot(u - exact, t) * (10 * k**2 / h * dot(v, t) - curl(v)) * ds
    error = square.solve(*system(F)) - exact
    return {"u": (error, k + 1), "grad u": (grad(error), k)}


@formulation(least=1, tested=2, plane_only=True, refusal=DIVERGENCE_ALONE)
def grad_div_with_lagrange_vectors(square, k):
    """The equation u − ∇div u = f. Céa's lemma gives the order k in the norm of H(div)."""
    V = square.space(("Lagrange", k, (2,)))
    u, v = TrialFunction(V), TestFunction(V)
    exact = vector_field(square.x)

    a = (dot(u, v) + div(u) * div(v)) * dx
    L = dot(exact - grad(div(exact)), v) * dx + div(exact) * dot(v, square.n) * square.ds
    error = square.solve(a, L) - exact
    return {"u": (error, k), "div u": (div(error), k)}


@formulation(least=1, tested=2, plane_only=True)
def maxwell_with_lagrange_vectors(square, k):
    """The equation u + curl curl u = f. Céa's lemma gives the order k in the norm of H(curl)."""
    V = square.space(("Lagrange", k, (2,)))
    u, v = TrialFunction(V), TestFunction(V)
    exact = vector_field(square.x)

    a = (dot(u, v) + curl(u) * curl(v)) * dx
    L = dot(exact + curl(curl(exact)), v) * dx + curl(exact) * dot(v, perp(square.n)) * square.ds
    error = square.solve(a, L) - exact
    return {"u": (error, k), "curl u": (curl(error), k)}


@formulation(least=1, tested=1)
def maxwell_step(square, k):
    """An implicit step of Maxwell's equations, with E in H(curl) and a discontinuous B."""
    W = square.space(("N1curl", k), ("DG", k - 1))
    (E, B), (v, q) = TrialFunctions(W), TestFunctions(W)
    electric = vector_field(square.x)
    magnetic = scalar_field(square.x)

    a = (dot(E, v) - B * curl(v) + (B + curl(E)) * q) * dx
    L = (dot(electric - curl(magnetic), v) + (magnetic + curl(electric)) * q) * dx
    Eh, Bh = split(square.solve(a, L, square.dirichlet(W, electric, field=0)))
    return {"E": (Eh - electric, k), "B": (Bh - magnetic, k)}


@formulation(least=1, tested=2, plane_only=True)
def mass_across_families(square, k):
    """The nearest fields in H(div), H(curl) and H¹ to one field, and to each other."""
    W = square.space(("RT", k), ("N1curl", k), ("Lagrange", k, (2,)))
    trials = TrialFunctions(W)
    tests = TestFunctions(W)
    exact = vector_field(square.x)

    F = sum(dot(u - exact, v) for u, v in zip(trials, tests, strict=True)) * dx
    for i, j in (0, 1), (1, 2), (2, 0):
        F += 10 * dot(trials[i] - trials[j], tests[i] - tests[j]) * dx
    fields = split(square.solve(*system(F)))
    names = "H(div)", "H(curl)", "H1"
    return {name: (field - exact, k) for name, field in zip(names, fields, strict=True)}
