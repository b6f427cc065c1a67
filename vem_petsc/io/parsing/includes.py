"""The files that a deck of Abaqus or Nastran includes."""

from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import check_depth


def included(chain: tuple[Path, ...], folder: Path, name: str) -> tuple[Path, ...]:
    """Extend a chain of files, each of which includes the next, by the file of a name.

    That file is beside the deck, in `folder`, or else beside the file that names it.
    """
    candidates = [base / name.replace("\\", "/") for base in (folder, chain[-1].parent)]
    path = next((candidate for candidate in candidates if candidate.exists()), None)
    if path is None:
        raise MeshError(f"it includes {candidates[0]}, which is missing; copy that too.")
    if any(map(path.samefile, chain)):
        raise MeshError(f"{path.name} includes itself.")
    check_depth(len(chain), "the files that it includes")
    return *chain, path
