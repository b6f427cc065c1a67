"""Test case 2: cells with many tiny edges.

The cap of test case 1 keeps its 25 or 100 polygons while its arc gains nodes, from 8 to 128. The
cells along the arc come to have dozens of sides, each a small fraction of their diameter. The
errors stay level, with either stabilisation. See paper_cases.py for the equation.

    python demo_small_edges.py
    mpirun -n 2 python demo_small_edges.py --scheme published --order 2
"""

import itertools

import common
import paper_cases

ARC_NODES = (8, 16, 32, 64, 128)
STABILIZATIONS = ("d-recipe", "dofi-dofi")


def series(runs):
    """The runs that differ in their arc nodes alone, keyed by what they share."""
    groups = {}
    for run in runs:
        groups.setdefault((run["stabilization"], run["order"], run["level"]), []).append(run)
    return groups


def add_error_plot(picture, runs):
    """Put the errors against the arc nodes beside the picture of the surface."""
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    figure = Figure(figsize=(12, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(5, 4))
    left.imshow(imread(picture))
    left.axis("off")
    for (stabilization, k, level), own in series(runs).items():
        is_first = stabilization == STABILIZATIONS[0]
        style = "os^v"[level % 4] + ("-" if is_first else "--")
        label = f"k = {k}, level {level}" if is_first else None
        right.loglog(ARC_NODES, [run["l2"] for run in own], style, color=f"C{k - 1}", label=label)
    right.set(xlabel="nodes on the arc", ylabel="L² error")
    right.set_title("{} (solid) and {} (dashed)".format(*STABILIZATIONS))
    right.set_xticks(ARC_NODES, map(str, ARC_NODES))
    right.set_xticks([], minor=True)
    right.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(picture, dpi=140)


def main():
    """Solve with each stabilisation and each number of arc nodes."""
    flags = paper_cases.parser(__doc__, levels=2)
    flags.add_argument("--radius", type=paper_cases.above(1), default=1.1, metavar="R", help="r")
    options = common.parse(flags)
    paper_cases.introduce("Small edges", options)
    z = paper_cases.height(options.radius)
    cases = {nodes: paper_cases.Case(options, z, paper_cases.region(nodes)) for nodes in ARC_NODES}

    runs, shared = [], {"scheme": options.scheme, "mesh": options.mesh, "radius": options.radius}
    for name in STABILIZATIONS:
        common.say(f"\n{name}")
        table = common.Table({"arc_nodes": "d"}, stabilization=name, **shared)
        for k, level, nodes in itertools.product(options.order, range(options.levels), ARC_NODES):
            table.add(arc_nodes=nodes, **cases[nodes].run(k, level, stabilization=name))
        runs += table.runs
    common.save_json(options.json, runs)

    common.say("\nThe largest error over the smallest, from 8 to 128 arc nodes:")
    for (name, k, level), own in series(runs).items():
        l2, h1 = (max(r[norm] for r in own) / min(r[norm] for r in own) for norm in ("l2", "h1"))
        common.say(f"{name:>9}, k = {k}, level {level}: {l2:.2f} in L², {h1:.2f} in H¹")
    picture = cases[128].write(options.output / "small_edges", "128 nodes on the arc")
    common.on_root(lambda: add_error_plot(picture, runs))


if __name__ == "__main__":
    main()
