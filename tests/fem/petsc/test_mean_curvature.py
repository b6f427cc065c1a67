"""Flow by mean curvature, by Dziuk's scheme with BDF2 in time."""

import numpy as np
import pytest
import ufl
from support import integral, interpolated, one_rank_only, orders
from ufl import dot, dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def flow_error(comm, num_cells, k, steps=24, end=1 / 8):
    """The root mean square error in the radius of a sphere with a twisted parametrisation.

    The reference radius comes from the same time steps, so that only the error in space is left.
    """
    sphere = mesh.create_sphere(comm, num_cells)
    x = ufl.SpatialCoordinate(sphere)
    cosine = ufl.cos(0.7 * x[2])
    sine = ufl.sin(0.7 * x[2])
    twisted = ufl.as_vector([cosine * x[0] - sine * x[1], sine * x[0] + cosine * x[1], x[2]])
    X = interpolated(fem.functionspace(sphere, ("VEM", k, (3,))), twisted)
    msh = mesh.deform(sphere, X)

    V = fem.functionspace(msh, ("VEM", k, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    history = fem.Function(V)
    dt = end / steps
    stiffness = inner(grad(u), grad(v)) * dx(metadata={"stabilization": 5})
    problem = LinearProblem(1.5 * dot(u, v) * dx + dt * stiffness, dot(history, v) * dx)

    # BDF2 starts from the exact sphere at the time -dt. The surface is extrapolated.
    radius = 1.0
    old_radius = np.sqrt(1 + 4 * dt)
    now = X.x.array.copy()
    old = old_radius * now
    for _ in range(steps):
        X.x.array[:] = 2 * now - old
        history.x.array[:] = 2 * now - old / 2
        old = now
        now = problem.solve().x.array.copy()

        decay = 1.5 + 2 * dt / (2 * radius - old_radius) ** 2
        new_radius = (2 * radius - old_radius / 2) / decay
        old_radius = radius
        radius = new_radius

    X.x.array[:] = now
    error = ufl.sqrt(dot(X, X)) - radius
    return np.sqrt(integral(error**2 * dx(sphere)) / (4 * np.pi))


@one_rank_only
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_order_of_mean_curvature_flow(comm, k):
    assert orders([flow_error(comm, n, k) for n in (30, 120)])[0] > k + 0.6
