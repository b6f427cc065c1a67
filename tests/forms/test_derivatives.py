"""Derivatives of forms, against finite differences of what the forms assemble to."""

import itertools

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, interpolated, mesh_from_root
from systems import dense, distance, polygons, product, random_function, vector
from ufl import avg, curl, derivative, div, dot, dP, dS, ds, dx, exp, grad, inner, jump, sym

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, NonlinearProblem, assemble_matrix

ALONE = MPI.COMM_SELF
STABILIZED = dx(metadata={"stabilization": 1})
STEP = 1e-6


def squares(comm):
    """Quadrilaterals alone, so that a form needs one tape. Random shifts break their symmetry."""
    x, y = np.meshgrid(np.arange(4.0), np.arange(3.0), indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel()])
    points += np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
    lower_left = np.arange(12).reshape(4, 3)[:-1, :-1].reshape(-1, 1)
    return mesh_from_root(comm, lower_left + [0, 3, 4, 1], points / 3)


def sphere(comm):
    return mesh.create_sphere(comm, 8)


def assembled(form, *functions):
    """The value of a form, with the functions in place of its test and trial functions."""
    if form.rank == 0:
        return integral(form)
    b = vector(form) if form.rank == 1 else product(assemble_matrix(form), functions[1])
    return b.dot(functions[0].x.petsc_vec)


def check(form, m, is_directional=False):
    """Compare the derivative by m with a central difference, along random functions."""
    step = random_function(m.function_space, seed=7)
    compiled = fem.form(form)
    tests = [random_function(V, 8 + i) for i, V in enumerate(compiled.function_spaces)]
    slope = derivative(form, m, step) if is_directional else derivative(form, m)
    claimed = assembled(fem.form(slope), *tests, step)

    start = m.x.array.copy()
    values = []
    for sign in (1, -1):
        m.x.array[:] = start + sign * STEP * step.x.array
        values.append(assembled(compiled, *tests))
    m.x.array[:] = start
    assert claimed == pytest.approx((values[0] - values[1]) / (2 * STEP), rel=2e-6)


def diffusion(u, v, m, dx):
    return (exp(m) * (1 + u * u) * dot(grad(u), grad(v)) + m * m * u * v) * dx


def elasticity(u, v, m, dx):
    return (exp(m) * inner(sym(grad(u)), sym(grad(v))) + (1 + dot(u, u)) * div(u) * div(v)) * dx


def advection(u, v, m, dx):
    return (exp(m) * inner(grad(u) * u, v) + m * u[0] * div(v)) * dx


def plate(u, v, m, dx):
    n = ufl.FacetNormal(u.ufl_function_space().mesh)
    a = exp(m + u) * inner(grad(grad(u)), grad(grad(v))) * dx
    return a + avg(m * u * div(grad(u))) * jump(grad(v), n) * dS


def on_edges(u, v, m, dx):
    a = exp(m) * inner(u, u) * inner(grad(u), grad(v)) * ds + m * inner(u, u) * inner(u, v) * dP
    return a + avg(m * inner(u, u)) * inner(avg(grad(u)), jump(grad(v))) * dS


def forchheimer(u, v, m, dx):
    return (exp(m) * (1 + dot(u, u)) * dot(u, v) + m * inner(grad(u), grad(v))) * dx


def maxwell(u, v, m, dx):
    return (exp(m) * inner(curl(u), curl(v)) + m * dot(u, u) * dot(u, v)) * dx


def hodge(w, test, m, dx):
    r, u = ufl.split(w)
    s, v = ufl.split(test)
    return exp(m + r) * (r * s + dot(u, grad(s)) + dot(grad(r), v) + dot(u, v)) * dx


# Each case has a form, a mesh, the elements of u and of the control m, and options for u's space.
CASES = {
    "diffusion": (diffusion, squares, ("VEM", 2), ("DG", 0), {}),
    "dofi-dofi": (diffusion, squares, ("VEM", 1), ("VEM", 2), {"stabilization": "dofi-dofi"}),
    "lowered": (diffusion, squares, ("VEM", 2), ("VEM", 2), {"value_degree": 1}),
    "surface": (diffusion, sphere, ("VEM", 1), ("DG", 1), {}),
    "elasticity": (elasticity, squares, ("VEM", 1, (2,)), ("VEM", 1), {}),
    "advection": (advection, squares, ("VEM", 2, (2,)), ("DG", 1), {}),
    "advected flux": (advection, squares, ("VEM-RT", 1), ("VEM", 1), {}),
    "plate": (plate, squares, ("VEM", 2), ("DG", 1), {}),
    "edges": (on_edges, squares, ("VEM", 2), ("DG", 1), {}),
    "flux": (forchheimer, squares, ("VEM-RT", 2), ("VEM", 1), {}),
    "flux on edges": (on_edges, squares, ("VEM-RT", 1), ("DG", 0), {}),
    "circulation": (maxwell, squares, ("VEM-N", 1), ("DG", 0), {}),
    "hodge": (hodge, squares, [("VEM", 1), ("VEM-N", 1)], ("DG", 0), {}),
}


