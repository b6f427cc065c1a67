"""Instructions, each of which works on a few groups of cells, and the loop that calls them.

An instruction is a compiled function. It takes an integer option and up to four matrices, and
writes to the first matrix. A call of it is stored as a row of `WORDS` integers: the function's
address, the option, and for each matrix its `Layout` in the first group and the stride in bytes to
the next group.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types

from vem_petsc.kernels.compilation import Callback, inline, kernel
from vem_petsc.kernels.simd import (
    LANES,
    WIDTH,
    Block,
    Layout,
    address_of,
    primitive,
    registers,
)
from vem_petsc.utilities.arrays import Array

OPERANDS = 4
FIELDS = len(Layout._fields) + 1
WORDS = 2 + OPERANDS * FIELDS

recording: ContextVar[Any] = ContextVar("recording", default=None)
"""The `tape.Recording` to which calls are added in place of being run, or None."""

_ABSENT = (np.empty((1, 0, 0, WIDTH)),) * OPERANDS


class Instruction:
    """Decorator for a function of a stored call and a number of groups; see `operands`.

    Calling it with an integer and with arrays (groups, rows, columns, WIDTH) runs it on each group,
    or puts it on the tape that is being recorded. An array of a single group serves them all.
    """

    def __init__(self, function: Callable[[int, int], None]) -> None:
        self.callback = Callback(function, (int64, int64))

    @functools.cached_property
    def address(self) -> int:
        """The address of its machine code."""
        return self.callback.compiled.address

    def __call__(self, option: int, *arrays: Array) -> None:
        if (tape := recording.get()) is not None:
            tape.add(self.address, option, arrays)
        else:
            _repeat.compiled(self.address, option, *arrays, *_ABSENT[len(arrays) :])


@primitive(types.CPointer(int64), int64)
def _words(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


@primitive(int64, int64)
def _word(builder: Any, address: Any) -> Any:
    """A word of a stored call. It is marked invariant, so LLVM loads it once for all groups."""
    word = builder.load(builder.inttoptr(address, ir.IntType(64).as_pointer()))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


@primitive(types.void, int64, int64)
def _invoke(builder: Any, call: Any, groups: Any) -> None:
    """Run the call that is stored at an address."""
    kind = ir.FunctionType(ir.VoidType(), [call.type, groups.type]).as_pointer()
    builder.call(builder.load(builder.inttoptr(call, kind.as_pointer())), [call, groups])


@inline
def _stored(call: int, position: int, g: int) -> Layout:
    at = call + 8 * (2 + FIELDS * position)
    address = _word(at) + g * _word(at + 40)
    return Layout(address, _word(at + 8), _word(at + 16), _word(at + 24), _word(at + 32))


@inline
def operands(call: int, g: int) -> tuple[int, Block, Block, Block, Block]:
    """The option of a stored call, and its matrices in group g. Absent ones have no rows."""
    a = _stored(call, 0, g)
    b = _stored(call, 1, g)
    c = _stored(call, 2, g)
    d = _stored(call, 3, g)
    return _word(call + 8), a, b, c, d


@inline
def _store(call: int, position: int, array: Array) -> None:
    words = _words(call + 8 * (2 + FIELDS * position))
    words[0] = array.ctypes.data
    words[1] = array.shape[1]
    words[2] = array.shape[2]
    words[3] = array.strides[1]
    words[4] = array.strides[2]
    words[5] = array.strides[0] if len(array) > 1 else 0


@kernel(int64, int64, LANES, LANES, LANES, LANES)
def _repeat(function: int, option: int, a: Array, b: Array, c: Array, d: Array) -> None:
    call = address_of(registers(WORDS))
    _words(call)[0] = function
    _words(call)[1] = option
    _store(call, 0, a), _store(call, 1, b), _store(call, 2, c), _store(call, 3, d)
    _invoke(call, len(a))


@kernel(int64[::1], int64[::1], int64, int64)
def play(words: Array, moving: Array, groups: int, together: int) -> None:
    """Run the calls stored in `words` on all groups, `together` groups at a time.

    `moving` lists the positions in `words` of the addresses of inputs and results, which advance
    with the groups. Those of the workspace and of constants stay.
    """
    for first in range(0, groups, together):
        for call in range(len(words) // WORDS):
            _invoke(np.int64(words.ctypes.data) + 8 * WORDS * call, min(together, groups - first))
        for place in moving:
            words[np.uint64(place)] += together * words[np.uint64(place + FIELDS - 1)]
