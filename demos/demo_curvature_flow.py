"""Mean curvature flow, ∂X/∂t = ΔX, by Dziuk's scheme. The position X is itself the unknown.

Each step of BDF2 solves one linear problem, on the surface extrapolated from the last two steps.

The table is for a sphere with a twisted parametrisation. Its error is the root mean square of
|X| - R, where R is the radius that the same steps give an exact sphere. So the error is that in
space alone, and falls as h^(k+1). The picture shows a lumpy surface, coloured by mean curvature.

The stiffness is stabilised five times as strongly as by default. The surface is the polynomial
projection of X in each cell, and only the stabilisation damps the rest of X. With the default, that
rest grows for k ≥ 2 on fine meshes with small steps. The factor 5 was found by trial.

    python demo_curvature_flow.py
    mpirun -n 4 python demo_curvature_flow.py --order 3 --levels 3 --stabilization 1
"""

import itertools
import math

import runner
import ufl
from runner import comm, integral
from ufl import dot, dx, grad, inner

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem

T_END = 1 / 8  # The unit sphere has R² = 1 - 4t.
LUMPY_DT = 0.002


def flow(X, dt, steps, stabilization):
    """Advance the position X in place, and yield the time after each step."""
    moving = mesh.deform(X.function_space.mesh, X)
    V = fem.functionspace(moving, X.function_space.ufl_element())
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    history = fem.Function(V)
    weight = fem.Constant(moving, 1.0)
    stiffness = inner(grad(u), grad(v)) * dx(metadata={"stabilization": stabilization})
    problem = LinearProblem(weight * dot(u, v) * dx + dt * stiffness, dot(history, v) * dx)

    # The two meshes number their dofs alike, so arrays may pass between them.
    old = now = X.x.array.copy()
    for step in range(steps):
        weight.value, history.x.array[:], X.x.array[:] = bdf2(old, now, step)
        old, now = now, problem.solve().x.array.copy()
        X.x.array[:] = now
        yield (step + 1) * dt


def bdf2(old, now, step):
    """The weight of the new value, the right-hand side, and the extrapolated value."""
    if step == 0:  # The first step is Euler's.
        return 1.0, now, now
    return 1.5, 2 * now - old / 2, 2 * now - old


def radius_after(dt, steps):
    """What the scheme makes of the exact unit sphere, on which ΔX = -2X / R²."""
    old = now = 1.0
    for step in range(steps):
        weight, history, radius = bdf2(old, now, step)
        old, now = now, history / (weight + 2 * dt / radius**2)
    return now


def position(sphere, k, shape):
    """A function of order k, given a function that maps the sphere's x, y and z to a point."""
    X = fem.Function(fem.functionspace(sphere, ("VEM", k, (3,))))
    X.interpolate(ufl.as_vector(shape(*ufl.SpatialCoordinate(sphere))))
    return X


def twisted(x, y, z):
    """The sphere, turned about its axis by an angle that grows with the height."""
    cosine, sine = ufl.cos(0.7 * z), ufl.sin(0.7 * z)
    return [cosine * x - sine * y, sine * x + cosine * y, z]


def lumpy(x, y, z):
    """A surface with bulges and dents."""
    radius = 1 + 0.25 * ufl.sin(3 * x + 1) * ufl.cos(3 * y) + 0.15 * ufl.sin(4 * z + 2 * y)
    return [radius * x, 1.2 * radius * y, radius * z]


def shrink_sphere(sphere, k, steps, stabilization):
    """Return the final position, and its row of the table."""
    X = position(sphere, k, twisted)
    for _ in flow(X, T_END / steps, steps, stabilization):
        pass
    radius = radius_after(T_END / steps, steps)
    squared = integral((ufl.sqrt(dot(X, X)) - radius) ** 2 * dx(sphere)) / (4 * math.pi)
    return X, {"dofs": runner.dofs(X.function_space), "l2": math.sqrt(squared)}


def curvature(X):
    """The mean curvature, on a copy of the present surface."""
    still = mesh.deform(X.function_space.mesh, X.copy())
    H = fem.Function(fem.functionspace(still, ("VEM", 2)), name="mean curvature")
    H.interpolate(surface.mean_curvature(still))
    return H


def smooth(sphere, k, steps, stabilization):
    """Pairs of a time and the lumpy surface's mean curvature, at every third step."""
    X = position(sphere, k, lumpy)
    frames = [(0.0, curvature(X))]
    for t in itertools.islice(flow(X, LUMPY_DT, steps, stabilization), 2, None, 3):
        frames.append((t, curvature(X)))
    return frames


def main():
    """Shrink the sphere for each order on each level. Smooth the lumps at the highest order."""
    flags = (
        runner.flag("--cells", type=runner.count, default=50, metavar="N", help="on level 0"),
        runner.flag("--steps", type=runner.count, default=96, metavar="N", help="time steps"),
        runner.flag("--lumpy-cells", type=runner.count, default=300, metavar="N", help="of a half"),
        runner.flag("--lumpy-steps", type=runner.count, default=60, metavar="N", help="time steps"),
        runner.flag("--stabilization", type=runner.positive, default=5.0, help="its factor"),
    )
    options = runner.parse(__doc__, *flags, orders=(1, 2, 3), levels=2)
    study = runner.Study(options, "Mean curvature flow of a sphere", norms={"l2": "L2"})
    with runner.plain_errors():
        study.run(
            lambda level: mesh.create_sphere(comm, options.cells * 4**level),
            lambda msh, k, _: shrink_sphere(msh, k, options.steps, options.stabilization),
        )
        sphere = mesh.create_sphere(comm, options.lumpy_cells)
        frames = smooth(sphere, max(options.order), options.lumpy_steps, options.stabilization)
    panels = [(f"t = {t:g}", H) for t, H in (frames[0], frames[len(frames) // 4], frames[-1])]
    runner.save(options, "curvature_flow", frames, panels, vmin=-3, vmax=3)


if __name__ == "__main__":
    main()
