"""The HDF5 file beside an XDMF file that holds its numbers, on one rank."""

import contextlib
from pathlib import Path
from xml.etree.ElementTree import Element

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.hdf5 import is_checkpoint
from vem_petsc.io.parsing.markup import parse_xml
from vem_petsc.io.storage import journal, locks
from vem_petsc.io.storage.files import Drafts
from vem_petsc.utilities.arrays import Array

_OWNER = "xdmf"  # The attribute that names the XDMF file to which the numbers belong.

Item = tuple[Element, str, Array]
"""A <DataItem>, the place that its numbers should get, and the numbers."""


class Store:
    """The `.h5` file with the stem of an XDMF file. The caller holds the XDMF file's locks."""

    def __init__(self, xdmf: Path) -> None:
        self._xdmf = xdmf
        self._path = xdmf.with_suffix(".h5")
        self._owner = ascii(xdmf.name)

    def save(self, items: list[Item], is_new: bool, drafts: Drafts) -> None:
        """Save some numbers, and let their items refer to them. A new file becomes a draft."""
        with contextlib.ExitStack() as stack:
            # This lock keeps HDF5's writers out. A viewer that stays open must not stop a run.
            stack.enter_context(locks.reading(self._path))
            is_own = self._check(is_new)
            is_new = is_new or not self._path.exists()
            path = stack.enter_context(drafts.draft(self._path)) if is_new else self._path
            file = stack.enter_context(journal.adding(path, is_new))
            if is_own and file.attrs.get(_OWNER) != self._owner:
                file.attrs[_OWNER] = self._owner
            for item, place, values in items:
                while place in file:
                    place += "_"
                file[place] = values
                item.text = f"{self._path.name}:/{place}"

    def _check(self, is_new: bool) -> bool:
        """Refuse a file with other contents. Return whether it holds nothing but our numbers."""
        if not self._path.exists():
            if not is_new and self._used():
                raise MeshError(
                    f'its numbers in {self._path.name} are gone; start anew with mode "w".'
                )
            return True
        try:
            with journal.reading(self._path) as file:
                if file.attrs.get(_OWNER) == self._owner:
                    return True
                if is_checkpoint(file):
                    raise self._refusal("is a checkpoint")
                present = set(file)
        except (OSError, KeyError, RuntimeError) as error:
            if not self._used():
                raise self._refusal("holds other data") from error
            if not is_new:
                raise MeshError(f"its numbers in {self._path.name} are damaged.") from error
            return True
        used = self._used()
        if present <= used:
            return True
        if is_new or not used or not used <= present:
            raise self._refusal("holds other data")
        return False

    def _used(self) -> set[str]:
        """The members of the file's root group to which the existing XML refers."""
        try:
            root = parse_xml(self._xdmf.read_bytes())
        except (OSError, MeshError):
            return set()
        used = set()
        for item in root.iter("DataItem"):
            name, _, place = (item.text or "").strip().rpartition(":")
            if Path(name).name == self._path.name.lstrip():
                used.add(place.lstrip("/").partition("/")[0])
        return used

    def _refusal(self, reason: str) -> MeshError:
        return MeshError(
            f"its numbers would go into {self._path.name}, which {reason}; give one of the two "
            "another name."
        )
