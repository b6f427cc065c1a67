"""Test case 1: a spherical cap whose chart nears a singularity.

The cap z = √(r - x² - y²) lies over a quarter of the unit disk. As r falls to 1 the graph
becomes vertical at the rim, and by r = 1.001 the higher orders fall short of k + 1 and k. The
chart is to blame, not the surface: in a stereographic chart the same cap gives full orders for
every r. With --adapt, adaptive meshes give full orders in the graph's own chart too. See
paper_cases.py for the equation.

    python demo_cap.py --radius 1.1 1.01 1.001
    python demo_cap.py --radius 1.001 --adapt
    mpirun -n 2 python demo_cap.py --scheme published --mesh triangles
"""

import math

import numpy as np
import paper_cases
import pictures
import refinement
import runner

from vem_petsc import mesh, surface


def stereographic_cap(r):
    """The region and the chart of the cap, with its rim a true arc."""
    rim = 1 / (math.sqrt(r) + math.sqrt(r - 1))  # Where x² + y² = 1.
    return mesh.Sector(math.pi / 2, rim), surface.stereographic("north", math.sqrt(r))


def even_study(r, options):
    """Solve in both charts, for each order on each level, and fit the orders."""
    charts = {"monge": (paper_cases.region(), None), "stereographic": stereographic_cap(r)}
    tables = []
    for name, (region, chart) in charts.items():
        case = paper_cases.Case(options, paper_cases.height(r), region, chart)
        title = f"r = {r}, {name} chart"
        study = paper_cases.study(options, f"A cap with {title}", radius=r)
        uh = study.run(case.mesh, lambda msh, k, level, case=case: case.solve(msh, k))
        fit_orders(study.runs, "cells")
        case.save(f"cap_{r}_{name}", title, uh, pictures.convergence(study.runs, study.norms))
        tables.append(study.runs)
    return [run | {"stereographic": other} for run, other in zip(*tables, strict=True)]


def adaptive_study(r, options):
    """Adapt in the graph's chart, up to the unknowns of the finest level, and fit the orders."""
    case = paper_cases.Case(options, paper_cases.height(r), paper_cases.region())
    meshes = [*map(case.mesh, range(options.levels))]
    names = (f"cap_{r}_adaptive", f"r = {r}")
    runs = refinement.compare(options, *names, case.pose, paper_cases.errors, meshes, view=(35, 20))
    fit_orders([run for run in runs if run["refinement"] == "adaptive" and run["level"]], "dofs")
    return [run | {"scheme": options.scheme, "mesh": options.mesh, "radius": r} for run in runs]


def fit_orders(runs, count):
    """Print the orders in h = 1 / √N, where N is the column `count`."""
    for k, levels in pictures.by_order(runs).items():
        if len(levels) > 1:
            logs = np.log([[run[count], run["l2"], run["h1"]] for run in levels])
            l2, h1 = -2 * np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
            runner.say(f"k = {k}: fitted orders {l2:.2f} in L² and {h1:.2f} in H¹")


def main():
    """Study each cap."""
    radii = runner.flag(
        "--radius",
        type=runner.number(above=1),
        nargs="+",
        default=[1.1],
        metavar="R",
        help="the paper's r, which is the square of the sphere's radius",
    )
    adapts = runner.flag("--adapt", action="store_true", help="refine by the estimated error")
    options = runner.parse(__doc__, *paper_cases.FLAGS, radii, adapts, levels=4)
    study = adaptive_study if options.adapt else even_study
    runner.save_json(options, [run for r in options.radius for run in study(r, options)])


if __name__ == "__main__":
    main()
