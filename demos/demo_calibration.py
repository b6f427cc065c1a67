"""Calibrate the conductivity of an aquifer from the heads in its wells, with PETSc's TAO.

The head u under a round island solves -div(exp(m) grad u) = R, with u = 0 on the coast. It is
measured in some wells, and the logarithm m of the conductivity is the function that minimises

    J(m) = Σ (u - measured)² / 2 + α ∫ |∇m|² / 2.

The sum runs over the wells. They cannot fix m everywhere, so the second term asks for the smoothest
m that fits. Each step of the optimiser costs one solve for u, and one for the gradient of J.

In the table, `taylor` is the order of Taylor's test, which is 2 if the gradient is exact. `misfit`
is the error of u in the wells, and `error` is the error of m. Both are relative to those of m = 0.

    python demo_calibration.py
    mpirun -n 4 python demo_calibration.py --wells 200 --alpha 1e-7 -tao_monitor
"""

import numpy as np
import runner
import ufl
from petsc4py import PETSc
from runner import comm, integral

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

RECHARGE = 4.0


def true_field(x):
    """What the calibration is to find: a body of gravel, and a lens of clay."""
    gravel = np.exp(-((x[0] + 0.4) ** 2 + (x[1] - 0.3) ** 2) / 0.08)
    clay = np.exp(-((x[0] - 0.35) ** 2 + (x[1] + 0.35) ** 2) / 0.1)
    return 1.5 * gravel - 1.5 * clay


def place_wells(count):
    """Points that cover the island evenly, as the seeds of a sunflower do."""
    numbers = np.arange(count) + 0.5
    radii = 0.92 * np.sqrt(numbers / count)
    angles = np.pi * (3 - np.sqrt(5)) * numbers
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def flow_problem(m, k):
    """The problem for the head, which follows the values of m at each solve."""
    island = m.function_space.mesh
    V = fem.functionspace(island, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    coast = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(island.topology))
    a = ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return LinearProblem(a, RECHARGE * v * ufl.dx, bcs=[fem.dirichletbc(0.0, coast, V)])


def taylor_order(objective, direction):
    """The order in h of J(h d) - J(0) - h ∇J·d, for a direction d."""
    gradient = direction.duplicate()
    first = objective(None, 0 * direction, gradient)
    slope = gradient.dot(direction)
    misses = [objective(None, h * direction, gradient) - first - h * slope for h in (2e-4, 1e-4)]
    return np.log2(misses[0] / misses[1])


def calibrate(island, k, wells, alpha):
    """Find m from heads of order k. Return the fields, and the values of J on the way."""
    M = fem.functionspace(island, ("VEM", 1))
    m = fem.Function(M, name="m")
    truth = fem.Function(M, name="true_m")
    truth.interpolate(true_field)
    # The measurements come from a better model than the one that is fitted to them.
    measured = flow_problem(truth, k + 1).solve()

    problem = flow_problem(m, k)
    misfit = (problem.u - measured) ** 2 * fem.point_measure(island, wells)
    # A functional is stabilised only on request. Without that, it would miss short waves in m.
    roughness = ufl.dot(ufl.grad(m), ufl.grad(m)) * ufl.dx(metadata={"stabilization": 1})
    J = fem.form(0.5 * misfit + 0.5 * alpha * roughness)

    def objective(tao, x, gradient):
        """What TAO asks for: J at the dofs x, and its derivatives by them."""
        x.copy(m.x.petsc_vec)
        m.x.scatter_forward()
        problem.solve()
        problem.gradient(J, m).x.petsc_vec.copy(gradient)
        return integral(J)

    row = {"dofs": runner.dofs(problem.u.function_space)}
    row["taylor"] = taylor_order(objective, truth.x.petsc_vec)
    x = 0 * m.x.petsc_vec
    gradient = m.x.petsc_vec.duplicate()
    objective(None, x, gradient)
    first_misfit = integral(misfit)
    history = []

    tao = PETSc.TAO().create(comm)
    tao.setType("lmvm")  # This is the limited-memory BFGS method.
    tao.setObjectiveGradient(objective, gradient)
    tao.setTolerances(gatol=0, grtol=0, gttol=1e-4)
    tao.setMonitor(lambda tao: history.append(tao.getFunctionValue()))
    tao.setFromOptions()
    tao.solve(x)
    if tao.getConvergedReason() < 0:
        runner.say("TAO has not converged; see -tao_converged_reason.")

    objective(tao, x, gradient)  # The last point that TAO tried need not be its best.
    row["steps"] = tao.getIterationNumber()
    row["misfit"] = np.sqrt(integral(misfit) / first_misfit)
    row["error"] = np.sqrt(integral((m - truth) ** 2 * ufl.dx) / integral(truth**2 * ufl.dx))
    tao.destroy()
    return (truth, m, history), row


def main():
    """Calibrate for each order on each level, and draw the last result."""
    options = runner.parse(
        __doc__,
        runner.flag("--cells", type=runner.count, default=400, metavar="N", help="on level 0"),
        runner.flag("--wells", type=runner.count, default=60, metavar="N", help="their number"),
        runner.flag("--alpha", type=runner.positive, default=1e-5, help="the roughness's weight"),
        orders=(2,),
        levels=1,
    )
    wells = place_wells(options.wells)
    columns = {"taylor": ".2f", "steps": "d", "misfit": ".1e", "error": ".3f"}
    title = f"A conductivity from {len(wells)} wells, α = {options.alpha:g}"
    truth, m, history = runner.Study(options, title, columns, norms={}, alpha=options.alpha).run(
        lambda level: mesh.create_voronoi(comm, mesh.Disk(), options.cells * 4**level),
        lambda island, k, level: calibrate(island, k, wells, options.alpha),
    )

    def curves(axes):
        axes.figure.axes[1].plot(*wells.T, "k.", markersize=3)
        axes.semilogy(history, label="J")
        axes.set(xlabel="step", title="The objective")

    panels = [("The true log conductivity", truth), ("Calibrated from the wells", m)]
    runner.save(options, "calibration", [(0.0, [m, truth])], panels, curves, vmin=-1.5, vmax=1.5)


if __name__ == "__main__":
    main()
