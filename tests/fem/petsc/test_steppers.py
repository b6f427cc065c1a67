"""Each stepper that is accepted keeps its order, from any start and on any mass matrix."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from generated import oracle
from support import boundary_condition, integral, interpolated, mass, needs_dirk, orders, stiffness
from ufl import dot, ds, dx, grad

from vem_petsc import ConvergenceError, fem, mesh
from vem_petsc.fem.petsc import TransientProblem

# The order of each stepper. A name is a `ts_type`, perhaps with a variant; "" is the default.
ORDERS = {
    "": 2,
    "beuler": 1,
    "cn": 2,
    "theta": 2,
    "alpha": 2,
    "bdf": 2,
    "euler": 1,
    "rk": 3,
    "rk 4": 4,
    "ssp": 2,
    "rosw": 3,
    "rosw 2m": 2,
    "rosw 2p": 2,
    "rosw theta1": 1,
}
# These steppers need a recent PETSc.
RECENT = {"arkimex": 3, "arkimex 2e": 2, "arkimex l2": 2, "dirk es324sal": 3, "dirk s212": 2}


def options_of(stepper):
    kind, _, variant = stepper.partition(" ")
    options = {}
    if kind:
        options["ts_type"] = kind
    if variant:
        options[f"ts_{kind}_type"] = variant
    return options


def square(comm, count, k=1):
    msh = mesh.create_unit_square(comm, count, count, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", k))
    return V, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


@pytest.mark.parametrize(
    "stepper", [*ORDERS, *(pytest.param(name, marks=needs_dirk) for name in RECENT)]
)
def test_the_order_after_a_late_start_and_a_restart(comm, stepper):
    """The solution sin t is the same everywhere, and is also given on the boundary."""
    V, u, u_t, v = square(comm, 2)
    t, g = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    F = ((u_t + u - ufl.cos(t) - ufl.sin(t)) * v + 0.02 * dot(grad(u), grad(v))) * dx
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]

    def update(time):
        g.value = np.sin(time)

    keywords = {"time": t, "bcs": bcs, "update": update, "petsc_options": options_of(stepper)}
    errors = []
    for dt in 1 / 16, 1 / 32:
        t.value = 3.0
        u.x.array[:] = np.sin(3)
        for end in 3.5, 4.0:
            TransientProblem(F, u, u_t, **keywords).solve(end, dt)
        errors.append(fem.errornorm(u, np.sin(4)))
    assert orders(errors)[0] > (ORDERS | RECENT)[stepper] - 0.3


@pytest.mark.parametrize("stepper", ["", "theta", "alpha", "cn", "bdf", "rk", "rosw"])
def test_the_order_when_the_boundary_values_jump_inside_a_step(comm, stepper):
    V, u, u_t, v = square(comm, 3)
    bcs = [boundary_condition(V, 0.0)]
    jump_time = 0.0137
    end = 0.1
    fixed_dofs, _ = bcs[0].dof_indices()
    is_free = np.ones(len(V.layout), bool)
    is_free[fixed_dofs] = False
    free = oracle.whole(comm, is_free[: V.layout.size_local])

    # The boundary values jump from 0 to 1, which leaves M u as it is in the free rows. From then
    # on, u - 1 decays by the matrix exponential.
    A = oracle.matrix(stiffness(V))
    M = oracle.matrix(mass(V))
    start = -np.linalg.solve(M[free][:, free], M[free].sum(axis=1))
    rates = np.linalg.solve(M[free][:, free], A[free][:, free])
    exact = 1 + scipy.linalg.expm(-(end - jump_time) * rates) @ start

    def update(time):
        bcs[0].g.x.array[:] = 1 if time > jump_time else 0

    F = (u_t * v + dot(grad(u), grad(v))) * dx
    errors = []
    for steps in 16, 256:
        u.x.array[:] = 0
        keywords = {"bcs": bcs, "update": update, "petsc_options": options_of(stepper)}
        TransientProblem(F, u, u_t, **keywords).solve(end, end / steps)
        errors.append(np.abs(oracle.dofs_of(u)[free] - exact).max())
    assert orders(errors)[0] / 4 > ORDERS[stepper] - 0.3  # The step has been halved four times.


@pytest.mark.parametrize("stepper", ["", "rosw", pytest.param("arkimex", marks=needs_dirk)])
def test_the_order_when_moving_boundary_values_jump_between_two_steps(comm, stepper):
    """The boundary value g is t until t = 1/2, and then t + 1.

    The only free dof lags behind g by an e that obeys e' + rate e = inertia g'.
    """
    V, u, u_t, v = square(comm, 2)
    bcs = [boundary_condition(V, 0.0)]
    (free,) = np.setdiff1d(np.arange(9), bcs[0].dof_indices()[0])
    A = oracle.matrix(stiffness(V, 0.1))[free]
    M = oracle.matrix(mass(V))[free]
    rate = A[free] / M[free]
    inertia = M.sum() / M[free]
    lag = inertia / rate * (1 - np.exp(-rate)) + inertia * np.exp(-rate / 2)

    def update(time):
        bcs[0].g.x.array[:] = time + 1 if time > 0.5 else time

    F = (u_t * v + 0.1 * dot(grad(u), grad(v))) * dx
    errors = []
    for steps in 16, 64:
        u.x.array[:] = 0
        keywords = {"bcs": bcs, "update": update, "petsc_options": options_of(stepper)}
        TransientProblem(F, u, u_t, **keywords).solve(1, 1 / steps)
        errors.append(abs(u.x.array[free] - (2 - lag)))
    # The step has been halved twice.
    assert orders(errors)[0] / 2 > (ORDERS | RECENT)[stepper] - 0.2


def test_adaptive_steps_start_from_a_state_that_breaks_a_constraint(comm):
    """The multiplier w₂ keeps w₀ = w₁. Their sum starts at 1, and decays as exp(-t)."""
    W = fem.functionspace(mesh.create_unit_square(comm, 1, 1), [("DG", 0)] * 3)
    w, w_t = fem.Function(W), fem.Function(W)
    v = ufl.TestFunction(W)
    w.sub(0).interpolate(1.0)
    F = (w_t[0] + w[0] + w[2]) * v[0] + (w_t[1] + w[1] - w[2]) * v[1] + (w[0] - w[1]) * v[2]
    TransientProblem(F * dx, w, w_t, petsc_options={"ts_adapt_type": "basic"}).solve(1, 0.1)
    assert integral(w[0] * dx) == pytest.approx(np.exp(-1) / 2, rel=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("where", ["half", "rim"])
def test_a_mass_that_vanishes_in_places(comm, where):
    """No heat is lost, though the initial values are inconsistent where there is no mass."""
    V, u, u_t, v = square(comm, 4)
    x = ufl.SpatialCoordinate(V.mesh)
    weight = ufl.conditional(x[0] < 0.5, 1, 0) if where == "half" else 1
    measure = dx if where == "half" else ds
    F = weight * u_t * v * measure + dot(grad(u), grad(v)) * dx

    results = []
    for steps in 10, 20, 40:
        u.interpolate(x[0] ** 2 + x[1])
        heat = integral(weight * u * measure)
        TransientProblem(F, u, u_t).solve(0.1, 0.1 / steps)
        assert integral(weight * u * measure) == pytest.approx(heat, rel=1e-10)
        results.append(integral(x[1] * u * dx))
    assert orders(np.abs(np.diff(results)))[0] > 1.7

    with pytest.raises(ConvergenceError, match="-ts_type cn needs a time derivative .* near x"):
        TransientProblem(F, u, u_t, petsc_options={"ts_type": "cn"}).solve(0.1, 0.1)


def pair(comm):
    """The unknown w = (1, 0) of two fields, its time derivative, and the test functions."""
    W = fem.functionspace(mesh.create_unit_square(comm, 2, 2), [("VEM", 1), ("VEM", 1)])
    w = fem.Function(W)
    w.sub(0).interpolate(1.0)
    return w, fem.Function(W), ufl.TestFunctions(W)


def test_a_mass_coefficient_may_be_a_constant_that_is_zero(comm):
    w, w_t, (v, q) = pair(comm)
    inertia = fem.Constant(w.function_space.mesh, 0.0)
    F = ((w_t[0] + w[1]) * v + (inertia * w_t[1] + w[1] - w[0]) * q) * dx
    TransientProblem(F, w, w_t).solve(1, 1 / 80)
    assert integral(w[0] * dx) == pytest.approx(np.exp(-1), abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("stepper", ["", "cn", "rk"])
def test_a_wave_whose_test_functions_are_swapped(comm, stepper):
    w, w_t, (v, q) = pair(comm)
    F = ((w_t[0] - w[1]) * q + (w_t[1] + w[0]) * v + dot(grad(w[0]), grad(v))) * dx
    TransientProblem(F, w, w_t, petsc_options=options_of(stepper)).solve(1, 0.05)
    assert integral(w[0] * dx) == pytest.approx(np.cos(1), abs=3e-4)


def test_a_change_of_u_counts_if_only_its_derivative_is_in_the_form(comm):
    V, u, u_t, v = square(comm, 2, 2)
    problem = TransientProblem((u_t - 1) * v * dx, u, u_t)
    problem.solve(1, 0.25)
    u.x.array[:] = interpolated(V, -5.0).x.array
    assert fem.errornorm(problem.solve(2, 0.25), -4.0) < 1e-12


@pytest.mark.parametrize("unit", [1e-12, 1.0])
@pytest.mark.parametrize(
    "stepper", [pytest.param("", marks=pytest.mark.parallel), "bdf", "cn", "rk", "rosw"]
)
def test_adaptive_steps_follow_a_source_that_starts_after_a_long_rest(comm, stepper, unit):
    V, u, u_t, v = square(comm, 2)
    t = fem.Constant(V.mesh, 0.0)
    source = ufl.conditional(ufl.And(t > 40, t <= 43), unit, 0)
    F = ((u_t - source) * v + dot(grad(u), grad(v))) * dx
    options = {"ts_adapt_type": "basic"} | options_of(stepper)
    problem = TransientProblem(F, u, u_t, time=t, petsc_options=options)
    for stop in 40, 43, 60:
        problem.solve(stop, 1.0)
    assert integral(u * dx) == pytest.approx(3 * unit, rel=5e-3, abs=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ts_type": "bdf", "ts_bdf_order": 4}, "first order"),
        ({"ts_type": "rosw", "ts_rosw_type": "rodas3"}, "depend on time"),
        ({"ts_type": "rosw", "ts_rosw_type": "2m"}, "coefficient of u_t varies"),
        ({"ts_type": "cn"}, "coefficient of u_t varies"),
    ],
    ids=str,
)
def test_what_would_lose_its_order_is_refused(comm, options, cause):
    V, u, u_t, v = square(comm, 1)
    t = fem.Constant(V.mesh, 0.0)
    density = 1 + t if "varies" in cause else 1
    F = (density * u_t + u - t) * v * dx
    with pytest.raises(ConvergenceError, match=cause):
        TransientProblem(F, u, u_t, time=t, petsc_options=options).solve(1, 0.5)
