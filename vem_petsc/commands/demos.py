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
    """Copy the files on rank 0."""
    on_root(MPI.COMM_WORLD, lambda: _copy(options.folder, options.force), None)


def _copy(folder: Path, force: bool) -> None:
    targets = _targets(folder)
    if not force:  # Check all files first, so that a refusal leaves the folder as it was.
        for source, target in targets.items():
            if target.exists() and target.read_bytes() != source.read_bytes():
                raise FileExistsError(f"{target} exists and differs; give --force to overwrite it.")

    for source, target in targets.items():
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
    print(f"Copied {len(targets)} files. Try: cd {folder} && mpirun -n 8 python demo_sphere.py")


def _targets(folder: Path) -> dict[Path, Path]:
    """The path in `folder` for each demo and for each sample mesh."""
    # A wheel has the demos and the meshes inside the package, and a checkout has them beside it.
    home = _PACKAGE if (_PACKAGE / "demos").is_dir() else _PACKAGE.parent
    targets = {demo: folder / demo.name for demo in (home / "demos").glob("*.py")}
    for mesh in (home / "meshes").iterdir():
        if mesh.is_file():
            targets[mesh] = folder / "meshes" / mesh.name
    return targets
