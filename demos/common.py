"""What the demos share: their flags, their tables and their convergence plots."""

import argparse
import json
import math
import re
import sys
import time
from pathlib import Path

from mpi4py import MPI

from vem_petsc import io, plot

comm = MPI.COMM_WORLD


def positive(text):
    """An argparse type for counts."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def parser(description, orders=(1, 2, 3, 4), levels=3):
    """A parser with the flags that every demo has."""
    flags = argparse.ArgumentParser(
        description=description,
        epilog="Options with a single dash, such as -ksp_monitor, go to PETSc.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = flags.add_argument
    add("--order", type=positive, nargs="+", default=list(orders), metavar="K", help="the orders")
    add("--levels", type=positive, default=levels, metavar="N", help="mesh levels 0 to N-1")
    add("--output", type=Path, default=Path("output"), metavar="DIR", help="for pictures and files")
    add("--json", type=Path, metavar="FILE", help="also write the table to this file")
    return flags


def parse(flags):
    """Read the command line without PETSc's options and their values. Rank 0 alone complains."""
    words, follows_option = [], False
    for word in sys.argv[1:]:
        is_option = re.fullmatch(r"-[A-Za-z]\w[\w.:-]*", word) is not None
        if not is_option and (not follows_option or re.match(r"--|-[A-Za-z]", word)):
            words.append(word)
        follows_option = is_option
    if comm.rank > 0:
        flags._print_message = lambda *message: None
    return flags.parse_args(words)


def say(text=""):
    """Print from rank 0."""
    if comm.rank == 0:
        print(text, flush=True)


def on_root(write):
    """Write a file on rank 0, and stop every rank if that fails."""
    message = None
    if comm.rank == 0:
        try:
            write()
        except OSError as error:
            message = f"cannot write the results: {error}"
    finished = comm.Ibarrier()
    while not finished.Test():  # A rank that spins would take its core from rank 0.
        time.sleep(0.01)
    if comm.bcast(message):
        sys.exit(message or 1)


class Table:
    """Runs, printed as they come, with the orders observed since the level before.

    Args:
        extra: The format of each further column, such as {"sweeps": "d"}.
        has_errors: False if there is no exact solution to compare with.
        norms: The key of each of the two errors in a run, and its name in two letters.
        parameters: The case's parameters, which every run in the JSON file repeats.
    """

    def __init__(self, extra=None, has_errors=True, norms=None, **parameters):
        self.extra, self.parameters, self.runs = extra or {}, parameters, []
        self.norms = (norms or {"l2": "L2", "h1": "H1"}) if has_errors else {}
        names = "".join(f"  {name:>2} error order" for name in self.norms.values())
        names += "".join(f"{name:>11}" for name in self.extra)
        say(f" k level  cells     dofs{names}  seconds")

    def add(self, **run):
        """Add a run with at least order, level, cells, dofs and seconds, and perhaps its errors."""
        before = next((r for r in reversed(self.runs) if r["order"] == run["order"]), None)
        line = f"{run['order']:2d} {run['level']:5d} {run['cells']:6d} {run['dofs']:8d}"
        for norm in self.norms:
            rate = None
            if before and before["cells"] != run["cells"] and min(before[norm], run[norm]) > 0:
                rate = 2 * math.log(before[norm] / run[norm], run["cells"] / before["cells"])
            run[f"{norm}_order"] = rate
            line += f"{run[norm]:10.2e}{_cell(rate, '.2f', 6)}"
        line += "".join(_cell(run.get(name), style, 11) for name, style in self.extra.items())
        say(f"{line}{run['seconds']:9.2f}")
        self.runs.append(self.parameters | {"l2": None, "h1": None} | run)

    def fill(self, options, meshes, solve):
        """Add a run for each order on each mesh, and write them all if --json asks for it.

        `solve(mesh, k, level)` returns a solution and a row. This returns the last solution.
        """
        for k in options.order:
            for level, msh in enumerate(meshes):
                start, cells = time.perf_counter(), msh.topology.index_map(2).size_global
                solution, run = solve(msh, k, level)
                seconds = time.perf_counter() - start
                self.add(order=k, level=level, cells=cells, seconds=seconds, **run)
        save_json(options.json, self.runs)
        return solution

    def save(self, path, functions, title, **options):
        """Write the last run's functions to a .pvd file, and draw the first into a .png."""
        series, picture, last = path.with_suffix(".pvd"), path.with_suffix(".png"), self.runs[-1]
        with io.VTKFile(comm, series, "w") as file:
            file.write_function(functions)
        title = f"{title}, k = {last['order']}, {last['cells']} cells"
        plot.save(functions[0], picture, title=title, **options)
        if self.norms:
            add_convergence_plot(picture, self.runs, self.norms)
        say(f"Wrote {series} and {picture}.")


def _cell(value, style, width):
    return ("-" if value is None else format(value, style)).rjust(width)


def save_json(path, runs, **more):
    """Write the runs, and any other lists of them, if the user gave a path."""

    def write():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"runs": runs, **more}, indent=1) + "\n")

    if path is not None:
        on_root(write)


def add_convergence_plot(picture, runs, norms=None):
    """Put the errors of the runs beside a picture that `plot.save` has made."""
    (solid, first), (dashed, second) = (norms or {"l2": "L2", "h1": "H1"}).items()

    def draw(axes):
        for color, k in enumerate(dict.fromkeys(run["order"] for run in runs)):
            own = [run for run in runs if run["order"] == k]
            for norm, style, label in ((solid, "o-", f"k = {k}"), (dashed, "s--", None)):
                cells, errors = ([run[key] for run in own] for key in ("cells", norm))
                axes.loglog(cells, errors, style, color=f"C{color}", label=label, markersize=4)
        title = f"{first} (solid) and {second} (dashed)".translate(str.maketrans("12", "¹²"))
        axes.set(xlabel="cells", ylabel="error", title=title)

    add_plot(picture, draw)


def add_plot(picture, draw):
    """Put beside a picture what a function draws into Matplotlib's axes."""

    def write():
        from matplotlib.figure import Figure
        from matplotlib.image import imread

        figure = Figure(figsize=(12, 5.2), layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=(5, 4))
        left.imshow(imread(picture))
        left.axis("off")
        draw(right)
        right.tick_params(axis="x", which="minor", labelbottom=False)
        right.grid(alpha=0.3)
        right.legend()
        figure.savefig(picture, dpi=140)

    on_root(write)
