"""The command line: `python -m vem_petsc COMMAND`."""

import argparse
import importlib
import pkgutil
import sys

from vem_petsc import commands
from vem_petsc.errors import MeshError
from vem_petsc.parallel.runtime import MPI, split_arguments


def main() -> int:
    """Run a command, and return the exit status."""
    _, arguments = split_arguments(sys.argv[1:])  # The others are PETSc's options.
    options = _parser().parse_args(arguments)
    try:
        status = options.run(options)
    except (MeshError, OSError) as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        return 1
    return status or 0


def _parser() -> argparse.ArgumentParser:
    """A parser that has a command for each module in `commands`."""
    parser = argparse.ArgumentParser(prog="python -m vem_petsc", allow_abbrev=False)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        summary, _, _ = (module.__doc__ or "").partition("\n")
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser


if __name__ == "__main__":
    sys.exit(main())
