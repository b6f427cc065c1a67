"""The heat equation ∂u/∂t - Δu = 0 on the unit sphere.

From u = 1 + xyz the solution is 1 + xyz exp(-12t). The default steps have order 2, so the step
shrinks as h^((k+1)/2) and the error falls as h^(k+1). No heat leaves a closed surface: `drift`
is the change of the integral of u.

    python demo_heat.py
    mpirun -n 4 python demo_heat.py --order 3 -ts_type arkimex -ts_adapt_type basic -ts_monitor
"""

import time

import common
import evolution
import ufl
from common import comm
from evolution import integral

from vem_petsc import fem, mesh, plot
from vem_petsc.fem.petsc import TransientProblem


def solve(sphere, k, t_end, dt):
    """The equation is written as F(u_t, u; v) = 0, with a function each for u and ∂u/∂t."""
    V = fem.functionspace(sphere, ("VEM", k))
    u, u_t, v = fem.Function(V, name="u"), fem.Function(V), ufl.TestFunction(V)
    x, t = ufl.SpatialCoordinate(sphere), fem.Constant(sphere, 0.0)
    exact = 1 + x[0] * x[1] * x[2] * ufl.exp(-12 * t)
    u.interpolate(exact)
    heat, snapshots = integral(u * ufl.dx), evolution.Snapshots(u, t_end)

    F = (u_t * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = TransientProblem(F, u, u_t, time=t)
    problem.solve(t_end, dt, callback=snapshots)

    return snapshots, {  # The problem has advanced t, and with it `exact`.
        "dofs": V.dofmap.index_map.size_global,
        "l2": fem.errornorm(u, exact, "L2"),
        "h1": fem.errornorm(u, exact, "H1"),
        "steps": problem.solver.getStepNumber(),
        "drift": integral(u * ufl.dx) - heat,
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    options = common.parse(evolution.parser(__doc__, 50, t_end=0.1, dt=0.01, orders=(1, 2, 3)))
    common.say(f"Heat on the unit sphere until t = {options.t_end:g}, {comm.size} rank(s).")
    table, meshes = common.Table({"steps": "d", "drift": ".1e"}, t_end=options.t_end), {}
    for k in options.order:
        for level in range(options.levels):
            cells, dt = options.cells * 4**level, options.dt / 2 ** (level * (k + 1) / 2)
            if level not in meshes:
                meshes[level] = mesh.create_sphere(comm, cells)
            start = time.perf_counter()
            snapshots, run = solve(meshes[level], k, options.t_end, dt)
            table.add(order=k, level=level, cells=cells, seconds=time.perf_counter() - start, **run)
    common.save_json(options.json, table.runs)

    series, picture = options.output / "heat.pvd", options.output / "heat.png"
    snapshots.save_series(series)
    t, u = snapshots.frames[-1]
    plot.save(u, picture, title=f"t = {t:g}, k = {k}, {cells} polygons a hemisphere")
    common.add_convergence_plot(picture, table.runs)
    common.say(f"Wrote {series} and {picture}.")


if __name__ == "__main__":
    main()