def case(comm, name):
    form, make, element, control, options = CASES[name]
    msh = make(comm)
    V = fem.functionspace(msh, element, **options)
    Q = fem.functionspace(msh, control)
    u = random_function(V, seed=1, size=0.2)
    m = random_function(Q, seed=2, size=0.2)
    return form, u, m


@pytest.mark.parametrize("name", CASES)
def test_the_derivatives_of_a_residual(comm, name):
    form, u, m = case(comm, name)
    F = form(u, ufl.TestFunction(u.function_space), m, dx)
    check(F, m)
    check(F, u)
    check(F, u, is_directional=True)


@pytest.mark.parallel
def test_a_derivative_reaches_across_ranks(comm):
    form, u, m = case(comm, "plate")
    check(form(u, ufl.TestFunction(u.function_space), m, dx), m)


@pytest.mark.parametrize("name", ["diffusion", "lowered", "advection"])
def test_the_derivatives_of_a_matrix_along_a_function(name):
    form, u, m = case(ALONE, name)
    F = form(u, ufl.TestFunction(u.function_space), m, dx)
    check(derivative(F, u), m, is_directional=True)


@pytest.mark.parametrize("name", ["diffusion", "advected flux", "circulation"])
def test_the_derivatives_of_an_energy(name):
    form, u, m = case(ALONE, name)
    check(form(u, u, m, dx), u)
    E = form(u, u, m, STABILIZED)
    check(E, m, is_directional=True)
    for first, second in itertools.product([u, m], repeat=2):
        check(E, first)
        check(derivative(E, first), second)


def test_a_cell_with_many_sides():
    angles = np.linspace(0, 2 * np.pi, 140, endpoint=False)
    msh = mesh_from_root(ALONE, [np.arange(140)], np.column_stack([np.cos(angles), np.sin(angles)]))
    u = random_function(fem.functionspace(msh, ("VEM", 2)), seed=1, size=0.1)
    m = random_function(fem.functionspace(msh, ("VEM", 2)), seed=2, size=0.1)
    check(derivative(exp(m) * dot(grad(u), grad(u)) * STABILIZED, m), u)


def test_the_ways_to_write_a_derivative_agree():
    _, _, m = case(ALONE, "diffusion")
    msh = m.function_space.mesh
    W = fem.functionspace(msh, [("VEM", 2), ("DG", 0)])
    w = random_function(W, seed=1, size=0.2)
    step = random_function(W, seed=2)
    c = fem.Constant(msh, 3.0)
    u, p = ufl.split(w)
    test = ufl.TestFunction(W)
    trial = ufl.TrialFunction(W)
    F = diffusion(u, test[0], p + m, dx) + u * p * test[1] * dx
    A = dense(derivative(F, w))

    def is_alike(form, expected):
        return np.abs(dense(form) - expected).max() < 1e-12 * np.abs(expected).max()

    assert is_alike(-c * derivative(F, w, trial / 2), -1.5 * A)
    assert is_alike(derivative(F, u, trial[0]) + derivative(F, p, trial[1]), A)
    assert is_alike(derivative(F, w.split(), ufl.split(trial)), A)
    assert is_alike(derivative(ufl.replace(F, {test: trial}), w, test), A.T)
    assert np.allclose(vector(derivative(F, w, 2 * step)).array, 2 * A @ step.x.array)

    # A constant direction is the same as a function with that value.
    for f, shift in (w, ufl.as_vector([c, c])), (m, c):
        threes = fem.Function(f.function_space)
        threes.x.array[:] = 3
        assert distance(vector(derivative(F, f, shift)), vector(derivative(F, f, threes))) < 1e-12

    assert not dense(derivative(F, fem.Function(W))).any()


