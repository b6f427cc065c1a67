"""Arrays without values, which stand for one group of cells while a tape is recorded."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from vem_petsc.kernels import pointwise
from vem_petsc.kernels.machine import OPERANDS, recording
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array

_MIRRORED = {"greater": "less", "greater_equal": "less_equal"}


class Buffer:
    """The memory behind a traced array and its views.

    Attributes:
        places: A dummy array with one byte for each float. It is never read: numpy's views of it
            give the offsets and strides of the traced views.
        first: The number of the first recorded call that uses it, or -1.
        last: The number of the last such call.
    """

    __slots__ = ("first", "last", "places", "start")

    def __init__(self, shape: Sequence[int]) -> None:
        self.places = np.empty(shape, np.int8)
        self.first = -1
        self.last = -1
        self.start = self.places.ctypes.data


class Traced(NDArrayOperatorsMixin):
    """An array that records what is done to it.

    It supports views, assignment, elementwise functions, `np.where` and `np.stack`. Anything that
    would need its values raises `TypeError`.
    """

    __slots__ = ("buffer", "view")

    def __init__(self, buffer: Buffer, view: Array) -> None:
        self.buffer = buffer
        self.view = view

    @staticmethod
    def new(shape: Sequence[int]) -> Any:
        """An array with a buffer of its own."""
        buffer = Buffer(shape)
        return Traced(buffer, buffer.places)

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
        """The traced array for a view of this buffer's `places`."""
        if view.size and not np.may_share_memory(view, self.buffer.places):
            raise TypeError("a traced array has only views, not copies.")
        return Traced(self.buffer, view)

    def __getitem__(self, index: Any) -> "Traced":
        return self.viewed(self.view[index])

    def swapaxes(self, a: int, b: int) -> "Traced":
        return Traced(self.buffer, self.view.swapaxes(a, b))

    def reshape(self, *shape: int) -> "Traced":
        return self.viewed(self.view.reshape(*shape))

    def copy(self) -> "Traced":
        return _record("positive", [self])

    def fill(self, value: float) -> None:
        _record("positive", [value], self)

    def __setitem__(self, index: Any, value: Any) -> None:
        target = self[index]
        is_there = isinstance(value, Traced) and Place.of(value) == Place.of(target)
        if not is_there:  # Python ends a[i] += b by assigning a[i] to itself.
            _record("positive", [value], target)

    def __bool__(self) -> bool:
        raise TypeError("a traced array has no values.")

    def __array__(self, *arguments: Any, **keywords: Any) -> Array:
        raise TypeError("a traced array has no values.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", [None])
        name = _MIRRORED.get(ufunc.__name__, ufunc.__name__)
        if method != "__call__" or keywords or name not in pointwise.CODES:
            return NotImplemented
        return _record(name, inputs if name == ufunc.__name__ else inputs[::-1], out)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.stack and not keywords:
            stacked = Traced.new((len(arguments[0]), *arguments[0][0].shape))
            for position, array in enumerate(arguments[0]):
                stacked[position] = array
            return stacked
        return _record("where", arguments) if function is np.where else NotImplemented


class Place(NamedTuple):
    """Where an operand is: in a buffer, or in an array of constants. The lanes are left out."""

    owner: Buffer | Array
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @staticmethod
    def of(operand: Any) -> "Place":
        """The place of a traced array, or of a number or array that is the same for all cells."""
        if isinstance(operand, Traced):
            view = operand.view
            buffer = operand.buffer
            if view.shape[-1] != WIDTH or (view.size and view.strides[-1] != 1):
                raise TypeError("a traced array must end in its lanes.")
            offset = view.ctypes.data - buffer.start
            strides = view.strides[:-1]
            return Place(buffer, 8 * offset, view.shape[:-1], tuple([8 * s for s in strides]))
        if np.shape(operand)[-1:] != (WIDTH,):
            operand = operand + np.zeros(WIDTH)
        return Place(operand, 0, operand.shape[:-1], operand.strides[:-1])


def _record(name: str, inputs: Sequence[Any], out: Any = None) -> Any:
    """Record an elementwise function of arrays of any shape, as calls on matrices.

    Axes are merged wherever the strides allow, which gives fewer calls and longer inner loops.
    """
    places = [Place.of(each) for each in inputs]
    if out is None:
        out = Traced.new((*np.broadcast_shapes(*(each.shape for each in places)), WIDTH))
    places.insert(0, Place.of(out))
    axes: list[tuple[int, list[int]]] = []  # From the last on, with the stride of each operand.
    for back, size in enumerate(reversed(places[0].shape), 1):
        if size != 1:
            strides = [_stride(each, back, size) for each in places]
            if axes and strides == [axes[-1][0] * stride for stride in axes[-1][1]]:
                axes[-1] = axes[-1][0] * size, axes[-1][1]
            else:
                axes.append((size, strides))
    axes += [(1, [0] * len(places))] * (2 - len(axes))
    if axes[0][0] < min(4, axes[1][0]):
        axes[:2] = axes[1::-1]

    (columns, across), (rows, down), *outer = axes
    for index in itertools.product(*(range(size) for size, _ in outer)):
        blocks = []
        for i, (owner, offset, _, _) in enumerate(places):
            offset += sum(at * strides[i] for at, (_, strides) in zip(index, outer, strict=True))
            blocks.append(Place(owner, offset, (rows, columns), (down[i], across[i])))
        blocks += blocks[-1:] * (OPERANDS - len(blocks))
        recording.get().add_places(pointwise.apply.address, pointwise.CODES[name], blocks)
    return out


def _stride(place: Place, back: int, size: int) -> int:
    """An operand's stride along the result's axis `-back`, which is 0 if it is broadcast there."""
    if back > len(place.shape) or place.shape[-back] == 1:
        return 0
    if place.shape[-back] != size:
        raise ValueError(f"the shape {place.shape} does not broadcast to the result.")
    return place.strides[-back]
