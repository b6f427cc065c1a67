"""Time vem-petsc and its peers in turn, on one core. Run it on a quiet machine.

Each row has our time over the peer's, as the median of the rounds with its range. Every round
checks that the two errors are alike.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import functools
import math
import statistics
import tempfile

from mpi4py import MPI

# isort: split
import with_vem_petsc as ours

# isort: split
import flood
import phases
import race
import surfaces
import two_ranks
import with_dolfinx
import with_pypolydim

WATER = 100  # The squares on each side of the box of water, each of which is two triangles.
FLOOR = 1e-7  # An error below this may be the solver's, and is not compared.


def report(label, run_both, rounds, factor=10):
    """Print a row, given what runs both sides. Their errors must agree within a factor."""
    pairs = [run_both() for _ in range(rounds)]
    for pair in pairs:
        errors = [each["error"] for each in pair]
        if not max(errors) <= max(factor * min(errors), FLOOR):
            raise SystemExit(f"{label}: the errors {errors} are not alike.")
    ratios = [own["seconds"] / peer["seconds"] for own, peer in pairs]
    times = [statistics.median(pair[side]["seconds"] for pair in pairs) for side in (0, 1)]
    print(
        f"{label:34}{statistics.median(ratios):5.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
        f"{1e3 * times[0]:10.2f}{1e3 * times[1]:10.2f}{errors[0]:10.1e}{errors[1]:10.1e}",
        flush=True,
    )


def on_the_square(options, orders):
    """Each mesh and order, with a label."""
    for cells in options.cells:
        msh = ours.create_mesh(MPI.COMM_SELF, cells)
        yield from ((f"{cells:6d} cells, k = {k}", msh, k) for k in orders)


def beside_dolfinx(name, options):
    """One of the model problems, at equal unknowns."""
    own = getattr(ours, name)
    peer = getattr(with_dolfinx, name)
    orders = [2] if name == "system" else options.order
    for k in orders:  # Each side loads what it loads once for a form, on any mesh.
        own(ours.create_mesh(MPI.COMM_SELF, 300), k), peer(with_dolfinx.create_mesh(400, k), k)
    for label, msh, k in on_the_square(options, orders):
        triangles = with_dolfinx.create_mesh(ours.create_space(msh, k)[0].layout.size_global, k)
        # A step's error is that of an energy, in which errors may cancel.
        factor = 1000 if name == "step" else 10
        report(label, lambda: (own(msh, k), peer(triangles, k)), options.rounds, factor)  # noqa: B023


def on_water(own, peer, options, factor):
    """Two kinds of work on shallow water, each a function of the mesh's size and the order."""
    for k in 0, 1:
        label = f"{2 * WATER**2:6d} triangles, k = {k}"
        report(label, lambda: (own(WATER, k), peer(WATER, k)), options.rounds, factor)  # noqa: B023


def on_two_ranks(options):
    """The explicit steps."""
    for k in 0, 1:
        run_both = functools.partial(two_ranks.together_and_apart, WATER, k)
        report(f"{2 * WATER**2:6d} on each core, k = {k}", run_both, options.rounds)


def beside_pypolydim(options):
    """The assembly on the same polygons."""
    for label, msh, k in on_the_square(options, options.order):
        peer = functools.partial(with_pypolydim.run, with_pypolydim.create_mesh(msh), k)
        report(label, lambda: (ours.assemble(msh, k), peer()), options.rounds, 1.5)  # noqa: B023


def beside_ngsolve(options):
    """The races on the sphere."""
    with race.peer("ngsolve", options.ngsolve, "sphere") as theirs:
        for waves, tolerance, *orders in race.RACES:
            sides = zip((race.ours, theirs), orders, strict=True)
            runs = [functools.partial(f, *race.best(f, waves, tolerance, k)) for f, k in sides]
            label = f"w = {waves}, " + " and ".join("k{1}/{2}".format(*run.args) for run in runs)
            report(label, lambda: [run() for run in runs], options.rounds)  # noqa: B023


def beside_anuga(options):
    """Thacker's bowl, to the error that ANUGA has on 40,000 triangles."""
    with race.peer("anuga", options.anuga, "thacker") as theirs:
        n = flood.coarsest_thacker(theirs(100)["error"])
        label = f"{n**2:6d} squares, k = 1"
        report(label, lambda: (flood.thacker(n), theirs(100)), min(options.rounds, 3), 1.2)


