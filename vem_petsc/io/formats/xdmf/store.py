"""The HDF5 file that holds the numbers of an XDMF file. Only one rank writes it.

The numbers of u.xdmf go into u.h5. A file of that name may exist already and hold other data, which
must not be lost. So we mark our files with an attribute that names their XDMF file. An unmarked
file is replaced only if the XML refers to everything in it.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.hdf5 import is_checkpoint
from vem_petsc.io.parsing.markup import parse_xml
from vem_petsc.io.storage import journal, locks
from vem_petsc.io.storage.files import Drafts
from vem_petsc.utilities.arrays import Array

_OWNER_ATTRIBUTE = "xdmf"


class PendingItem(NamedTuple):
    """A <DataItem> whose numbers are still to be saved, and the name for their HDF5 dataset."""

    element: Element
    dataset: str
    values: Array


class HDF5Store:
    """The .h5 file beside an XDMF file. The caller holds the locks of the XDMF file."""

    def __init__(self, xdmf_path: Path) -> None:
        self._xdmf_path = xdmf_path
        self._path = xdmf_path.with_suffix(".h5")
        self._owner = ascii(xdmf_path.name)

    def save(self, items: list[PendingItem], is_new: bool, drafts: Drafts) -> None:
        """Save the numbers of some items, and make the text of each item refer to them.

        If the XDMF file `is_new`, the .h5 file also starts empty, and is written through `drafts`.
        """
        with contextlib.ExitStack() as stack:
            # A shared lock is enough to keep HDF5's writers out. With an exclusive lock, the run
            # would stall whenever a viewer has the file open.
            stack.enter_context(locks.reading(self._path))
            is_ours = self._check_ownership(is_new)

            starts_empty = is_new or not self._path.exists()
            path = stack.enter_context(drafts.draft(self._path)) if starts_empty else self._path
            file = stack.enter_context(journal.adding(path, starts_empty))
            if is_ours and file.attrs.get(_OWNER_ATTRIBUTE) != self._owner:
                file.attrs[_OWNER_ATTRIBUTE] = self._owner

            for element, dataset, values in items:
                while dataset in file:
                    dataset += "_"
                file[dataset] = values
                element.text = f"{self._path.name}:/{dataset}"

    def _check_ownership(self, is_new: bool) -> bool:
        """Refuse a file that must not be written. Return whether it holds only our numbers."""
        if not self._path.exists():
            if not is_new and self._referenced_members():
                raise MeshError(
                    f'its numbers in {self._path.name} are gone; start anew with mode "w".'
                )
            return True

        try:
            with journal.reading(self._path) as file:
                if file.attrs.get(_OWNER_ATTRIBUTE) == self._owner:
                    return True
                if is_checkpoint(file):
                    raise self._refusal("is a checkpoint")
                members = set(file)
        except (OSError, KeyError, RuntimeError) as error:
            # HDF5 cannot read the file. Replace it only if the old XML refers to it and is also
            # being replaced.
            if not self._referenced_members():
                raise self._refusal("holds other data") from error
            if not is_new:
                raise MeshError(f"its numbers in {self._path.name} are damaged.") from error
            return True

        referenced = self._referenced_members()
        if members <= referenced:
            return True

        # The file has other data too. We may add to it if it holds the existing XML's numbers.
        holds_our_numbers = len(referenced) > 0 and referenced <= members
        if is_new or not holds_our_numbers:
            raise self._refusal("holds other data")
        return False

    def _referenced_members(self) -> set[str]:
        """The members of the file's root group that the existing XML refers to."""
        try:
            root = parse_xml(self._xdmf_path.read_bytes())
        except (OSError, MeshError):
            return set()

        members = set()
        for item in root.iter("DataItem"):
            file_name, _, dataset = (item.text or "").strip().rpartition(":")
            if Path(file_name).name == self._path.name.lstrip():
                member, _, _ = dataset.lstrip("/").partition("/")
                members.add(member)
        return members

    def _refusal(self, reason: str) -> MeshError:
        return MeshError(
            f"its numbers would go into {self._path.name}, which {reason}; give one of the two "
            "another name."
        )
