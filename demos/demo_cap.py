"""Test case 1: a spherical cap whose chart nears a singularity.

The cap z = √(r - x² - y²) lies over a quarter of the unit disk. As r falls to 1 the graph
becomes vertical at the rim, and by r = 1.001 the higher orders fall short of k + 1 and k. The
chart is to blame, not the surface: in a stereographic chart the same cap gives full orders for
every r. With --adapt, so do meshes that follow the error in the graph's own chart. See
paper_cases.py for the equation.

    python demo_cap.py --radius 1.1 1.01 1.001
    python demo_cap.py --radius 1.001 --adapt
    mpirun -n 2 python demo_cap.py --scheme published --mesh triangles
"""

import math

import common
import numpy as np
import paper_cases
import refinement

from vem_petsc import mesh, surface


def stereographic_cap(r):
    """The region and the chart of the cap, with its rim a true arc."""
    rim = 1 / (math.sqrt(r) + math.sqrt(r - 1))  # Where x² + y² = 1.
    return mesh.Sector(math.pi / 2, rim), surface.stereographic("north", math.sqrt(r))


def study(case, options, **parameters):
    """Solve for each order on each level, and fit the orders."""
    table = common.Table(scheme=options.scheme, mesh=options.mesh, **parameters)
    for k in options.order:
        for level in range(options.levels):
            table.add(**case.run(k, level))
    fit_orders(table.runs, "cells")
    return table.runs


def adaptive_study(r, options):
    """Adapt in the graph's chart, up to the unknowns of the finest level, and fit the orders."""
    case = paper_cases.Case(options, paper_cases.height(r), paper_cases.region())
    meshes = [case.mesh(level) for level in range(options.levels)]
    names = options.output / f"cap_{r}_adaptive", f"r = {r}"
    runs = refinement.compare(
        case.pose, paper_cases.errors, meshes, options.order, *names, view=(35.0, 20.0)
    )
    fit_orders([run for run in runs if run["refinement"] == "adaptive" and run["level"]], "dofs")
    return [run | {"scheme": options.scheme, "mesh": options.mesh, "radius": r} for run in runs]


def fit_orders(runs, count):
    """Print the orders in h, which is taken to be the inverse root of a count."""
    for k in dict.fromkeys(run["order"] for run in runs):
        logs = np.log([[run[count], run["l2"], run["h1"]] for run in runs if run["order"] == k])
        if len(logs) > 1:
            l2, h1 = -2 * np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
            common.say(f"k = {k}: fitted orders {l2:.2f} in L² and {h1:.2f} in H¹")


def main():
    """Solve on each cap in both charts."""
    flags = paper_cases.parser(__doc__, levels=4)
    flags.add_argument(
        "--radius",
        type=paper_cases.above(1),
        nargs="+",
        default=[1.1],
        metavar="R",
        help="the paper's r, which is the square of the sphere's radius",
    )
    flags.add_argument("--adapt", action="store_true", help="refine by the estimated error")
    options = common.parse(flags)
    paper_cases.introduce("A spherical cap", options)

    runs = []
    for r in options.radius:
        if options.adapt:
            runs += adaptive_study(r, options)
            continue
        z, tables = paper_cases.height(r), {}
        charts = {"monge": (paper_cases.region(), None), "stereographic": stereographic_cap(r)}
        for name, (region, chart) in charts.items():
            common.say(f"\nr = {r}, {name} chart")
            case = paper_cases.Case(options, z, region, chart)
            tables[name] = study(case, options, radius=r)
            picture = case.write(options.output / f"cap_{r}_{name}", f"r = {r}, {name} chart")
            common.add_convergence_plot(picture, tables[name])
        for run, twin in zip(*tables.values(), strict=True):
            runs.append(run | {"stereographic": twin})
    common.save_json(options.json, runs)


if __name__ == "__main__":
    main()