def from_cad(options):
    """The races from a STEP file to its eigenvalues."""
    with (
        race.peer("ngsolve", options.ngsolve, "spectrum") as theirs,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, exact in surfaces.SPECTRA.items():
            part = surfaces.write_part(name, folder), exact
            runs = [
                functools.partial(f, *part, *surfaces.fastest_spectrum(f, *part))
                for f in (surfaces.spectrum, theirs)
            ]
            label = f"{name}, " + " and ".join("k{2}/{3:.2f}".format(*run.args) for run in runs)
            report(label, lambda: [run() for run in runs], options.rounds)  # noqa: B023


def of_smoothing(options):
    """Scans of an ellipsoid. The errors are those of its area."""
    with tempfile.TemporaryDirectory() as folder:
        for cells in 5120, 51_200:
            path = surfaces.write_scan(cells, folder)
            run_both = functools.partial(surfaces.smoothing_and_flat_solve, path)
            report(f"{cells:6d} triangles, k = 3", run_both, options.rounds, math.inf)


def of_motion(options):
    """Steps on an ellipsoid. The error is the change of mass."""
    for driver in "constant", "function":
        for k in 1, 2, 3:
            run_both = functools.partial(surfaces.moving_and_still, 3200, k, driver == "function")
            report(f"  3200 cells, k = {k}, by a {driver}", run_both, options.rounds)


PARTS = {
    "race": ("NGSolve, to a given error; each side's order/cells", beside_ngsolve),
    "cad": ("NGSolve, from a STEP file to eigenvalues; each side's order/size", from_cad),
    "flood": ("ANUGA, to its error on Thacker's bowl", beside_anuga),
    "smoothing": ("Smoothing over reading and solving on the flat mesh", of_smoothing),
    "moving": ("A step on a moving surface over an assembly and solve on a still one", of_motion),
    "assembly": (
        "DOLFINx, matrix and vector",
        functools.partial(beside_dolfinx, "matrix_and_vector"),
    ),
    "solve": ("DOLFINx, assembly and solve", functools.partial(beside_dolfinx, "solve")),
    "step": ("DOLFINx, a time step's vector", functools.partial(beside_dolfinx, "step")),
    "residual": (
        "DOLFINx, a residual of shallow water",
        functools.partial(on_water, ours.water_residual, with_dolfinx.water_residual, factor=1.1),
    ),
    "explicit": (
        "That residual of DOLFINx, against our whole explicit step",
        functools.partial(on_water, ours.water_step, with_dolfinx.water_residual, factor=1.1),
    ),
    "curved": (
        "Our residual on a sphere over ours in the plane",
        functools.partial(
            on_water, ours.curved_water_residual, ours.water_residual, factor=math.inf
        ),
    ),
    "ranks": ("Explicit steps on two ranks over two separate jobs", on_two_ranks),
    "newton": ("DOLFINx, Newton's method", functools.partial(beside_dolfinx, "newton")),
    "system": ("DOLFINx, elasticity", functools.partial(beside_dolfinx, "system")),
    "jacobi": (
        "JacobiProblem over LinearProblem",
        lambda options: report(" 10000 cells, k = 3", race.jacobi_and_linear, options.rounds, 1.01),
    ),
    "pypolydim": ("pypolydim, assembly", beside_pypolydim),
}


def main():
    """Compare, and then say where our time goes."""
    flags = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    names = [*PARTS, "phases"]
    flags.add_argument("--part", nargs="+", choices=names, default=names)
    flags.add_argument("--cells", type=int, nargs="+", default=[6400, 25600])
    flags.add_argument("--order", type=int, nargs="+", default=[1, 2, 3, 4])
    flags.add_argument("--rounds", type=int, default=5)
    flags.add_argument("--ngsolve", default=".venv-ngsolve/bin/python", help="its interpreter")
    flags.add_argument("--anuga", default=".venv-anuga/bin/python", help="its interpreter")
    options = flags.parse_known_args()[0]
    print(f"{'':34}{'ours / peer':17}{'ms, ours':>10}{'peer':>10}{'error':>10}{'peer':>10}")
    for title, compare in (PARTS[name] for name in options.part if name in PARTS):
        print(title, flush=True)
        compare(options)
    if "phases" in options.part:
        phases.report(options.cells[-1], [*options.order, 10])


if __name__ == "__main__":
    main()
