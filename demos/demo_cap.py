"""Test case 1: a spherical cap whose chart nears a singularity.

The cap z = √(r - x² - y²) lies over a quarter of the unit disk. As r falls to 1 the graph
becomes vertical at the rim, and by r = 1.001 the higher orders fall short of k + 1 and k. The
chart is to blame, not the surface: in a stereographic chart the same cap gives full orders for
every r. See paper_cases.py for the equation.

    python demo_cap.py --radius 1.1 1.01 1.001
    mpirun -n 2 python demo_cap.py --scheme published --mesh triangles
"""

import math

import common
import numpy as np
import paper_cases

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
    for k in options.order if options.levels > 1 else ():
        runs = [run for run in table.runs if run["order"] == k]
        logs = np.log([[run["cells"], run["l2"], run["h1"]] for run in runs])
        l2, h1 = -2 * np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        common.say(f"k = {k}: fitted orders {l2:.2f} in L² and {h1:.2f} in H¹")
    return table.runs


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
    options = common.parse(flags)
    paper_cases.introduce("A spherical cap", options)

    runs = []
    for r in options.radius:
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
