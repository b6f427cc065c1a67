"""The heat equation ∂u/∂t - Δu = 0 on the unit sphere.

From u = 1 + xyz the solution is 1 + xyz exp(-12t). The default steps have order 2, so the step
shrinks as h^((k+1)/2) and the error falls as h^(k+1). No heat leaves a closed surface: `drift`
is the change of the integral of u.

    python demo_heat.py
    mpirun -n 4 python demo_heat.py --order 3 -ts_type arkimex -ts_adapt_type basic -ts_monitor
"""

import pictures
import runner
import ufl
from runner import comm, integral

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def solve(sphere, k, t_end, dt):
    """The equation is written as F(u_t, u; v) = 0, with a function each for u and ∂u/∂t."""
    V = fem.functionspace(sphere, ("VEM", k))
    u = fem.Function(V, name="u")
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(sphere)
    t = fem.Constant(sphere, 0.0)
    exact = 1 + x[0] * x[1] * x[2] * ufl.exp(-12 * t)
    u.interpolate(exact)
    heat = integral(u * ufl.dx)
    snapshots = runner.Snapshots(u, t_end)

    F = (u_t * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = TransientProblem(F, u, u_t, time=t)
    problem.solve(t_end, dt, callback=snapshots)

    return snapshots, {  # The problem has advanced t, and with it `exact`.
        **runner.errors(u, exact),
        "steps": problem.solver.getStepNumber(),
        "drift": integral(u * ufl.dx) - heat,
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    options = runner.parse(__doc__, *runner.stepping(50, 0.1, 0.01), orders=(1, 2, 3))
    title = f"Heat on the unit sphere until t = {options.t_end:g}"
    study = runner.Study(options, title, {"steps": "d", "drift": ".1e"}, t_end=options.t_end)

    def row(sphere, k, level):
        snapshots, run = solve(sphere, k, options.t_end, options.dt / 2 ** (level * (k + 1) / 2))
        return snapshots, run | {"cells": options.cells * 4**level}  # Of one hemisphere.

    snapshots = study.run(lambda level: mesh.create_sphere(comm, options.cells * 4**level), row)
    curves = pictures.convergence(study.runs, study.norms)
    runner.save(options, "heat", snapshots.frames, snapshots.panels([1]), curves)


if __name__ == "__main__":
    main()
