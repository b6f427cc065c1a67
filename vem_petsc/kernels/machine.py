"""How instructions are called, singly or from a tape.

An *instruction* is a compiled operation on the matrices of some groups of cells. It takes an
integer option and up to four matrices, and writes to the first matrix.

A call of an instruction is stored as `WORDS` 64-bit integers: the address of the machine code, the
option, and then `FIELDS` integers for each matrix. Those are the matrix's `Layout` in the first
group, followed by the stride in bytes from one group to the next.

Work that has no instruction, such as that of LAPACK, BLAS or SciPy, is a `python_call`.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Concatenate, ParamSpec

import numpy as np
from llvmlite import ir
from numba import int64, types

from vem_petsc.kernels.compilation import Callback, inline, kernel
from vem_petsc.kernels.simd import LANES, WIDTH, Block, Layout, address_of, primitive, registers
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from vem_petsc.kernels.tape import Recording

OPERANDS = 4
"""The most matrices that an instruction takes."""
HEADER = 2
"""The words of a call that come before its matrices: the code's address, and the option."""
GROUP_STRIDE = len(Layout._fields)
"""The position, among the words of a matrix, of the stride from one group to the next."""
FIELDS = GROUP_STRIDE + 1
WORDS = HEADER + OPERANDS * FIELDS

recording: ContextVar["Recording | None"] = ContextVar("recording", default=None)
"""The recording in progress, or None. While it is set, calls are added to it and are not run."""

_ABSENT_OPERANDS = (np.empty((1, 0, 0, WIDTH)),) * OPERANDS

_Arguments = ParamSpec("_Arguments")
_Writer = Callable[Concatenate[Array, _Arguments], None]


def python_call(function: _Writer[_Arguments]) -> _Writer[_Arguments]:
    """Decorator for a function that a tape calls as a whole, and that may therefore read values.

    The function must write to its first argument and to no other. All arguments are positional.
    When the tape runs, each traced argument becomes an array, whose first axis is the groups.
    """

    @functools.wraps(function)
    def call_or_record(out: Array, /, *others: _Arguments.args, **named: _Arguments.kwargs) -> None:
        record = recording.get()
        if record is None:
            function(out, *others, **named)
        else:
            record.add_python_call(function, [out, *others], **named)

    return call_or_record


class Instruction:
    """Decorator that makes an instruction of a function `(call, groups)`.

    The function gets the address of a stored call and a number of groups. It reads the option and
    the matrices of each group with `operands`.

    Python calls the instruction with the option and with arrays (groups, rows, columns, WIDTH).
    An array that has a single group is used for all groups. The call runs at once, unless a tape
    is being recorded.
    """

    def __init__(self, function: Callable[[int, int], None]) -> None:
        self.callback = Callback(function, (int64, int64))

    @functools.cached_property
    def address(self) -> int:
        """The address of the machine code."""
        return self.callback.compiled.address

    def __call__(self, option: int, *arrays: Array) -> None:
        record = recording.get()
        if record is None:
            _run_once.compiled(self.address, option, *arrays, *_ABSENT_OPERANDS[len(arrays) :])
        else:
            record.add(self, option, arrays)

    def stored_call(self, option: int, vectors: Array) -> Array:
        """The words of a call whose operands are the rows of `vectors` (OPERANDS, WIDTH)."""
        words = [self.address, option]
        for vector in vectors:
            words += [*Layout(vector.ctypes.data, rows=1, columns=1, down=0, across=0), 0]
        return np.array(words, np.int64)


@primitive(types.CPointer(int64), int64)
def _words(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """A pointer through which the words at an address are written."""
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


@primitive(int64, int64)
def _read_word(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """A word of a stored call. It is marked invariant, so LLVM loads it once for all groups."""
    word = builder.load(builder.inttoptr(address, ir.IntType(64).as_pointer()))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


@primitive(types.void, int64, int64)
def _invoke(builder: ir.IRBuilder, call: ir.Value, groups: ir.Value) -> None:
    """Run the call that is stored at an address."""
    function_pointer = ir.FunctionType(ir.VoidType(), [call.type, groups.type]).as_pointer()
    function = builder.load(builder.inttoptr(call, function_pointer.as_pointer()))
    builder.call(function, [call, groups])


@inline
def _read_matrix(call: int, position: int, g: int) -> Layout:
    """The matrix at some position among the operands of a stored call, in group g."""
    start = call + 8 * (HEADER + FIELDS * position)
    address = _read_word(start) + g * _read_word(start + 8 * GROUP_STRIDE)
    rows = _read_word(start + 8)
    columns = _read_word(start + 16)
    down = _read_word(start + 24)
    across = _read_word(start + 32)
    return Layout(address, rows, columns, down, across)


@inline
def operands(call: int, g: int) -> tuple[int, Block, Block, Block, Block]:
    """The option of a stored call, and its matrices in group g. An absent matrix has no rows."""
    a = _read_matrix(call, 0, g)
    b = _read_matrix(call, 1, g)
    c = _read_matrix(call, 2, g)
    d = _read_matrix(call, 3, g)
    option = _read_word(call + 8)
    return option, a, b, c, d


@inline
def _write_matrix(call: int, position: int, array: Array) -> None:
    """Store an array (groups, rows, columns, WIDTH) as an operand of a call."""
    words = _words(call + 8 * (HEADER + FIELDS * position))
    words[0] = array.ctypes.data
    words[1] = array.shape[1]
    words[2] = array.shape[2]
    words[3] = array.strides[1]
    words[4] = array.strides[2]
    words[GROUP_STRIDE] = array.strides[0] if len(array) > 1 else 0


@kernel(int64, int64, LANES, LANES, LANES, LANES)
def _run_once(function: int, option: int, a: Array, b: Array, c: Array, d: Array) -> None:
    """Store one call on the stack, and run it on all the groups of `a`."""
    call = address_of(registers(WORDS))
    _words(call)[0] = function
    _words(call)[1] = option
    _write_matrix(call, 0, a)
    _write_matrix(call, 1, b)
    _write_matrix(call, 2, c)
    _write_matrix(call, 3, d)
    _invoke(call, len(a))


@kernel(int64[::1], int64[::1], int64, int64)
def play(words: Array, moving: Array, groups: int, together: int) -> None:
    """Run the calls stored in `words` on all groups, `together` groups at a time.

    `moving` lists the entries of `words` that hold addresses of inputs and results. Those addresses
    advance with the groups, whereas the addresses of the workspace and of constants stay fixed.
    """
    for first in range(0, groups, together):
        count = min(together, groups - first)
        for call in range(len(words) // WORDS):
            _invoke(np.int64(words.ctypes.data) + 8 * WORDS * call, count)

        for position in moving:
            # An unsigned index spares numba its check for negative ones.
            words[np.uint64(position)] += together * words[np.uint64(position + GROUP_STRIDE)]
