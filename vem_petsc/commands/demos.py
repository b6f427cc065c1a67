"""Copy the demos and the sample meshes into a folder."""

import argparse
import shutil
from pathlib import Path

from vem_petsc.io.storage.files import replacing
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import MPI

_PACKAGE = Path(__file__).parents[1]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("folder", metavar="DIR", type=Path, help="made if it does not exist")
    parser.add_argument("--force", action="store_true", help="overwrite files that differ")


def run(options: argparse.Namespace) -> None:
    """Copy on rank 0."""
    on_root(MPI.COMM_WORLD, lambda: _copy(options.folder, options.force), None)


def _copy(folder: Path, force: bool) -> None:
    # A wheel holds them in the package, and a checkout beside it.
    home = _PACKAGE if (_PACKAGE / "demos").is_dir() else _PACKAGE.parent
    copies = {path: folder / path.name for path in (home / "demos").glob("*.py")}
    copies |= {p: folder / "meshes" / p.name for p in (home / "meshes").iterdir() if p.is_file()}
    for source, target in copies.items():
        if not force and target.exists() and target.read_bytes() != source.read_bytes():
            raise FileExistsError(f"{target} exists and differs; give --force to overwrite it.")
    for source, target in copies.items():
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
    print(f"Copied {len(copies)} files. Try: cd {folder} && mpirun -n 8 python demo_sphere.py")
