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
    parser = argparse.ArgumentParser(prog="python -m vem_petsc", allow_abbrev=False)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = choices.add_parser(found.name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(split_arguments(sys.argv[1:])[1])
    try:
        return options.run(options) or 0
    except (MeshError, OSError) as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
