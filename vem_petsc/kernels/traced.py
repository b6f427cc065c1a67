"""Traced arrays: arrays without values, which record the operations that are applied to them.

While a tape is recorded, a traced array takes the place of the data of one group of cells. Views
cost nothing on the tape, because they only change the offsets and strides of later calls.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import NamedTuple, NoReturn, TypeAlias, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from vem_petsc.kernels import pointwise
from vem_petsc.kernels.machine import OPERANDS, python_call, recording
from vem_petsc.kernels.opcodes import MIRRORED, numpy_function
from vem_petsc.kernels.simd import BYTES, WIDTH
from vem_petsc.utilities.arrays import Array

Operand: TypeAlias = "Traced | Array | float"
"""A traced array, or else a constant of the tape, which is the same for all groups."""

_AxisIndex = int | slice | EllipsisType | None
_Index = _AxisIndex | tuple[_AxisIndex, ...]

# The instruction's inner loop runs along the columns. With fewer columns than this, a longer axis
# takes their place.
_FEW_COLUMNS = 4


class Buffer:
    """The memory that a traced array and its views will have when the tape runs.

    Attributes:
        dummy: An array with one byte for each float. It is never read, but numpy's views of it
            give the offsets and strides of the traced views.
        address: The address of the dummy.
        is_by_cell: Whether each cell's entries are contiguous, as in `linalg.cell_matrices`. No
            instruction can read such a buffer.
    """

    __slots__ = ("address", "dummy", "is_by_cell")

    def __init__(self, shape: Sequence[int], is_by_cell: bool = False) -> None:
        if is_by_cell:
            groups, *entries, lanes = shape
            self.dummy = np.moveaxis(np.empty((groups, lanes, *entries), np.int8), 1, -1)
        else:
            self.dummy = np.empty(shape, np.int8)
        self.address = self.dummy.ctypes.data
        self.is_by_cell = is_by_cell

    @property
    def nbytes(self) -> int:
        """The memory of one group, in whole vectors."""
        return BYTES * math.ceil(self.dummy.size / WIDTH)


class Traced(NDArrayOperatorsMixin):
    """An array that records what is done to it.

    It supports views, assignment, the elementwise functions of `opcodes`, and `np.stack`. Anything
    that would need the array's values raises `TypeError`.

    Attributes:
        buffer: The memory of the array.
        view: The view of the buffer's `dummy` that has the array's shape, offset and strides.
    """

    __slots__ = ("buffer", "view")

    def __init__(self, buffer: Buffer, view: Array) -> None:
        self.buffer = buffer
        self.view = view

    @staticmethod
    def new(shape: Sequence[int], is_by_cell: bool = False) -> "Traced":
        """An array in a new buffer."""
        buffer = Buffer(shape, is_by_cell)
        return Traced(buffer, buffer.dummy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.view.shape

    @property
    def ndim(self) -> int:
        return self.view.ndim

    def __len__(self) -> int:
        return len(self.view)

    def __iter__(self) -> Iterator["Traced"]:
        return (Traced(self.buffer, row) for row in self.view)

    def viewed(self, view: Array) -> "Traced":
        """The traced array that corresponds to another view of the same `dummy`."""
        if view.size and not np.may_share_memory(view, self.buffer.dummy):
            raise TypeError("a traced array has only views, not copies.")
        return Traced(self.buffer, view)

    def __getitem__(self, index: _Index) -> "Traced":
        return self.viewed(self.view[index])

    def swapaxes(self, a: int, b: int) -> "Traced":
        return Traced(self.buffer, self.view.swapaxes(a, b))

    def reshape(self, *shape: int) -> "Traced":
        return self.viewed(self.view.reshape(*shape))

    def copy(self) -> "Traced":
        return _record("positive", [self])

    def fill(self, value: float) -> None:
        _record("positive", [value], self)

    def __setitem__(self, index: _Index, value: Operand) -> None:
        target = self[index]
        # Python ends a[i] += b by assigning a[i] to itself, which needs no call.
        if isinstance(value, Traced) and Place.with_lanes(value) == Place.with_lanes(target):
            return
        _record("positive", [value], target)

    def __bool__(self) -> NoReturn:
        raise TypeError("a traced array has no values.")

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a traced array has no values.")

    def __array_ufunc__(
        self,
        ufunc: np.ufunc,
        method: str,
        *inputs: Operand,
        out: tuple["Traced | None"] = (None,),
        **keywords: object,
    ) -> "Traced":
        name = ufunc.__name__
        if name in MIRRORED:
            name = MIRRORED[name]
            inputs = inputs[::-1]

        if method != "__call__" or keywords or name not in pointwise.CODES:
            return NotImplemented
        return _record(name, inputs, *out)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: tuple,
        keywords: Mapping[str, object],
    ) -> "Traced":
        if function is np.where:
            return _record("where", arguments)
        if function is np.stack and not keywords:
            return _stack(arguments[0])
        return NotImplemented


def _stack(arrays: Sequence[Traced | Array]) -> Traced:
    """Record `np.stack` along a new first axis."""
    stacked = Traced.new((len(arrays), *arrays[0].shape))
    for position, array in enumerate(arrays):
        stacked[position] = array
    return stacked


class Place(NamedTuple):
    """Where an operand lies in memory.

    Attributes:
        owner: The buffer of a traced array, or an array of constants.
        offset: The bytes from the start of the owner to the operand's first entry.
        shape: The operand's shape, without the axis of lanes.
        strides: The strides of those axes, in bytes.
    """

    owner: Buffer | Array
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @staticmethod
    def of(operand: Operand) -> "Place":
        """The place of an operand. A constant that has no lanes is first repeated in all lanes."""
        if isinstance(operand, Traced):
            owner, offset, shape, strides = Place.with_lanes(operand)
            if shape[-1] != WIDTH or (operand.view.size and strides[-1] != 8):
                raise TypeError("a traced array must end in its lanes.")
            return Place(owner, offset, shape[:-1], strides[:-1])

        constant = np.asarray(operand)
        if constant.shape[-1:] != (WIDTH,):
            constant = constant + np.zeros(WIDTH)
        return Place(constant, 0, constant.shape[:-1], constant.strides[:-1])

    @staticmethod
    def with_lanes(operand: Traced) -> "Place":
        """The place of a traced array in any layout. Its shape and strides include the lanes."""
        # One byte of the dummy corresponds to the eight bytes of a float.
        view = operand.view
        offset = 8 * (view.ctypes.data - operand.buffer.address)
        strides = tuple([8 * stride for stride in view.strides])
        return Place(operand.buffer, offset, view.shape, strides)


class _Axis(NamedTuple):
    """An axis of an elementwise operation, with the stride of each operand along it."""

    size: int
    strides: list[int]


def _record(name: str, inputs: Sequence[Operand], out: Traced | None = None) -> Traced:
    """Record an elementwise function of arrays of any shape.

    The instruction takes matrices, so it is called once for each index of any further axes.
    """
    if is_by_cell(out) or any(map(is_by_cell, inputs)):
        return _record_for_numpy(name, inputs, out)

    input_places = [Place.of(operand) for operand in inputs]
    if out is None:
        shape = np.broadcast_shapes(*(place.shape for place in input_places))
        out = Traced.new((*shape, WIDTH))
    places = [Place.of(out), *input_places]

    columns, rows, *outer_axes = _merged_axes(places)
    if columns.size < min(_FEW_COLUMNS, rows.size):
        columns, rows = rows, columns
    matrix_shape = rows.size, columns.size

    record = recording.get()
    assert record is not None
    for index in itertools.product(*(range(axis.size) for axis in outer_axes)):
        matrices = []
        for i, place in enumerate(places):
            shift = sum(at * axis.strides[i] for at, axis in zip(index, outer_axes, strict=True))
            strides = rows.strides[i], columns.strides[i]
            matrices.append(Place(place.owner, place.offset + shift, matrix_shape, strides))

        matrices += [matrices[-1]] * (OPERANDS - len(matrices))  # Unused operands repeat the last.
        record.add_places(pointwise.apply, pointwise.CODES[name], matrices)
    return out


def is_by_cell(operand: object) -> bool:
    """Whether an operand is a traced array that is stored cell by cell."""
    return isinstance(operand, Traced) and operand.buffer.is_by_cell


def _record_for_numpy(name: str, inputs: Sequence[Operand], out: Traced | None) -> Traced:
    """Record an elementwise function of which some operand is stored cell by cell."""
    if out is None:
        shape = np.broadcast_shapes(*(getattr(operand, "shape", ()) for operand in inputs))
        out = Traced.new(shape, is_by_cell=True)
    _apply_ufunc(cast(Array, out), name, *inputs)
    return out


@python_call
def _apply_ufunc(out: Array, name: str, *inputs: Operand) -> None:
    numpy_function(name)(*inputs, out)


def _merged_axes(places: Sequence[Place]) -> list[_Axis]:
    """The axes of the loops over the result `places[0]`, innermost first. There are at least two.

    Neighbouring axes are merged wherever the strides of all operands allow, which gives fewer calls
    and longer inner loops.
    """
    axes: list[_Axis] = []
    for from_end, size in enumerate(reversed(places[0].shape), 1):
        if size == 1:
            continue

        strides = [_stride(place, from_end, size) for place in places]
        if axes and strides == [axes[-1].size * stride for stride in axes[-1].strides]:
            inner = axes.pop()
            axes.append(_Axis(inner.size * size, inner.strides))
        else:
            axes.append(_Axis(size, strides))

    while len(axes) < 2:
        axes.append(_Axis(1, [0] * len(places)))
    return axes


def _stride(place: Place, from_end: int, size: int) -> int:
    """An operand's stride along the result's axis `-from_end`, or 0 if it is broadcast there."""
    if from_end > len(place.shape) or place.shape[-from_end] == 1:
        return 0
    if place.shape[-from_end] != size:
        raise ValueError(f"the shape {place.shape} does not broadcast to the result.")
    return place.strides[-from_end]
