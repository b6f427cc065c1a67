"""Compile unrolled calls to machine code, once they have run often enough to be worth it.

The code is written as text in LLVM's assembly language, and compiled by the LLVM that numba brings.
That takes about a tenth of a second, so nothing is stored on disk.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import numpy as np
from llvmlite import binding

from vem_petsc.kernels import linalg, pointwise
from vem_petsc.kernels.playlist import Call, addresses_and_strides
from vem_petsc.kernels.replay.unrolling import (
    LOAD,
    MULTIPLY_ADD,
    Operation,
    Unrolled,
    Value,
    bytecode_of,
    unroll,
)
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.traced import Buffer
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

_HOT_GROUPS = 2048  # Calls are compiled when so many groups have passed through them.

_VECTOR = f"<{WIDTH} x double>"
_SUFFIX = f"v{WIDTH}f64"
_PREAMBLE = f"""
declare {_VECTOR} @llvm.fmuladd.{_SUFFIX}({_VECTOR}, {_VECTOR}, {_VECTOR})
declare {_VECTOR} @llvm.sqrt.{_SUFFIX}({_VECTOR})
declare {_VECTOR} @llvm.fabs.{_SUFFIX}({_VECTOR})
"""

# The code for each function. The last line gives the result, and the others are named {out}.0,
# {out}.1 and so on. V is the type of a vector, and M that of a mask. Each function must treat NaN
# as `pointwise` does. A function that is not listed here is left to `pointwise.apply`.
_TO_NUMBER = "uitofp {M} {out}.0 to {V}"
_CODE = {
    MULTIPLY_ADD: ["call {V} @llvm.fmuladd.{suffix}({V} {0}, {V} {1}, {V} {2})"],
    "multiply": ["fmul {V} {0}, {1}"],
    "add": ["fadd {V} {0}, {1}"],
    "subtract": ["fsub {V} {0}, {1}"],
    "negative": ["fneg {V} {0}"],
    "divide": ["fdiv {V} {0}, {1}"],
    "sqrt": ["call {V} @llvm.sqrt.{suffix}({V} {0})"],
    "absolute": ["call {V} @llvm.fabs.{suffix}({V} {0})"],
    "where": ["fcmp une {V} {0}, zeroinitializer", "select {M} {out}.0, {V} {1}, {V} {2}"],
    "less": ["fcmp olt {V} {0}, {1}", _TO_NUMBER],
    "less_equal": ["fcmp ole {V} {0}, {1}", _TO_NUMBER],
    "minimum": [
        "fcmp olt {V} {0}, {1}",
        "fcmp uno {V} {0}, {0}",
        "or {M} {out}.0, {out}.1",
        "select {M} {out}.2, {V} {0}, {V} {1}",
    ],
    "maximum": [
        "fcmp olt {V} {1}, {0}",
        "fcmp uno {V} {0}, {0}",
        "or {M} {out}.0, {out}.1",
        "select {M} {out}.2, {V} {0}, {V} {1}",
    ],
}

# The compiled function takes the address of `addresses_and_strides`, and the number of groups. It
# keeps Python's lock, because its calls of `pointwise.apply` share their memory.
_FUNCTION_TYPE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class MachineCode:
    """The compiled loop of some unrolled calls over the groups."""

    def __init__(self, unrolled: Unrolled, num_arrays: int) -> None:
        self._library = _LibraryCalls()
        lines = _function_lines(unrolled, num_arrays, self._library)
        module = binding.parse_assembly(_PREAMBLE + "\n".join(lines))
        self._engine = binding.create_mcjit_compiler(module, _target_machine())
        self._engine.finalize_object()
        self._function = _FUNCTION_TYPE(self._engine.get_function_address("run"))

    def bind(self, arrays: Sequence[Array], groups: int) -> Callable[[], None]:
        """A function that runs the code on some arrays, which the caller must keep alive."""
        table = addresses_and_strides(arrays)
        return functools.partial(self._run, table, table.ctypes.data, groups)

    def _run(self, table: Array, address: int, groups: int) -> None:
        """The `table` is an argument only so that it stays alive at its `address`."""
        self._function(address, groups)


class HotSpot:
    """Counts the groups that pass through equal calls, and compiles the calls when they are many.

    The arguments are those of `unroll`.

    Attributes:
        code: The machine code, or None before it is compiled, or if the calls cannot be unrolled.
    """

    def __init__(
        self, calls: Sequence[Call], arrays: Mapping[Buffer, Array], num_results: int
    ) -> None:
        self.code: MachineCode | None = None
        self._groups = 0
        self._calls = calls
        self._num_results = num_results

        # Unrolling reads only the arrays of bytecode. The others are large, and must not be kept.
        bytecode = bytecode_of(calls, arrays)
        self._arrays = {
            buffer: array if any(array is steps for steps in bytecode) else np.zeros(0)
            for buffer, array in arrays.items()
        }

    def warm_up(self, groups: int) -> bool:
        """Count some groups, and return whether `code` is final."""
        was_hot = self._groups >= _HOT_GROUPS
        self._groups += groups
        is_hot = self._groups >= _HOT_GROUPS
        if is_hot and not was_hot:
            unrolled = unroll(self._calls, self._arrays, self._num_results)
            if unrolled is not None:
                self.code = MachineCode(unrolled, len(self._arrays))
        return is_hot


_HOT_SPOTS: Cache[HotSpot] = Cache(128)


def hot_spot(
    signature: Hashable, calls: Sequence[Call], arrays: Mapping[Buffer, Array], num_results: int
) -> HotSpot:
    """The `HotSpot` that all calls with this signature and with the same bytecode share."""
    # The arrays of bytecode are padded with zeros.
    bytecode = tuple(steps.tobytes().rstrip(b"\0") for steps in bytecode_of(calls, arrays))
    key = signature, bytecode, num_results
    return _HOT_SPOTS.get(key, lambda: HotSpot(calls, arrays, num_results))


class _LibraryCalls:
    """Lets machine code call `pointwise.apply` on single vectors."""

    def __init__(self) -> None:
        self._vectors = linalg.empty(4)  # The result, and the operands.
        self._stored_calls: dict[str, Array] = {}

    def lines(self, name: str, operands: Sequence[str], out: str) -> Iterator[str]:
        """The code that computes a function into the variable `out`."""
        result, *arguments = (_pointer(vector.ctypes.data, _VECTOR) for vector in self._vectors)
        for operand, argument in zip(operands, arguments, strict=False):
            yield f"store {_VECTOR} {operand}, {_VECTOR}* {argument}, align 8"

        if name not in self._stored_calls:
            self._stored_calls[name] = pointwise.apply.stored_call(
                pointwise.CODES[name], self._vectors
            )
        function = _pointer(pointwise.apply.address, "void (i64, i64)")
        yield f"call void {function}(i64 {self._stored_calls[name].ctypes.data}, i64 1)"
        yield f"{out} = load {_VECTOR}, {_VECTOR}* {result}, align 8"


def _function_lines(unrolled: Unrolled, num_arrays: int, library: _LibraryCalls) -> Iterator[str]:
    """The function `run`, which does the operations for each group. There must be a group."""
    yield "define void @run(i64* %table, i64 %groups) {"
    yield "entry:"
    for i in range(2 * num_arrays):
        yield f"%table{i}.at = getelementptr i64, i64* %table, i64 {i}"
        yield f"%table{i} = load i64, i64* %table{i}.at"
    yield "br label %loop"

    yield "loop:"
    yield "%group = phi i64 [0, %entry], [%next, %loop]"
    for i in range(num_arrays):
        yield f"%shift{i} = mul i64 %group, %table{num_arrays + i}"
        yield f"%address{i} = add i64 %table{i}, %shift{i}"
        yield f"%array{i} = inttoptr i64 %address{i} to {_VECTOR}*"

    for position, operation in enumerate(unrolled.operations):
        yield from _operation_lines(operation, f"%v{position}", library)
    for (array, index), value in unrolled.results.items():
        pointer = f"%result{array}.{index}"
        yield f"{pointer} = {_element(array, index)}"
        yield f"store {_VECTOR} {_text(value)}, {_VECTOR}* {pointer}, align 8"

    yield "%next = add i64 %group, 1"
    yield "%is_done = icmp eq i64 %next, %groups"
    yield "br i1 %is_done, label %exit, label %loop"
    yield "exit:"
    yield "ret void"
    yield "}"


def _operation_lines(operation: Operation, out: str, library: _LibraryCalls) -> Iterator[str]:
    """The code that computes one operation into the variable `out`."""
    if operation.name == LOAD:
        yield f"{out}.at = {_element(*operation.operands)}"
        yield f"{out} = load {_VECTOR}, {_VECTOR}* {out}.at, align 8"
        return

    operands = [_text(operand) for operand in operation.operands]
    if operation.name not in _CODE:
        yield from library.lines(operation.name, operands, out)
        return

    templates = _CODE[operation.name]
    for number, template in enumerate(templates):
        target = out if number == len(templates) - 1 else f"{out}.{number}"
        code = template.format(*operands, V=_VECTOR, M=f"<{WIDTH} x i1>", suffix=_SUFFIX, out=out)
        yield f"{target} = {code}"


def _element(array: Value, index: Value) -> str:
    """The address of a vector in the present group of an array."""
    return f"getelementptr {_VECTOR}, {_VECTOR}* %array{array}, i64 {index}"


def _pointer(address: int, target_type: str) -> str:
    return f"inttoptr (i64 {address} to {target_type}*)"


def _text(value: Value) -> str:
    """The variable of an operation, or a constant vector, whose bits are given in hexadecimal."""
    if isinstance(value, int):
        return f"%v{value}"
    lane = f"double 0x{struct.pack('>d', value).hex()}"
    return f"<{', '.join([lane] * WIDTH)}>"


def _target_machine() -> binding.TargetMachine:
    """A description of this processor. The engine that gets it takes it over."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    features = binding.get_host_cpu_features().flatten()
    return target.create_target_machine(binding.get_host_cpu_name(), features, opt=2, jit=True)
