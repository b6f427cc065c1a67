"""Limiters and projections of DG functions, by themselves and in explicit steps."""

import numpy as np
import pytest
import ufl
from support import integral, interpolated, orders
from ufl import conditional, dot, dS, dx, grad, jump

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import TransientProblem

pytestmark = pytest.mark.parallel

SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
MESHES = {
    "triangles": lambda comm, n: mesh.create_unit_square(comm, n, n),
    "polygons": lambda comm, n: mesh.create_voronoi(comm, SQUARE, n * n),
    "disk": lambda comm, n: mesh.create_voronoi(comm, mesh.Disk(), n * n),
    "sphere": lambda comm, n: mesh.create_sphere(comm, n * n),
}


def projected(msh, k, expression, shape=()):
    return fem.Projection(expression, fem.Function(fem.functionspace(msh, ("DG", k, shape))))()


def cell_integrals(u, weight=1.0):
    q = ufl.TestFunction(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    return fem.assemble_vector(weight * u * q * dx(degree=14)).array


def extremes(u):
    """The least and the greatest value at the vertices, each seen from all of its cells."""
    msh = u.function_space.mesh
    corners = msh.topology.connectivity(2, 0)
    cells = np.repeat(np.arange(corners.num_nodes), np.diff(corners.offsets))
    values = u.eval(msh.geometry.x[corners.array], cells)
    everywhere = np.concatenate(msh.comm.allgather(values.ravel()))
    return everywhere.min(), everywhere.max()


def step_function(msh):
    x = ufl.SpatialCoordinate(msh)
    return conditional(x[0] + 0.3 * x[1] > 0.52, 1.0, 0.0)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    ("limiter", "excess"), [(fem.SlopeLimiter, 0.011), (lambda: fem.BoundsLimiter(0, 1), 1e-8)]
)
def test_a_jump_loses_its_overshoots_and_keeps_its_means(comm, name, k, limiter, excess):
    msh = MESHES[name](comm, 6)
    u = projected(msh, k, step_function(msh))
    means = cell_integrals(u)
    least, greatest = extremes(u)
    assert greatest - least > 1.2

    limiter()(u)
    least, greatest = extremes(u)
    assert least > -excess
    assert greatest < 1 + excess
    # On the sphere, the limiter's means have the error of the mass matrix's quadrature.
    assert cell_integrals(u) == pytest.approx(means, abs=1e-6 if name == "sphere" else 1e-14)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("name", MESHES)