def test_a_problem_takes_the_derivative_of_an_energy_as_an_equation():
    msh = polygons(ALONE, 8)
    V = fem.functionspace(msh, ("VEM", 2))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    bcs = [boundary_condition(V, 0.0)]
    F = derivative((dot(grad(u), grad(u)) / 2 + u**4 / 4 - 50 * u) * dx, u)

    # F is this residual, so Newton's step for F is zero at the solution.
    NonlinearProblem((dot(grad(u), grad(v)) + (u**3 - 50) * v) * dx, u, bcs=bcs).solve()
    step = LinearProblem(derivative(F, u), -F, bcs=bcs).solve()
    assert step.x.petsc_vec.norm() < 1e-9
    assert NonlinearProblem(fem.form(F), u, bcs=bcs).solve().x.array.max() > 1
    with pytest.warns(UserWarning, match="second derivative may be singular"):
        fem.form(derivative(F, u))

    # The reaction 3u² raises the lowest eigenvalue above that of the Laplacian.
    pytest.importorskip("slepc4py")
    values, _ = EigenProblem(derivative(F, u), ufl.TrialFunction(V) * v * dx, bcs=bcs).solve(1)
    assert values[0] > 2 * np.pi**2


def test_the_blocks_of_a_list_are_exact():
    _, u, m = case(ALONE, "diffusion")
    v = ufl.TestFunction(u.function_space)
    q = ufl.TestFunction(m.function_space)
    F = [diffusion(u, v, m, dx), (m + u * u) * q * dx]
    J = [[derivative(residual, u), derivative(residual, m)] for residual in F]
    blocks = [[dense(by_u), dense(by_m)] for by_u, by_m in J]
    expected = np.block(blocks)

    W = ufl.MixedFunctionSpace(u.function_space, m.function_space)
    (v, q) = ufl.TestFunctions(W)
    (du, dm) = ufl.TrialFunctions(W)
    whole = diffusion(u, v, m, dx) + (m + u * u) * q * dx
    for a in J, derivative(whole, u, du) + derivative(whole, m, dm):
        problem = LinearProblem(a, F)
        problem.assemble()
        A = problem.A.convert("dense").getDenseArray()
        assert np.allclose(A, expected, rtol=0, atol=1e-12)


@pytest.mark.parallel
def test_what_cannot_be_exact_is_refused(comm):
    form, u, m = case(comm, "diffusion")
    v = ufl.TestFunction(u.function_space)
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    F = form(u, v, m, dx)
    m.name = "kappa"
    with pytest.raises(FormError, match=r"by kappa along x\[0\] cannot be exact"):
        fem.form(derivative(F, m, x[0]))
    with pytest.raises(FormError, match="cannot be exact"):
        fem.form(derivative(F, u, coefficient_derivatives={m: 2 * u}))
    with pytest.raises(FormError, match="not linear"):
        fem.form(derivative(F, u, v))
    motion = ufl.TestFunction(fem.functionspace(u.function_space.mesh, ("VEM", 1, (2,))))
    with pytest.raises(FormError, match="shape derivative"):
        fem.form(derivative(u * u * dx, x, motion))

    # A functional without stabilisation may be differentiated along any expression.
    assert integral(derivative(m * m * dx, m, x[0])) == pytest.approx(integral(2 * m * x[0] * dx))


def test_nothing_depends_on_the_order_in_which_functions_were_made(comm):
    msh = squares(comm)
    V = fem.functionspace(msh, ("VEM", 2))
    W = fem.functionspace(msh, ("VEM", 1))
    x = ufl.SpatialCoordinate(msh)
    v = ufl.TestFunction(V)
    q = ufl.TestFunction(W)
    data = {"a": 2 + ufl.sin(7 * x[0]), "b": ufl.cos(9 * x[0] * x[1]), "c": exp(3 * x[1])}

    values = []
    for order_of_creation in "abc", "cba":
        functions = {name: interpolated(V, data[name]) for name in order_of_creation}
        a, b, c = (functions[name] for name in "abc")
        forms = [
            (a * (b - c) + exp(a * b) * c) * v * dx,
            dot(grad(a * b), grad(v)) * dx,
            (a * b).dx(0) * c * v * dx,
            (a * exp(9 * x[0]) * dot(grad(b), grad(q)) + dot(grad(c), grad(q))) * dx,
            (a * b * c + a * dot(grad(b), grad(c))) * STABILIZED,
        ]
        compiled = fem.form(forms)
        values.append([assembled(f, *map(random_function, f.function_spaces)) for f in compiled])
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_a_coefficient_of_the_matrix_is_treated_alike_in_the_load():
    """The solution of γ w = γ u is u, if the load is stabilised in u and not in γ."""
    _, u, _ = case(ALONE, "diffusion")
    V = u.function_space
    gamma = random_function(V, seed=3, size=0.1)
    v = ufl.TestFunction(V)
    gamma.x.array[:] += 1
    for L in (gamma * u * v * dx, fem.form(gamma * u * v * dx)):
        uh = LinearProblem(gamma * ufl.TrialFunction(V) * v * dx, L).solve()
        assert distance(uh.x.petsc_vec, u.x.petsc_vec) < 1e-10
