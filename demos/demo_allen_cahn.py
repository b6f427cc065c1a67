"""The Allen-Cahn equation ∂u/∂t = ε²Δu + u - u³ on a torus.

A mixture parts into the phases u = -1 and u = 1, and the fronts between them, of width ε, then
shorten. The equation is the gradient flow of E(u) = ∫ ε²|∇u|²/2 + (1 - u²)²/4, so E must never
rise: `rise` is its largest change in a step. No exact solution is known, and so no error.

    python demo_allen_cahn.py
    mpirun -n 4 python demo_allen_cahn.py --epsilon 0.04 --cells 3000 -ts_adapt_type basic
"""

import time

import common
import evolution
import numpy as np
import ufl
from common import comm
from evolution import integral

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def mixture(x):
    """A sum of random waves, the same on every rank and every mesh."""
    random = np.random.default_rng(1)
    waves, phases = random.normal(0, 4, (40, 3)), random.uniform(0, 2 * np.pi, (40, 1))
    return 0.04 * np.sin(waves @ x + phases).sum(axis=0)


def solve(torus, k, epsilon, t_end, dt):
    """UFL derives the equation from the energy, and the problem its Jacobian from the equation."""
    V = fem.functionspace(torus, ("VEM", k))
    u, u_t, v = fem.Function(V, name="u"), fem.Function(V), ufl.TestFunction(V)
    u.interpolate(mixture)
    E = (epsilon**2 / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) + (1 - u**2) ** 2 / 4) * ufl.dx
    problem = TransientProblem(u_t * v * ufl.dx + ufl.derivative(E, u, v), u, u_t)

    energy, snapshots = fem.form(E), evolution.Snapshots(u, t_end)
    energies = [integral(energy)]

    def after_step(t):
        energies.append(integral(energy))
        snapshots(t)

    problem.solve(t_end, dt, callback=after_step)
    return snapshots, {
        "dofs": V.dofmap.index_map.size_global,
        "steps": problem.solver.getStepNumber(),
        "energies": energies,
        "rise": np.diff(energies).max(),
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    flags = evolution.parser(__doc__, 800, t_end=20.0, dt=0.5, orders=(2,), levels=1)
    flags.add_argument("--epsilon", type=evolution.duration, default=0.06, help="a front's width")
    options, runs = common.parse(flags), []
    common.say(f"Allen-Cahn on a torus, ε = {options.epsilon:g}, {comm.size} rank(s).")
    common.say(" k level  cells     dofs  steps   first E    last E      rise  seconds")
    for k in options.order:
        for level in range(options.levels):
            cells, start = options.cells * 4**level, time.perf_counter()
            torus = mesh.create_torus(comm, 1.0, 0.45, cells)
            snapshots, run = solve(torus, k, options.epsilon, options.t_end, options.dt / 2**level)
            seconds, energies = time.perf_counter() - start, run["energies"]
            common.say(
                f"{k:2d} {level:5d} {cells:6d} {run['dofs']:8d} {run['steps']:6d} "
                f"{energies[0]:9.5f} {energies[-1]:9.5f} {run['rise']:9.1e} {seconds:8.2f}"
            )
            case = dict(order=k, level=level, cells=cells, epsilon=options.epsilon)
            runs.append(case | run | dict(l2=None, h1=None, seconds=seconds))
    common.save_json(options.json, runs)

    series, picture = options.output / "allen_cahn.pvd", options.output / "allen_cahn.png"
    snapshots.save_series(series)
    snapshots.save_picture(picture, (0, 0.25, 1), view=(50, 30))
    common.say(f"Wrote {series} and {picture}.")


if __name__ == "__main__":
    main()
