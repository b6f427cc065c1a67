"""Test case 2: cells with many tiny edges.

The cap of test case 1 keeps its 25 or 100 polygons while its arc gains nodes, from 8 to 128. The
cells along the arc come to have dozens of sides, each a small fraction of their diameter. The
errors stay level, with either stabilisation. See paper_cases.py for the equation.

    python demo_small_edges.py
    mpirun -n 2 python demo_small_edges.py --scheme published --order 2
"""

import itertools
import time

import paper_cases
import runner

ARC_NODES = (8, 16, 32, 64, 128)
STABILIZATIONS = ("d-recipe", "dofi-dofi")


def series(runs):
    """The runs that differ in their arc nodes alone, keyed by what they share."""
    groups = {}
    for run in runs:
        groups.setdefault((run["stabilization"], run["order"], run["level"]), []).append(run)
    return groups


def spread(errors):
    """The largest error over the smallest."""
    return max(errors) / min(errors)


def curves(runs, axes):
    """Draw the errors against the arc nodes."""
    for (stabilization, k, level), group in series(runs).items():
        is_first = stabilization == STABILIZATIONS[0]
        style = "os^v"[level % 4] + ("-" if is_first else "--")
        label = f"k = {k}, level {level}" if is_first else None
        errors = [run["l2"] for run in group]
        axes.loglog(ARC_NODES, errors, style, color=f"C{k - 1}", label=label)
    axes.set(xlabel="nodes on the arc", ylabel="L² error")
    axes.set_title("{} (solid) and {} (dashed)".format(*STABILIZATIONS))
    axes.set_xticks(ARC_NODES, map(str, ARC_NODES))


def main():
    """Solve with each stabilisation and each number of arc nodes."""
    radius = runner.flag(
        "--radius", type=runner.number(above=1), default=1.1, metavar="R", help="r"
    )
    options = runner.parse(__doc__, *paper_cases.FLAGS, radius, levels=2)
    runs = []
    z = paper_cases.height(options.radius)
    cases = {nodes: paper_cases.Case(options, z, paper_cases.region(nodes)) for nodes in ARC_NODES}
    for name in STABILIZATIONS:
        facts = {"stabilization": name, "radius": options.radius}
        study = paper_cases.study(options, f"Small edges with {name}", {"arc_nodes": "d"}, **facts)
        for k, level, nodes in itertools.product(options.order, range(options.levels), ARC_NODES):
            msh = cases[nodes].mesh(level)
            start = time.perf_counter()
            uh, row = cases[nodes].solve(msh, k, stabilization=name)
            study.add(msh, k, level, time.perf_counter() - start, arc_nodes=nodes, **row)
        runs += study.runs
    runner.save_json(options, runs)

    runner.say("\nThe largest error over the smallest, from 8 to 128 arc nodes:")
    for (name, k, level), group in series(runs).items():
        l2 = spread([run["l2"] for run in group])
        h1 = spread([run["h1"] for run in group])
        runner.say(f"{name:>9}, k = {k}, level {level}: {l2:.2f} in L², {h1:.2f} in H¹")
    cases[128].save("small_edges", "128 nodes on the arc", uh, lambda axes: curves(runs, axes))


if __name__ == "__main__":
    main()
