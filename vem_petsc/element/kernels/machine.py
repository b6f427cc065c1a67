"""Instructions, each of which works on one group of cells, and the loop that calls them.

An instruction takes an integer and up to four matrices, and writes to the first of them. A call of
it is stored as a row of `WORDS` integers: its address, the integer, and each matrix's `Layout`.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types

from vem_petsc.arrays import Array
from vem_petsc.compilation import Callback, inline, kernel
from vem_petsc.element.kernels.simd import (
    LANES,
    WIDTH,
    Block,
    Layout,
    address_of,
    primitive,
    registers,
)

OPERANDS, FIELDS = 4, len(Layout._fields)
WORDS = 2 + OPERANDS * FIELDS

recording: ContextVar[Any] = ContextVar("recording", default=None)
"""The `tape.Recording` that takes down all calls, if any."""

_ABSENT = (np.empty((1, 0, 0, WIDTH)),) * OPERANDS


class Instruction:
    """Decorator for a function of a stored call, from which it takes its `operands`.

    Calling it with an integer and with arrays (groups, rows, columns, WIDTH) runs it on each group,
    or puts it on the tape that is being recorded. An array of a single group serves them all.
    """

    def __init__(self, function: Callable[[int], None]) -> None:
        self.callback = Callback(function, (int64,))

    @functools.cached_property
    def address(self) -> int:
        """That of its machine code."""
        return self.callback.compiled.address

    def __call__(self, option: int, *arrays: Array) -> None:
        if (tape := recording.get()) is not None:
            tape.add(self.address, option, arrays)
        else:
            _repeat.compiled(self.address, option, *arrays, *_ABSENT[len(arrays) :])


@primitive(types.CPointer(int64), int64)
def _words(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


@primitive(types.void, int64)
def _make(builder: Any, call: Any) -> None:
    """Make the call that is stored at an address."""
    kind = ir.FunctionType(ir.VoidType(), [call.type]).as_pointer()
    builder.call(builder.load(builder.inttoptr(call, kind.as_pointer())), [call])


@inline
def _stored(call: int, position: int) -> Layout:
    words = _words(call + 8 * (2 + FIELDS * position))
    return Layout(words[0], words[1], words[2], words[3], words[4])


@inline
def operands(call: int) -> tuple[int, Block, Block, Block, Block]:
    """The integer and the matrices of a stored call. Those that are absent have no rows."""
    return _words(call)[1], _stored(call, 0), _stored(call, 1), _stored(call, 2), _stored(call, 3)


@inline
def _store(call: int, position: int, array: Array, g: int) -> None:
    words = _words(call + 8 * (2 + FIELDS * position))
    words[0] = np.int64(array.ctypes.data) + min(g, len(array) - 1) * array.strides[0]
    words[1], words[2] = array.shape[1], array.shape[2]
    words[3], words[4] = array.strides[1], array.strides[2]


@kernel(int64, int64, LANES, LANES, LANES, LANES)
def _repeat(function: int, option: int, a: Array, b: Array, c: Array, d: Array) -> None:
    call = address_of(registers(WORDS))
    _words(call)[0], _words(call)[1] = function, option
    for g in range(len(a)):
        _store(call, 0, a, g), _store(call, 1, b, g), _store(call, 2, c, g), _store(call, 3, d, g)
        _make(call)


@kernel(int64[::1], int64[::1], int64[::1], int64)
def play(words: Array, moving: Array, steps: Array, groups: int) -> None:
    """Make some stored calls for each group. Then the addresses at `moving` advance by `steps`."""
    for _ in range(groups):
        for call in range(len(words) // WORDS):
            _make(np.int64(words.ctypes.data) + 8 * WORDS * call)
        for i in range(len(moving)):
            words[np.uint64(moving[i])] += steps[i]
