"""The demos' pictures: functions side by side, and curves of errors beside them."""

import math

from mpi4py import MPI

from vem_petsc import plot


def draw(panels, dpi, curves=None, **view):
    """A figure on rank 0, and None on the others.

    Args:
        panels: Pairs of a title and a function. They go three to a row.
        dpi: The pixels to an inch.
        curves: A function that draws into further axes, if any.
        **view: For `plot.draw`.
    """
    count = len(panels) + (curves is not None)
    figure = None
    rows = math.ceil(count / 3)
    columns = min(count, 3)
    axes = [None] * count
    if MPI.COMM_WORLD.rank == 0:
        from matplotlib.figure import Figure

        width, height = (4.5, 3.8) if columns == 3 else (6.2, 5.2)
        figure = Figure(figsize=(width * columns, height * rows), dpi=dpi, layout="constrained")
        axes = [figure.add_subplot(rows, columns, 1 + i) for i in range(count)]
    for (title, function), panel in zip(panels, axes, strict=False):
        plot.draw(function, panel, title=title, pixels=10 * dpi, **view)
    if figure is not None and curves is not None:
        curves(axes[-1])
        axes[-1].tick_params(axis="x", which="minor", labelbottom=False)
        axes[-1].grid(alpha=0.3)
        axes[-1].legend()
    return figure


def by_order(runs):
    """The runs of each order k."""
    groups = {}
    for run in runs:
        groups.setdefault(run["order"], []).append(run)
    return groups


def convergence(runs, norms):
    """The curves of two errors against the cells, given the key and the name of each."""
    (solid, first), (dashed, second) = norms.items()

    def curves(axes):
        for color, (k, levels) in enumerate(by_order(runs).items()):
            for norm, style, label in ((solid, "o-", f"k = {k}"), (dashed, "s--", None)):
                cells = [run["cells"] for run in levels]
                errors = [run[norm] for run in levels]
                axes.loglog(cells, errors, style, color=f"C{color}", label=label, markersize=4)
        title = f"{first} (solid) and {second} (dashed)".translate(str.maketrans("12", "¹²"))
        axes.set(xlabel="cells", ylabel="error", title=title)
        counts = sorted({run["cells"] for run in runs})
        axes.set_xticks(counts, map(str, counts))

    return curves
