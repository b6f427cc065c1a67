"""Traced arrays: arrays without values, which record the operations that are applied to them.

While a tape is recorded, a traced array takes the place of the data of one group of cells. Views
cost nothing on the tape, because they only change the offsets and strides of later calls.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from vem_petsc.kernels import pointwise
from vem_petsc.kernels.machine import OPERANDS, recording
from vem_petsc.kernels.opcodes import MIRRORED
from vem_petsc.kernels.simd import WIDTH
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
    """

    __slots__ = ("address", "dummy")

    def __init__(self, shape: Sequence[int]) -> None:
        self.dummy = np.empty(shape, np.int8)
        self.address = self.dummy.ctypes.data

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an input or a result, without the axes of the groups and of the lanes."""
        return self.dummy.shape[1:-1]

    @property
    def nbytes(self) -> int:
        """The memory of one group."""
        return 8 * self.dummy.size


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
    def new(shape: Sequence[int]) -> "Traced":
        """An array in a new buffer."""
        buffer = Buffer(shape)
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
        if isinstance(value, Traced) and Place.of(value) == Place.of(target):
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
            view = operand.view
            if view.shape[-1] != WIDTH or (view.size and view.strides[-1] != 1):
                raise TypeError("a traced array must end in its lanes.")

            # One byte of the dummy corresponds to the eight bytes of a float.
            offset = 8 * (view.ctypes.data - operand.buffer.address)
            strides = tuple([8 * stride for stride in view.strides[:-1]])
            return Place(operand.buffer, offset, view.shape[:-1], strides)

        constant = np.asarray(operand)
        if constant.shape[-1:] != (WIDTH,):
            constant = constant + np.zeros(WIDTH)
        return Place(constant, 0, constant.shape[:-1], constant.strides[:-1])


class _Axis(NamedTuple):
    """An axis of an elementwise operation, with the stride of each operand along it."""

    size: int
    strides: list[int]


def _record(name: str, inputs: Sequence[Operand], out: Traced | None = None) -> Traced:
    """Record an elementwise function of arrays of any shape.

    The instruction takes matrices, so it is called once for each index of any further axes.
    """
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
