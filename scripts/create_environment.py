"""Create a conda environment from its file with py-rattler, where there is no conda program.

Usage: python create_environment.py FILE DIRECTORY
"""

import asyncio
import os
import sys
from pathlib import Path

import rattler
import yaml


async def create(file: Path, prefix: Path) -> None:
    """Solve for the packages that `file` lists, and install them under `prefix`."""
    environment = yaml.safe_load(file.read_text())
    channels = environment["channels"]
    # Only the lenient parser reads conda's own notation, name=version=build.
    specs = [rattler.MatchSpec(line, strict=False) for line in environment["dependencies"]]
    records = await rattler.solve(channels, specs, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, prefix, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2])))
    # The threads of py-rattler outlive its work, and sometimes crash Python while it shuts down.
    os._exit(0)
