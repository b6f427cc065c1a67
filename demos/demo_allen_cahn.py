"""The Allen-Cahn equation ∂u/∂t = ε²Δu + u - u³ on a torus.

A mixture parts into the phases u = -1 and u = 1, and the fronts between them, of width ε, then
shorten. The equation is the gradient flow of E(u) = ∫ ε²|∇u|²/2 + (1 - u²)²/4, so E must never
rise: the table has its first and last values, and its largest change in a step.

    python demo_allen_cahn.py
    mpirun -n 4 python demo_allen_cahn.py --epsilon 0.04 --cells 3000 -ts_adapt_type basic
"""

import numpy as np
import runner
import ufl
from runner import comm, integral

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def solve(torus, k, epsilon, t_end, dt):
    """UFL derives the equation from the energy, and the problem its Jacobian from the equation."""
    V = fem.functionspace(torus, ("VEM", k))
    u = fem.Function(V, name="u")
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    u.interpolate(runner.random_waves(0.04, 4))
    E = (epsilon**2 / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) + (1 - u**2) ** 2 / 4) * ufl.dx
    problem = TransientProblem(u_t * v * ufl.dx + ufl.derivative(E, u, v), u, u_t)

    energy = fem.form(E)
    snapshots = runner.Snapshots(u, t_end)
    energies = [integral(energy)]

    def after_step(t):
        energies.append(integral(energy))
        snapshots(t)

    problem.solve(t_end, dt, callback=after_step)
    return snapshots, {
        "dofs": runner.dofs(V),
        "steps": problem.solver.getStepNumber(),
        "energies": energies,
        "first": energies[0],
        "last": energies[-1],
        "rise": np.diff(energies).max(),
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    width = runner.flag("--epsilon", type=runner.positive, default=0.06, help="a front's width")
    options = runner.parse(__doc__, *runner.stepping(800, 20.0, 0.5), width, orders=(2,), levels=1)
    epsilon = options.epsilon
    columns = {"steps": "d", "first": ".5f", "last": ".5f", "rise": ".1e"}
    title = f"Allen-Cahn on a torus, ε = {epsilon:g}"
    snapshots = runner.Study(options, title, columns, norms={}, epsilon=epsilon).run(
        lambda level: mesh.create_torus(comm, 1.0, 0.45, options.cells * 4**level),
        lambda torus, k, level: solve(torus, k, epsilon, options.t_end, options.dt / 2**level),
    )
    panels = snapshots.panels([0, 0.25, 1])
    runner.save(options, "allen_cahn", snapshots.frames, panels, view=(50, 30))


if __name__ == "__main__":
    main()
