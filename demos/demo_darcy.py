"""Groundwater under a landscape, with a well, and a solute that the water carries.

The aquifer follows the ground. Its discharge u and its head p obey u = -T ∇p and div u = R - Q δ,
where the well pumps Q. The recharge R comes from rain, so it is given per area of the map, and not
of the slope. On the edge of the map and at lakes, the water table is at the ground.

The solute obeys S ∂c/∂t + div(u c) = -Q c δ, in upwind DG of degree k - 1 with backward Euler
steps. Since u balances in every cell, no solute is made or lost, and at k = 1 it stays between 0
and 1. Without a FILE, the landscape is a generated one. Times are in days.

No exact solution is known. The table has the worst cell's `imbalance` of water,
the share of the solute that the well has `pumped`, the share that is `lost` from the budget, and
the `least` and the `greatest` mean of c in a cell at any time.

    python demo_darcy.py
    mpirun -n 4 python demo_darcy.py valley.tif --well 612000 5160000 --spill 611500 5160400
"""

import math

import landscape
import numpy as np
import runner
import ufl
from runner import integral, largest
from ufl import avg, div, dot, dS, ds, dx, grad, jump

from vem_petsc import fem
from vem_petsc.fem.petsc import LinearProblem

TRANSMISSIVITY = 20.0  # T, in m²/day.
RECHARGE = 0.001  # R, in m/day.
PUMPING = 2500.0  # Q, in m³/day.
STORAGE = 4.0  # S, the depth of the water in the pores, in m.


def flow(msh, k, well):
    """The discharge and the head at order k."""
    W = fem.functionspace(msh, [("VEM-RT", k), ("DG", k - 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    ground = ufl.SpatialCoordinate(msh)[2]
    n = ufl.FacetNormal(msh)
    a = (dot(u, v) / TRANSMISSIVITY - p * div(v) + q * div(u)) * dx
    L = RECHARGE * q * fem.map_area(msh) - PUMPING * q * well - ground * dot(v, n) * ds
    uh, ph = LinearProblem(a, L).solve().split()
    uh.name = "discharge"
    ph.name = "head"
    return uh, ph


def in_cells(form):
    """The values in this rank's cells of a form whose test function is constant on each."""
    return fem.petsc.assemble_vector(form).array_r.copy()


def imbalance(u, well):
    """What the worst cell gains or loses, over the largest flow through a cell."""
    msh = u.function_space.mesh
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    outflow = dot(u, ufl.FacetNormal(msh))
    net, gross = (2 * avg(f * q) * dS + f * q * ds for f in (outflow, abs(outflow)))
    errors = in_cells(net - RECHARGE * q * fem.map_area(msh) + PUMPING * q * well)
    return largest(np.abs(errors)) / largest(in_cells(gross))


def transport(u, k, well, start, t_end, dt):
    """Carry a solute with the discharge u. Return its snapshots, and its budget and bounds."""
    msh = u.function_space.mesh
    steps = math.ceil(t_end / dt)
    dt = t_end / steps
    V = fem.functionspace(msh, ("DG", k - 1))
    c, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    ch = fem.Function(V, name="solute")
    ch.interpolate(start)
    out = ufl.max_value(dot(u, ufl.FacetNormal(msh)), 0)  # What enters the map is clean.

    a = (STORAGE * c * w / dt - c * dot(u, grad(w))) * dx + PUMPING * c * w * well
    a += jump(out * c) * jump(w) * dS + out * c * w * ds(degree=2 * k + 2)
    problem = LinearProblem(a, STORAGE * ch * w / dt * dx, u=ch)

    # With w = 1, the equation is the solute's budget.
    mass = fem.form(STORAGE * ch * dx)
    pumping = fem.form(PUMPING * ch * well)
    leaving = fem.form(out * ch * ds(degree=2 * k + 2))
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    amounts = fem.form(ch * q * dx)
    areas = in_cells(q * dx)
    first = integral(mass)
    pumped = 0.0
    left = 0.0
    means = []
    snapshots = runner.Snapshots(ch, t_end)
    for step in range(1, steps + 1):
        problem.solve()
        pumped += dt * integral(pumping)
        left += dt * integral(leaving)
        means.append(in_cells(amounts) / areas)
        snapshots(step * dt)
    return snapshots, {
        "pumped": pumped / first,
        "lost": abs(1 - (integral(mass) + pumped + left) / first),
        "least": -largest(-np.array(means)),
        "greatest": largest(np.array(means)),
    }


def solve(msh, k, well, spill, radius, t_end, dt):
    """The fields at order k, and a row of the table."""
    at_well = fem.point_measure(msh, [well])
    x = ufl.SpatialCoordinate(msh)
    u, p = flow(msh, k, at_well)
    distance_squared = (x[0] - spill[0]) ** 2 + (x[1] - spill[1]) ** 2
    start = ufl.exp(-((distance_squared / radius**2) ** 2))
    snapshots, run = transport(u, k, at_well, start, t_end, dt)
    run |= {"dofs": u.x.petsc_vec.size, "imbalance": imbalance(u, at_well)}
    return (u, p, snapshots), run


def read(options):
    """The user's terrain or the generated one, and the places of the well and the spill."""
    path, terrain = landscape.read(options)
    well = landscape.near(terrain, 0.55, 0.42)
    spill = landscape.near(terrain, 0.27, 0.42)
    if options.well is not None:
        well = landscape.place(path, terrain, options.well, "well")
    if options.spill is not None:
        spill = landscape.place(path, terrain, options.spill, "spill")
    return terrain, tuple(well), spill


def main():
    """Solve for each order on each level, and write the last solution."""
    flags = landscape.FILE, *map(landscape.point, ["--well", "--spill"]), landscape.smoothing(60.0)
    options = runner.parse(
        __doc__, *runner.stepping(3000, 2400.0, 20.0), *flags, orders=(1, 2), levels=1
    )
    with runner.plain_errors():
        terrain, well, spill = read(options)

    radius = 0.07 * math.sqrt(terrain.region.area)
    t_end = options.t_end
    title = f"A well at ({well[0]:.7g}, {well[1]:.7g})"
    columns = dict(imbalance=".1e", pumped=".4f", lost=".1e", least=".1e", greatest=".4f")
    study = runner.Study(options, title, columns, norms={}, well=well, spill=[*spill])
    u, p, snapshots = study.run(
        lambda level: landscape.create_mesh(terrain, options.cells * 4**level),
        lambda msh, k, level: solve(msh, k, well, spill, radius, t_end, options.dt / 2**level),
    )
    frames = [(t, [u, p, c]) for t, c in snapshots.frames]
    panels = [("Head, m", p), ("Discharge, m²/day", u)]
    panels += snapshots.panels([0, 0.25, 0.5, 1], " days")
    runner.save(options, "darcy", frames, panels, view=(50, -80))


if __name__ == "__main__":
    main()
