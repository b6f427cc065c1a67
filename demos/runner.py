"""The runner that all demos share: their flags, their tables and their output.

A demo states its problem, and then hands it to a `Study`, which solves it for each order on each
level of meshes. Nothing here is needed to solve a problem of your own.
"""

import argparse
import contextlib
import json
import math
import re
import sys
import time
from pathlib import Path

import numpy as np
import pictures
from mpi4py import MPI
from tqdm import tqdm

from vem_petsc import FormError, MeshError, fem, io, mesh

comm = MPI.COMM_WORLD

HERE = Path(__file__).resolve().parent
MESHES = HERE / "meshes" if (HERE / "meshes").is_dir() else HERE.parent / "meshes"


def number(above, below=math.inf, kind=float):
    """An argparse type for the numbers between two bounds."""

    def checked(text):
        if not above < kind(text) < below:
            limit = f" and below {below}" if below < math.inf else ""
            raise argparse.ArgumentTypeError(f"must be above {above}{limit}, not {text}")
        return kind(text)

    checked.__name__ = kind.__name__  # argparse names it when the text is no number.
    return checked


count = number(0, kind=int)
positive = number(0)


def flag(*names, **settings):
    """A further flag, with the arguments of argparse's `add_argument`."""
    return names, settings


def stepping(cells, t_end, dt):
    """The flags of a problem in time, with their defaults."""
    return (
        flag("--cells", type=count, default=cells, metavar="N", help="on level 0"),
        flag("--t-end", type=positive, default=t_end, metavar="T", help="the final time"),
        flag("--dt", type=positive, default=dt, help="the step on level 0"),
    )


def filming(cells, t_end, unit, frames=30):
    """The flags of a flow that chooses its own steps and is animated, with their defaults."""
    return (
        flag("--cells", type=count, default=cells, metavar="N", help="on level 0"),
        flag("--t-end", type=positive, default=t_end, metavar=unit, help="the final time"),
        flag("--frames", type=count, default=frames, metavar="N", help="up to the final time"),
    )


