"""Diffusion on an ellipsoid that breathes, the test of Dziuk and Elliott (2007).

The surface is x²/a + y² + z² = 1, with a = 1 + sin(t) / 4. Its points move along the x axis with
the velocity w, and carry a substance with them:

    ∂•u + u div w - Δu = f,   or   d/dt ∫ u v + ∫ ∇u·∇v = ∫ f v.

The solution is u = exp(-6t) xy. The step shrinks as h^((k+1)/2), so the error falls as h^(k+1).
`drift` is the relative change of mass in a second run, which starts from u = 2 + x and has f = 0.

    python demo_moving.py
    mpirun -n 4 python demo_moving.py --order 3 --t-end 1
"""

import pictures
import runner
import ufl
from runner import comm, integral
from ufl import dot, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def squared_axis(t):
    """The coefficient a."""
    return 1 + ufl.sin(t) / 4


def ellipsoid(sphere, t):
    """The surface at the time t. If t is a `Constant`, the surface follows its value."""
    x, y, z = ufl.SpatialCoordinate(sphere)
    return mesh.deform(sphere, [ufl.sqrt(squared_axis(t)) * x, y, z])


def growth_rate(x, t):
    """The ratio f / u, in closed form."""
    a = squared_axis(t)
    gradient = ufl.as_vector([x[0] / a, x[1], x[2]])
    N = ufl.sqrt(dot(gradient, gradient))
    normal = gradient / N
    H = (1 / a + 2 - normal[0] ** 2 / a - normal[1] ** 2 - normal[2] ** 2) / N
    stretching = ufl.cos(t) / (8 * a) * (2 - normal[0] ** 2)
    return -6 + stretching + (2 / N + (1 + a) * H) / (a * N)


def solve(sphere, k, t_end, dt):
    """With `conservative=True`, the term u_t v dx means d/dt ∫ u v."""
    t = fem.Constant(sphere, 0.0)
    surface = ellipsoid(sphere, t)
    x = ufl.SpatialCoordinate(surface)
    V = fem.functionspace(surface, ("VEM", k))
    u = fem.Function(V, name="u")
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v))) * dx

    exact = ufl.exp(-6 * t) * x[0] * x[1]
    load = growth_rate(x, t) * exact * v * dx
    u.interpolate(exact)
    snapshots = runner.Snapshots(u, t_end, surface_at=lambda time: ellipsoid(sphere, time))
    TransientProblem(F - load, u, u_t, time=t, conservative=True).solve(t_end, dt, snapshots)
    errors = runner.errors(u, exact)

    t.value = 0.0
    u.interpolate(2 + x[0])
    mass = integral(u * dx)
    TransientProblem(F, u, u_t, time=t, conservative=True).solve(4.0, 0.5)
    return snapshots, errors | {"drift": integral(u * dx) / mass - 1}


def main():
    """Solve for each order on each level, and write the last solution."""
    options = runner.parse(__doc__, *runner.stepping(50, 0.1, 0.005), orders=(1, 2, 3), levels=2)
    title = f"A moving ellipsoid until t = {options.t_end:g}"
    study = runner.Study(options, title, {"drift": ".1e"}, t_end=options.t_end)
    snapshots = study.run(
        lambda level: mesh.create_sphere(comm, options.cells * 4**level),
        lambda msh, k, level: solve(msh, k, options.t_end, options.dt / 2 ** (level * (k + 1) / 2)),
    )
    curves = pictures.convergence(study.runs, study.norms)
    runner.save(options, "moving", snapshots.frames, snapshots.panels([1]), curves)


if __name__ == "__main__":
    main()
