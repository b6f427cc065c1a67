"""The numbers of a <DataItem>.

Its `Format` says what its text is: the numbers themselves ("XML"), `file.h5:/dataset` ("HDF"), or
the name of a file of raw numbers ("Binary"). An item may instead be a `Reference` to another item,
or a *hyperslab*, which is a strided part of another item.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import NUMBERS, add_to_budget, check_depth, spend
from vem_petsc.io.parsing.markup import child
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.text import cut_off, integers, parse_numbers, plain
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class ItemReader:
    """Reads the items of one file, given the root of its XML and the folder of its numbers."""

    root: Element
    folder: Path

    def values_of(self, parent: Element) -> Array:
        """The numbers of an element's first <DataItem>."""
        return self.values(child(parent, "DataItem"))

    def values(self, item: Element, part: tuple[slice, ...] = ()) -> Array:
        """The numbers of a <DataItem>, shaped by its `Dimensions` and then sliced by `part`."""
        item = self.dereference(item)
        text = (item.text or "").strip()
        item_type = item.get("ItemType", "Uniform")
        item_format = item.get("Format", "XML").upper()
        shape = [int(size) for size in item.get("Dimensions", "").split()]

        # A hyperslab within a hyperslab is not supported.
        if item_type == "HyperSlab" and len(item) == 2 and not part:
            values = self._hyperslab(*item)
        elif item_type != "Uniform":
            raise MeshError(f"a <DataItem> of the ItemType {item_type} is not supported here.")
        elif item_format == "HDF":
            file_name, _, key = text.rpartition(":")
            with hdf5.opened(self._locate(file_name)) as file:
                if key not in file:
                    raise MeshError(f"its numbers should be in {file_name}, which lacks {key}.")
                if part and list(file[key].shape) == shape:  # Then HDF5 can read the part alone.
                    return hdf5.read_array(file[key], part)
                values = hdf5.read_array(file[key])
        elif item_format == "BINARY":
            values = _read_binary(item, self._locate(text), math.prod(shape))
        elif item_format == "XML":
            # An item may be referred to many times. A number takes at least a digit and a blank.
            spend(NUMBERS, len(text) // 2, "a <DataItem>")
            values = parse_numbers(plain(text.encode()), first_line=None)
        else:
            raise MeshError(f"a <DataItem> of the Format {item_format} is not supported.")
        return _reshaped(values, shape)[part]

    def dereference(self, element: Element, depth: int = 0) -> Element:
        """Follow an element's `Reference` to its target. Without one, return the element itself."""
        reference = element.get("Reference")
        if not reference:
            return element
        check_depth(depth, "its references")
        xpath = (element.text or "").strip() if reference == "XML" else reference
        from_root = re.sub("^(?:/Xdmf|(?=//))", ".", xpath)  # ElementTree takes no absolute path.
        return self.dereference(child(self.root, from_root), depth + 1)

    def _hyperslab(self, selection: Element, source: Element) -> Array:
        """A part of `source`. The `selection` has a start, a stride and a count for each axis."""
        numbers = self.values(selection, (slice(None),))
        by_axis = integers(numbers, "a HyperSlab").reshape(3, -1).T.tolist()
        part = [slice(start, start + stride * count, stride) for start, stride, count in by_axis]
        return self.values(source, tuple(part))

    def _locate(self, name: str) -> Path:
        """The path of a file of numbers.

        meshio writes the path relative to its own working directory. So if the stated path does not
        exist, a file of the same name beside the XDMF file is taken.
        """
        stated = self.folder / name
        beside = self.folder / PureWindowsPath(name).name
        return beside if beside.is_file() and not stated.is_file() else stated


def _reshaped(values: Array, shape: list[int]) -> Array:
    """Values in the shape that their item claims, if it claims one."""
    count = math.prod(shape)
    if values.size < count:
        raise cut_off("numbers in a <DataItem>", count, values.size)
    if not shape:
        return values
    if values.size > count:
        raise MeshError(f"a <DataItem> holds more than the {count} numbers that it claims.")
    return values.reshape(shape)


def _read_binary(item: Element, path: Path, count: int) -> Array:
    """The `count` numbers of an item from a file of raw numbers."""
    if item.get("Compression", "Raw") != "Raw":
        raise MeshError(f"Compression={item.get('Compression')} is not supported; use HDF5.")

    # The types are Float, Int, UInt, Char and UChar. The initial is NumPy's kind, except for Char.
    number_type = item.get("NumberType", item.get("DataType", "Float"))
    kind = number_type[0].lower().replace("c", "i")
    item_size = 1 if "Char" in number_type else int(item.get("Precision", "4"))

    add_to_budget(path)
    with path.open("rb") as file:
        file.seek(int(item.get("Seek", 0)))
        data = file.read(min(count * item_size, path.stat().st_size))
    spend(NUMBERS, len(data) // item_size, path.name)

    stream = Stream(data, byte_order=">" if item.get("Endian") == "Big" else "<")
    return stream.take(count, f"{kind}{item_size}", path.name)
