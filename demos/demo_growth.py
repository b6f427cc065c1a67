"""Turing patterns on a surface that grows from a sphere into a peanut.

Two species follow Schnakenberg's kinetics, and the growth dilutes them:

    d/dt ∫ u φ +   ∫ ∇u·∇φ = ∫ γ (a - u + u²v) φ
    d/dt ∫ v φ + d ∫ ∇v·∇φ = ∫ γ (b - u²v) φ

The spots keep their size, so they split as the surface grows. Barreira, Elliott and Madzvamuse
(2011) study such problems. The table has the final area, and the extremes of u.

    python demo_growth.py
    mpirun -n 4 python demo_growth.py --gamma 100 --cells 2000
"""

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem

A = 0.1
B = 0.9
D = 20.0


def peanut(sphere, age):
    """The surface, which is the unit sphere at the age 0 and fully grown at the age 1."""
    x, y, z = ufl.SpatialCoordinate(sphere)
    width = 1 + age * (0.1 + 1.6 * x**2)
    return mesh.deform(sphere, [(1 + 2.2 * age) * x, width * y, width * z])


def solve(sphere, k, gamma, t_end, dt):
    """The two species are the components of one vector."""
    t = fem.Constant(sphere, 0.0)
    surface = peanut(sphere, t / t_end)
    V = fem.functionspace(surface, ("VEM", k, (2,)))
    w = fem.Function(V)
    w_t = fem.Function(V)
    test = ufl.TestFunction(V)
    u, v = w

    # The run starts near the uniform steady state.
    disturbance = runner.random_waves(0.02, 3.0)
    w.sub(0).interpolate(lambda x: A + B + disturbance(x))
    w.sub(1).interpolate(B / (A + B) ** 2)

    diffusion = ufl.as_matrix([[1, 0], [0, D]])
    reaction = gamma * ufl.as_vector([A - u + u**2 * v, B - u**2 * v])
    F = (inner(w_t - reaction, test) + inner(diffusion * grad(w), grad(test))) * dx

    snapshots = runner.Snapshots(w.sub(0), t_end, "u", lambda time: peanut(sphere, time / t_end))
    options = {"ts_adapt_type": "basic", "ts_rtol": 0.02, "ts_atol": 0.02}
    problem = TransientProblem(F, w, w_t, time=t, conservative=True, petsc_options=options)
    problem.solve(t_end, dt, callback=snapshots)

    values = w.x.array[0::2]  # The components alternate.
    return snapshots, {
        "dofs": runner.dofs(V),
        "area": integral(1 * dx(surface)),
        "least": comm.allreduce(values.min(initial=np.inf), min),
        "greatest": comm.allreduce(values.max(initial=-np.inf), max),
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    gamma = runner.flag("--gamma", type=runner.positive, default=30.0, help="the reactions' rate")
    options = runner.parse(__doc__, *runner.stepping(400, 6.0, 0.01), gamma, orders=(2,), levels=1)
    title = f"Schnakenberg's system on a growing surface, γ = {options.gamma:g}"
    columns = dict.fromkeys(["area", "least", "greatest"], ".4f")
    study = runner.Study(options, title, columns, norms={}, gamma=options.gamma)
    snapshots = study.run(
        lambda level: mesh.create_sphere(comm, options.cells * 4**level),
        lambda msh, k, _: solve(msh, k, options.gamma, options.t_end, options.dt),
    )
    panels = snapshots.panels([0.15, 0.5, 1])
    runner.save(options, "growth", snapshots.frames, panels, view=(20, 70))


if __name__ == "__main__":
    main()