def test_a_smooth_function_keeps_its_order(comm, name, k):
    """The function has extrema inside and on the boundary, and touches both bounds."""
    errors = []
    for n in 16, 32:
        msh = MESHES[name](comm, n // (1 if k == 1 else 2))
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(1.5 * x[0] + 0.5 * x[1]) ** 2
        u = projected(msh, k, exact)
        fem.SlopeLimiter()(u)
        fem.BoundsLimiter(0, 1)(u)
        errors.append(fem.errornorm(u, exact))
    assert orders(errors)[0] > k + 0.7
    assert errors[-1] < 1.5 * fem.errornorm(projected(msh, k, exact), exact)


def test_only_the_chosen_components_of_a_mixed_function_are_limited(comm):
    msh = MESHES["polygons"](comm, 5)
    w = fem.Function(fem.functionspace(msh, [("DG", 1), ("DG", 2, (2,))]))
    fem.Projection(ufl.as_vector([step_function(msh)] * 3), w)()
    fem.BoundsLimiter(lower=0, components=[0, 2])(w)
    minima = [extremes(part.collapse())[0] for part in (w.sub(0), *w.sub(1).split())]
    assert minima[0] > -1e-14 and minima[2] > -1e-14
    assert minima[1] < -0.05


def test_a_mean_out_of_bounds_gets_a_warning(comm):
    msh = MESHES["triangles"](comm, 3)
    u = projected(msh, 1, 2 * ufl.SpatialCoordinate(msh)[0])
    with pytest.warns(UserWarning, match="out of bounds"):
        fem.BoundsLimiter(0, 1)(u)
    assert integral(u * dx) == pytest.approx(1)


def test_a_projection_is_exact_for_polynomials_and_follows_its_data(comm):
    msh = MESHES["polygons"](comm, 4)
    x = ufl.SpatialCoordinate(msh)
    factor = fem.Constant(msh, 1.0)
    u = fem.Function(fem.functionspace(msh, ("DG", 2, (2,))))
    field = factor * ufl.as_vector([x[0] * x[1], 1 - x[0] ** 2])
    projection = fem.Projection(field, u, weight=1 + x[0])
    for value in range(2, 7):
        factor.value = value
        assert projection.update()
        assert not projection.update()
        assert fem.errornorm(u, field) < 1e-13


def transport(u, velocity, porosity=1.0):
    """The upwind form on a closed surface, and the function for the time derivative."""
    u_t = fem.Function(u.function_space)
    v = ufl.TestFunction(u.function_space)
    outflow = ufl.max_value(dot(velocity, ufl.FacetNormal(u.function_space.mesh)), 0) * u
    F = (porosity * u_t * v - u * dot(velocity, grad(v))) * dx + jump(outflow) * jump(v) * dS
    return F, u_t


def rotation(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.as_vector([-x[1], x[0], 0])


@pytest.mark.parametrize("k", [0, 1, 2])
def test_limited_steps_keep_the_bounds_and_the_weighted_mass(comm, k):
    msh = mesh.create_sphere(comm, 40)
    porosity = 1.5 + ufl.SpatialCoordinate(msh)[2]
    u = projected(msh, k, step_function(msh))
    F, u_t = transport(u, rotation(msh), porosity)
    limiters = [fem.SlopeLimiter(), fem.BoundsLimiter(0, 1)]
    problem = TransientProblem(F, u, u_t, limiter=limiters, wave_speed=1 / porosity)

    # The form itself gives the mass with the quadrature that the steps conserve.
    def mass():
        u_t.x.array[:] = u.x.array
        state = u.x.array.copy()
        u.x.array[:] = 0
        total = comm.allreduce(fem.assemble_vector(problem.F).array.sum())
        u.x.array[:] = state
        return total

    before = mass()
    seen = []
    problem.solve(0.5, callback=lambda t: seen.append(extremes(u)))
    assert np.min(seen) > -1e-4 and np.max(seen) < 1 + 1e-3
    assert mass() == pytest.approx(before, rel=1e-13)
    assert float(problem.time) == 0.5


@pytest.mark.parametrize("k", [1, 2])
def test_limited_steps_have_the_order_of_their_elements(comm, k):
    errors = []
    for cells in 150, 600:
        msh = mesh.create_sphere(comm, cells)
        x = ufl.SpatialCoordinate(msh)
        u = projected(msh, k, x[0] * x[2])
        F, u_t = transport(u, rotation(msh))
        TransientProblem(F, u, u_t, limiter=fem.SlopeLimiter(), wave_speed=1).solve(0.2)
        errors.append(fem.errornorm(u, (np.cos(0.2) * x[0] + np.sin(0.2) * x[1]) * x[2]))
    assert orders(errors)[0] > k + 0.8


@pytest.mark.parametrize("start", [0.0, 1e3])
@pytest.mark.parametrize(
    ("options", "order"),
    [({"ts_type": "euler"}, 1), ({"ts_ssp_type": "rks2"}, 2), ({"ts_ssp_type": "rks3"}, 3)],
)
def test_each_method_has_its_order_in_time_and_so_do_its_totals(comm, options, order, start):
    """The equation u' = cos(t) u has the solution exp(sin t), and the total of u' is its gain."""
    errors = []
    for dt in 0.05, 0.025:
        msh = mesh.create_unit_square(comm, 1, 1)
        V = fem.functionspace(msh, ("DG", 0))
        u, u_t = interpolated(V, 1.0), fem.Function(V)
        t = fem.Constant(msh, start)
        growth = ufl.cos(t - start) * u
        F = (u_t - growth) * ufl.TestFunction(V) * dx
        problem = TransientProblem(F, u, u_t, time=t, rates=[growth * dx], petsc_options=options)
        problem.solve(start + 1, dt)
        assert problem.totals == pytest.approx([integral(u * dx) - 1], rel=1e-13)
        errors.append(abs(integral(u * dx) - np.exp(np.sin(1))))
    assert orders(errors)[0] == pytest.approx(order, abs=0.15)


def test_a_list_of_unknowns_with_a_coupled_mass_takes_stiff_relaxation(comm):
    """Here a' + b' = 1 and b' = 0, apart from b's decay, which is far too fast for the steps."""
    msh = mesh.create_unit_square(comm, 2, 2)
    spaces = [fem.functionspace(msh, ("DG", k)) for k in (1, 1)]
    a, b, a_t, b_t = (fem.Function(V) for V in spaces * 2)
    v, w = map(ufl.TestFunction, spaces)
    b.x.array[:] = 1

    def decay(dt):
        b.x.array[:] /= 1 + 1e6 * dt

    F = [(a_t + b_t - 1) * v * dx, b_t * w * dx]
    TransientProblem(F, [a, b], [a_t, b_t], relaxation=decay).solve(1, 0.25)
    assert a.x.array == pytest.approx(np.ones_like(a.x.array))
    assert (b.x.array >= 0).all() and (b.x.array < 1e-15).all()


def test_the_step_follows_the_wave_speed_and_a_rejected_step_is_shortened(comm):
    """A square of side 1/4 has the inradius 1/8. A step takes 0.9 of the limit."""
    msh = mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("DG", 1))
    u, u_t, step = fem.Function(V), fem.Function(V), fem.Constant(msh, 0.0)
    F = (u_t - 1) * ufl.TestFunction(V) * dx
    longest = np.inf

    def reject_long_steps(u):
        if comm.rank == 0 and float(step) > longest:
            step.value = 0
            raise FormError("too long")

    problem = TransientProblem(F, u, u_t, limiter=reject_long_steps, wave_speed=2, step=step)
    times = []
    problem.solve(0.1, callback=times.append)
    assert times[0] == pytest.approx(0.9 / 8 / (3 * 2))

    longest = 0.007
    times.clear()
    problem.solve(0.2, callback=times.append)
    assert times[0] - 0.1 == pytest.approx(0.9 / 8 / (3 * 2) / 4)
    assert integral(u * dx) == pytest.approx(0.2)


def test_a_solution_that_blows_up_leaves_its_last_step(comm):
    msh = mesh.create_unit_square(comm, 1, 1)
    V = fem.functionspace(msh, ("DG", 0))
    u, u_t = interpolated(V, 1.0), fem.Function(V)
    F = (u_t - u**2) * ufl.TestFunction(V) * dx
    problem = TransientProblem(F, u, u_t, limiter=fem.BoundsLimiter(0))
    with pytest.raises(ConvergenceError, match="NaN or infinite.*smaller dt"):
        problem.solve(100, 1)
    assert np.isfinite(u.x.array).all()
    assert 5 < float(problem.time) < 15


def test_what_limited_steps_cannot_do_is_refused(comm):
    msh = mesh.create_unit_square(comm, 2, 2)
    is_left = ufl.SpatialCoordinate(msh)[0] < 0.5

    def problem(element, mass=lambda u_t: u_t, **keywords):
        V = fem.functionspace(msh, element)
        u, u_t = fem.Function(V), fem.Function(V)
        F = (mass(u_t) + u) * ufl.TestFunction(V) * dx
        return TransientProblem(F, u, u_t, **{"limiter": fem.SlopeLimiter()} | keywords)

    with pytest.raises(FormError, match='needs \\("DG", k\\)'):
        problem(("VEM", 1))
    with pytest.raises(FormError, match="linear in u_t"):
        problem(("DG", 1), lambda u_t: u_t**3)
    with pytest.raises(FormError, match="time derivative of every unknown"):
        problem(("DG", 1), lambda u_t: conditional(is_left, u_t, 0)).solve(1, 0.1)
    with pytest.raises(FormError, match="take no bcs"):
        problem(("DG", 1), bounds=(0, 1))
    with pytest.raises(ConvergenceError, match="-ts_type bdf cannot be used with a limiter"):
        problem(("DG", 1), petsc_options={"ts_type": "bdf"})
    with pytest.raises(TypeError, match="must be callable"):
        problem(("DG", 1), limiter=fem.SlopeLimiter)
    with pytest.raises(TypeError, match="needs dt"):
        problem(("DG", 1)).solve(1)
