"""The Cahn-Hilliard equation on a sphere: a mixture parts into two phases, and keeps its mass.

An equation of fourth order becomes two of second, for the concentration c and the potential μ:

    ∂c/∂t = Δμ        μ = c³ - c - ε²Δc

The second equation has no time derivative, so μ needs no initial values. The energy
E(c) = ∫ ε²|∇c|²/2 + (1 - c²)²/4 must fall. The table has its first and last values, and the
largest `drift` of ∫c.

    python demo_cahn_hilliard.py
    mpirun -n 4 python demo_cahn_hilliard.py --epsilon 0.04 --cells 1500 -ts_adapt_type basic
"""

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def solve(sphere, k, epsilon, t_end, dt):
    """A list of elements makes a mixed space."""
    W = fem.functionspace(sphere, [("VEM", k), ("VEM", k)])
    w = fem.Function(W)
    w_t = fem.Function(W)
    c, mu = ufl.split(w)
    c_t, _ = ufl.split(w_t)
    q, v = ufl.TestFunctions(W)
    w.sub(0).interpolate(runner.random_waves(0.04, 4))

    F = (c_t * q + inner(grad(mu), grad(q))) * dx
    F += ((mu - c**3 + c) * v - epsilon**2 * inner(grad(c), grad(v))) * dx
    problem = TransientProblem(F, w, w_t)

    E = (epsilon**2 / 2 * inner(grad(c), grad(c)) + (1 - c**2) ** 2 / 4) * dx
    functionals = fem.form([E, c * dx])
    snapshots = runner.Snapshots(w.sub(0), t_end, name="c")
    history = [[integral(functional) for functional in functionals]]

    def after_step(t):
        history.append([integral(functional) for functional in functionals])
        snapshots(t)

    problem.solve(t_end, dt, callback=after_step)
    energies, masses = np.transpose(history)
    return snapshots, {
        "dofs": runner.dofs(W),
        "steps": problem.solver.getStepNumber(),
        "energies": energies.tolist(),
        "first": energies[0],
        "last": energies[-1],
        "drift": np.abs(masses - masses[0]).max(),
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    width = runner.flag("--epsilon", type=runner.positive, default=0.08, help="a front's width")
    options = runner.parse(__doc__, *runner.stepping(250, 0.5, 0.01), width, orders=(2,), levels=1)
    epsilon = options.epsilon
    columns = {"steps": "d", "first": ".5f", "last": ".5f", "drift": ".1e"}
    title = f"Cahn-Hilliard on a sphere, ε = {epsilon:g}"
    snapshots = runner.Study(options, title, columns, norms={}, epsilon=epsilon).run(
        lambda level: mesh.create_sphere(comm, options.cells * 4**level),
        lambda sphere, k, level: solve(sphere, k, epsilon, options.t_end, options.dt / 2**level),
    )
    runner.save(options, "cahn_hilliard", snapshots.frames, snapshots.panels([0, 0.25, 1]))


if __name__ == "__main__":
    main()
