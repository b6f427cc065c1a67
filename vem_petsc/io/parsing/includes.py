"""The files that an input deck of Abaqus or Nastran includes."""

from dataclasses import dataclass
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import check_depth


@dataclass(frozen=True)
class DeckFile:
    """The main file of a deck, or a file that the deck includes.

    Attributes:
        path: The file.
        folder: The folder of the deck. A decompressed copy at `path` lies outside this folder.
        includers: The chain of files that led to this one, from the main file on.
    """

    path: Path
    folder: Path
    includers: tuple[Path, ...] = ()

    def include(self, name: str) -> "DeckFile":
        """Find the included file `name`, first in the deck's folder and then beside this file."""
        relative = name.replace("\\", "/")
        in_deck_folder = self.folder / relative
        path = in_deck_folder if in_deck_folder.exists() else self.path.parent / relative
        if not path.exists():
            raise MeshError(f"it includes {in_deck_folder}, which is missing; copy that too.")

        includers = (*self.includers, self.path)
        if any(path.samefile(includer) for includer in includers):
            raise MeshError(f"{path.name} includes itself.")
        check_depth(len(includers), "the files that it includes")
        return DeckFile(path, self.folder, includers)
