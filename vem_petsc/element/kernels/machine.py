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
from numba.extending import intrinsic

from vem_petsc.arrays import Array
from vem_petsc.compilation import Callback, inline, kernel
from vem_petsc.element.kernels.simd import BLOCK, LANES, WIDTH, Layout

OPERANDS, FIELDS = 4, len(Layout._fields)
WORDS = 2 + OPERANDS * FIELDS

recording: ContextVar[Any] = ContextVar("recording", default=None)
"""The `tape.Recording` that takes down all calls, if any."""

_ABSENT = (np.empty((1, 0, 0, WIDTH)),) * OPERANDS


class Instruction:
    """Decorator for a function of an integer and of some `Block`s.

    Calling it with arrays (groups, rows, columns, WIDTH) runs it on each group, or puts it on the
    tape that is being recorded. An array of a single group serves them all.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        count = function.__code__.co_argcount - 1
        self.callback = Callback(function, (int64, *[BLOCK] * count))

    @functools.cached_property
    def address(self) -> int:
        """That of its machine code."""
        return self.callback.compiled.address

    def __call__(self, option: int, *operands: Array) -> None:
        if (tape := recording.get()) is not None:
            tape.add(self.address, option, operands)
        else:
            _repeat.compiled(self.address, option, *operands, *_ABSENT[len(operands) :])


@intrinsic
def _call(typing_context: Any, function: Any, option: Any, blocks: Any) -> Any:
    """By C's convention, a function does not notice further arguments than its own."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [arguments[1], *(builder.extract_value(arguments[2], i) for i in range(OPERANDS))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return types.void(int64, int64, blocks), generate


@inline
def _group(array: Array, g: int) -> Layout:
    address = np.int64(array.ctypes.data) + min(g, len(array) - 1) * array.strides[0]
    return Layout(address, array.shape[1], array.shape[2], array.strides[1], array.strides[2])


@kernel(int64, int64, LANES, LANES, LANES, LANES)
def _repeat(function: int, option: int, a: Array, b: Array, c: Array, d: Array) -> None:
    for g in range(len(a)):
        _call(function, option, (_group(a, g), _group(b, g), _group(c, g), _group(d, g)))


@inline
def _stored(words: Array, i: int) -> Layout:
    at = np.uint64(i)
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    return Layout(words[at], words[at + one], words[at + two], words[at + three], words[at + four])


@kernel(int64[::1], int64[::1], int64[::1], int64)
def play(words: Array, moving: Array, steps: Array, groups: int) -> None:
    """Make some stored calls for each group. Then the addresses at `moving` advance by `steps`."""
    for _ in range(groups):
        for call in range(len(words) // WORDS):
            at = call * WORDS + 2
            a, b = _stored(words, at), _stored(words, at + FIELDS)
            c, d = _stored(words, at + 2 * FIELDS), _stored(words, at + 3 * FIELDS)
            _call(words[at - 2], words[at - 1], (a, b, c, d))
        for i in range(len(moving)):
            words[moving[i]] += steps[i]
