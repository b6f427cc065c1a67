"""Time vem-petsc, pypolydim and DOLFINx in turn on the problem of model.py, on one core.

Ratios are medians over the rounds, with their range. Run it on a quiet machine.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import statistics

from mpi4py import MPI

# isort: split
import phases
import with_dolfinx
import with_pypolydim
import with_vem_petsc


def spread(ratios):
    """A median and a range."""
    return f"{statistics.median(ratios):5.2f} ({min(ratios):.2f}-{max(ratios):.2f})".ljust(20)


def compare(cells, orders, rounds):
    """Print a row for each order."""
    msh = with_vem_petsc.create_mesh(MPI.COMM_SELF, cells)
    polygons = with_pypolydim.create_mesh(msh)
    for k in orders:
        triangles = with_dolfinx.create_mesh(with_vem_petsc.run(msh, k)["dofs"], k)
        ours, polydim, dolfinx = [], [], []
        for turn in range(rounds):
            ours.append(with_vem_petsc.run(msh, k))
            dolfinx.append(with_dolfinx.run(triangles, k))
            polydim.append(with_pypolydim.run(polygons, k, with_error=turn == 0))

        errors = [runs[0]["error"] for runs in (ours, polydim, dolfinx)]
        if not (errors[0] <= 1.5 * errors[1] and max(errors) < 10 * min(errors)):
            raise SystemExit(f"the errors {errors} at k = {k} are not comparable.")
        pairs = (polydim, ours, "assembly"), (ours, dolfinx, "assembly"), (ours, dolfinx, "total")
        ratios = [[a[key] / b[key] for a, b in zip(*runs, strict=True)] for *runs, key in pairs]
        micros = [
            statistics.median(r["assembly"] for r in runs) * 1e6 / cells
            for runs in (ours, polydim, dolfinx)
        ]
        print(
            f"{cells:6d} {k:2d} {ours[0]['dofs']:7d}  {''.join(map(spread, ratios))}"
            + "".join(f"{each:7.1f}" for each in micros)
            + "".join(f"{error:9.1e}" for error in errors),
            flush=True,
        )
    return msh


def main():
    """Compare, and then say where our time goes."""
    flags = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    flags.add_argument("--cells", type=int, nargs="+", default=[6400, 25600])
    flags.add_argument("--order", type=int, nargs="+", default=[1, 2, 3, 4])
    flags.add_argument("--rounds", type=int, default=3)
    options = flags.parse_known_args()[0]
    print(f"{'':19}{'assembly':40}{'assembly and solve':20}{'µs a cell':>21}{'L² errors':>27}")
    print(
        f" cells  k    dofs  {'pypolydim / ours':20}{'ours / DOLFINx':20}{'ours / DOLFINx':20}"
        "   ours  pypol  DOLFI     ours    pypol    DOLFI"
    )
    for cells in options.cells:
        msh = compare(cells, options.order, options.rounds)
    phases.report(msh, options.order)


if __name__ == "__main__":
    main()
