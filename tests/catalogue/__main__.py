"""Print the errors and orders of textbook formulations, with DOLFINx's beside ours.

An entry is the L² error on the finest mesh, and in brackets the order between the last two meshes.
A star marks an order that is too low, or an error that is too far above DOLFINx's.
"""

import argparse
import importlib.util
import json
import shutil
import sys

from catalogue import FORMULATIONS
from catalogue.harness import (
    CELLS,
    CHART,
    CHART_ALLOWANCE,
    COMM,
    FINE_SIZES,
    RECORD,
    REFERENCE,
    expected_refusal,
    measure,
    recorded_errors,
    suits,
)
from vem_petsc import FormError

NAME_WIDTH = max(map(len, FORMULATIONS))


def say(line):
    if COMM.rank == 0:
        print(line.rstrip(), flush=True)


def say_row(name, k, quantity, order, entries):
    columns = "".join(f"{entry:<19}" for entry in entries)
    say(f"{name:<{NAME_WIDTH}}  {k}  {quantity:<12}{order:<7}{columns}")


def compare(name, k, kinds, sizes):
    """Print the rows of one formulation at one order, and return the cells on which it fails."""
    formulation = FORMULATIONS[name]
    results = {}
    exceptions = {}
    for cells in kinds:
        if not suits(formulation, cells):
            continue
        try:
            results[cells] = measure(formulation, k, cells, sizes)
        except Exception as exception:  # The table goes on, and reports it below the rows.
            exceptions[cells] = exception

    # A result is a failure where a refusal is expected.
    failed = {cells for cells in results if expected_refusal(formulation, k, cells)}
    first_result = next(iter(results.values()), {})
    for quantity, first in first_result.items():
        reference = results[REFERENCE][quantity].errors[-1] if REFERENCE in results else None
        entries = dict.fromkeys(kinds, "-")
        for cells, result in results.items():
            convergence = result[quantity]
            entries[cells] = f"{convergence.errors[-1]:.2e} ({convergence.order:.2f})"
            allowance = CHART_ALLOWANCE if cells == CHART else 1
            if convergence.faults(reference and allowance * reference):
                entries[cells] += " *"
                failed.add(cells)
        say_row(name, k, quantity, f"{first.expected_order:g}", entries.values())

    for cells, exception in exceptions.items():
        message = str(exception).partition("\n")[0][:100]
        say(f"{name:<{NAME_WIDTH}}  {k}  {cells}: {type(exception).__name__}: {message}")
        refusal = expected_refusal(formulation, k, cells)
        if not (refusal and isinstance(exception, FormError) and refusal in str(exception)):
            failed.add(cells)
    return [cells for cells in kinds if cells in failed]


def record(names):
    """Store the errors of DOLFINx with which the test compares ours."""
    errors = recorded_errors()
    for name in names:
        formulation = FORMULATIONS[name]
        result = measure(formulation, formulation.tested, REFERENCE)
        errors[name] = {key: float(f"{result[key].errors[-1]:.4g}") for key in result}
    current = {name: errors[name] for name in FORMULATIONS if name in errors}
    if COMM.rank == 0:
        RECORD.write_text(json.dumps(current, indent=2) + "\n")


def parse_options():
    has_dolfinx = importlib.util.find_spec("dolfinx") and shutil.which("gcc")
    kinds = [REFERENCE, *CELLS] if has_dolfinx else CELLS
    flags = argparse.ArgumentParser(prog="python -m catalogue", description=__doc__)
    flags.add_argument("names", nargs="*", metavar="NAME", help=", ".join(FORMULATIONS))
    flags.add_argument("--orders", type=int, nargs="+", help="by default, all from the least")
    flags.add_argument("--tested", action="store_true", help="only the order that the test tries")
    flags.add_argument("--cells", nargs="+", choices=kinds, default=kinds)
    flags.add_argument("--sizes", type=int, nargs="+", default=FINE_SIZES, help="cells to a side")
    flags.add_argument("--record", action="store_true", help="store DOLFINx's errors for the test")
    options = flags.parse_args()
    unknown = [name for name in options.names if name not in FORMULATIONS]
    if unknown:
        flags.error(f"no formulation is called {', '.join(unknown)}; --help lists them")
    options.sizes = sorted(set(options.sizes))
    if len(options.sizes) < 2:
        flags.error("an order needs two sizes")
    return options


def main():
    options = parse_options()
    names = options.names or FORMULATIONS
    if options.record:
        return record(names)

    failures = []
    say_row("formulation", "k", "error", "order", options.cells)
    for name in names:
        formulation = FORMULATIONS[name]
        orders = options.orders or formulation.orders
        if options.tested:
            orders = [formulation.tested]
        for k in orders:
            if k < formulation.orders.start:
                continue
            failed = compare(name, k, options.cells, options.sizes)
            if failed:
                failures.append(f"{name} fails at k = {k} on {', '.join(failed)}")
    say("\n" + ("\n".join(failures) or "None fails."))
    return bool(failures)


sys.exit(main())