def parse(description, *flags, orders=(1, 2, 3, 4), levels=3, lowest_order=1):
    """The values of the flags that every demo has, and of some more. PETSc's are left to PETSc."""
    parser = argparse.ArgumentParser(
        description=description,
        epilog="Options with a single dash, such as -ksp_monitor, go to PETSc.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    order = number(lowest_order - 1, kind=int)
    add("--order", type=order, nargs="+", default=list(orders), metavar="K", help="the orders")
    add("--levels", type=count, default=levels, metavar="N", help="mesh levels 0 to N-1")
    add("--output", type=Path, default=Path("output"), metavar="DIR", help="for pictures and files")
    add("--json", type=Path, metavar="FILE", help="also write the table to this file")
    add("--dpi", type=number(9, 1001, int), default=140, help="the pictures' pixels to an inch")
    for names, settings in flags:
        add(*names, **settings)

    if comm.rank > 0:  # One complaint is enough.
        parser._print_message = lambda *message: None
    return parser.parse_args(_without_petsc_options(sys.argv[1:]))


def _without_petsc_options(arguments):
    """The words of a command line that are neither PETSc's options nor their values."""
    words = []
    follows_option = False
    for word in arguments:
        is_option = re.fullmatch(r"-[A-Za-z]\w[\w.:-]*", word) is not None
        is_value = follows_option and not re.match(r"--|-[A-Za-z]", word)
        if not is_option and not is_value:
            words.append(word)
        follows_option = is_option
    return words


@contextlib.contextmanager
def plain_errors():
    """End with one line and no traceback, if the input is at fault or a library is missing."""
    try:
        yield
    except (FormError, MeshError, OSError, ImportError) as error:
        sys.exit(str(error) if comm.rank == 0 else 1)


def say(text=""):
    """Print from rank 0."""
    if comm.rank == 0:
        print(text, flush=True)


def integral(functional):
    """The value of a functional, on all ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(functional)))


def dofs(V):
    """The number of unknowns of a space."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def largest(values):
    """The largest value on any rank."""
    return float(max(comm.allgather(values.max(initial=-np.inf))))


def progress(times):
    """Go through some times, with a progress bar if the output is a terminal."""
    return tqdm(times, leave=False, disable=None if comm.rank == 0 else True)


def refinements(msh, levels):
    """A mesh, and then its uniform refinements up to a number of levels."""
    meshes = [msh]
    while len(meshes) < levels:
        meshes.append(mesh.refine(meshes[-1]))
    return meshes


def errors(uh, exact):
    """The part of a row that a known solution gives."""
    norms = {norm.lower(): fem.errornorm(uh, exact, norm) for norm in ("L2", "H1")}
    return {"dofs": dofs(uh.function_space), **norms}


def random_waves(height, wavenumber):
    """A function of points that is a sum of 40 waves, the same on every rank and every mesh."""
    random = np.random.default_rng(1)
    waves = random.normal(0, wavenumber, (40, 3))
    phases = random.uniform(0, 2 * np.pi, (40, 1))
    return lambda x: height * np.sin(waves @ x + phases).sum(axis=0)


class Study:
    """A table of runs, printed as they come, with the orders observed since the level before.

    Args:
        options: What `parse` gave.
        title: The line above the table.
        columns: The format of each further column, such as {"sweeps": "d"}.
        norms: The key of each error in a run, and its name in two letters; {} if there are none.
        parameters: The case's parameters, which every run in the JSON file repeats.

    Attributes:
        runs: The rows so far.
    """

    def __init__(self, options, title, columns=None, norms=None, **parameters):
        self.options = options
        self.columns = columns or {}
        self.parameters = parameters
        self.norms = {"l2": "L2", "h1": "H1"} if norms is None else norms
        self.runs = []
        names = "".join(f"  {name:>2} error order" for name in self.norms.values())
        names += "".join(f"{name:>11}" for name in self.columns)
        say(f"{title}, {comm.size} rank(s).\n k level  cells     dofs{names}  seconds")

    def run(self, create_mesh, solve):
        """Solve for each order on each level, and return the last solution.

        `create_mesh(level)` is called once for each level. `solve(msh, k, level)` returns a
        solution, and a row with "dofs", the errors and the further columns.
        """
        meshes = {}
        for k in self.options.order:
            for level in range(self.options.levels):
                if level not in meshes:
                    meshes[level] = create_mesh(level)
                start = time.perf_counter()
                solution, row = solve(meshes[level], k, level)
                self.add(meshes[level], k, level, time.perf_counter() - start, **row)
        save_json(self.options, self.runs)
        return solution

    def add(self, msh, k, level, seconds, **row):
        """Print a row, and keep it."""
        if "cells" not in row:
            row["cells"] = msh.topology.index_map(2).size_global
        run = {"order": k, "level": level, "seconds": seconds, **row}
        line = f"{k:2d} {level:5d} {run['cells']:6d} {run['dofs']:8d}"
        for norm in self.norms:
            run[f"{norm}_order"] = rate = self.order(run, norm)
            line += f"{run[norm]:10.2e}{_cell(rate, '.2f', 6)}"
        line += "".join(_cell(run.get(name), style, 11) for name, style in self.columns.items())
        say(f"{line}{seconds:9.2f}")
        self.runs.append(self.parameters | {"l2": None, "h1": None} | run)

    def order(self, run, key):
        """The order in h at which an error has fallen since the last run of the same k, or None."""
        before = next((r for r in reversed(self.runs) if r["order"] == run["order"]), None)
        if before and before["cells"] != run["cells"] and min(before[key], run[key]) > 0:
            return 2 * math.log(before[key] / run[key], run["cells"] / before["cells"])
        return None

    def save(self, name, functions, title, **view):
        """Write the last run's functions, and draw the first beside any errors."""
        cells = functions[0].function_space.mesh.topology.index_map(2).size_global
        title = f"{title}, k = {self.runs[-1]['order']}, {cells} cells"
        curves = pictures.convergence(self.runs, self.norms) if self.norms else None
        save(self.options, name, [(0.0, functions)], [(title, functions[0])], curves, **view)


def _cell(value, style, width):
    return ("-" if value is None else format(value, style)).rjust(width)


class Snapshots:
    """Keeps about twenty states of a function from time 0 to `t_end`. Call it after each step.

    If the function's surface moves, `surface_at(t)` must give a still copy of it at the time t.

    Attributes:
        frames: Pairs of a time and a state.
    """

    def __init__(self, u, t_end, name=None, surface_at=None):
        self._u = u
        self._surface_at = surface_at
        self._t_end = t_end
        self._name = name or u.name
        self.frames = []
        self._keep(0.0)

    def __call__(self, t):
        last_time, _ = self.frames[-1]
        next_time = min(last_time + self._t_end / 20, self._t_end)
        if t >= next_time * (1 - 1e-9):
            self._keep(t)

    def _keep(self, t):
        state = self._u.collapse()  # This makes a copy, also of a part of a function.
        if self._surface_at is not None:
            values = state.x.array
            element = state.function_space.ufl_element()
            state = fem.Function(fem.functionspace(self._surface_at(t), element))
            state.x.array[:] = values
        state.name = self._name
        self.frames.append((t, state))

    def panels(self, fractions, unit=""):
        """A title and a state for each of some fractions of the final time."""
        nearest = [min(self.frames, key=lambda f: abs(f[0] - x * self._t_end)) for x in fractions]
        return [(f"t = {t:.4g}{unit}", u) for t, u in nearest]


def save(options, name, frames, panels, curves=None, **view):
    """Write pairs of a time and functions to NAME.pvd, and `pictures.draw` to NAME.png."""
    series = save_series(options, name, frames)
    picture = options.output / f"{name}.png"
    figure = pictures.draw(panels, options.dpi, curves, **view)
    on_root(lambda: figure.savefig(picture))
    say(f"Wrote {series} and {picture}.")


def save_series(options, name, frames):
    """Write pairs of a time and functions to NAME.pvd, and return its path."""
    series = options.output / f"{name}.pvd"
    with plain_errors(), io.VTKFile(comm, series, "w") as file:
        for t, functions in frames:
            file.write_function(functions, t)
    return series


def save_json(options, runs, **more):
    """Write the runs, and any other lists of them, if --json asks for it."""

    def write():
        options.json.parent.mkdir(parents=True, exist_ok=True)
        options.json.write_text(json.dumps({"runs": runs, **more}, indent=1) + "\n")

    if options.json is not None:
        on_root(write)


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
