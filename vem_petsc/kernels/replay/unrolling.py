"""Unroll calls of instructions into a list of operations on single vectors.

With small matrices, an instruction spends most of its time on its loops and on copies. Here the
calls are carried out on symbols in place of numbers. Copies, and products with the constants 0 and
1, then disappear. Every remaining operation rounds exactly as it does in its instruction.
"""

import ctypes
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from vem_petsc.kernels import pointwise, products
from vem_petsc.kernels.opcodes import LEAF, NUMBER, RESULT, Opcode, decode
from vem_petsc.kernels.playlist import Call
from vem_petsc.kernels.simd import BYTES
from vem_petsc.kernels.traced import Buffer, Place
from vem_petsc.utilities.arrays import Array

LOAD = "load"
"""The operation that reads a vector. Its operands are the number of an array, and an index."""
MULTIPLY_ADD = "multiply_add"
"""The operation a b + c, with a single rounding if the processor can do that."""

# The most entries of matrices, or terms of products, that are visited. With more, the instructions'
# own loops are long enough to be efficient, and compiling would take seconds.
_MAX_WORK = 20_000


class Operation(NamedTuple):
    """`LOAD`, `MULTIPLY_ADD` or the name of an `Opcode`, with its operands."""

    name: str
    operands: tuple["Value", ...]


Value = int | float
"""An int is the position of an operation in its list, and a float is a constant."""


class Unrolled(NamedTuple):
    """What some calls do to one group.

    Attributes:
        operations: The operations, each after those that it reads.
        results: For each (number of an array, index of a vector), the value that is stored there.
    """

    operations: Sequence[Operation]
    results: Mapping[tuple[int, int], Value]


class _UnsuitableError(Exception):
    """The calls are too large to unroll, or use an instruction that cannot be unrolled."""


def signature_of(calls: Sequence[Call], external: Sequence[Buffer]) -> Hashable:
    """A key that is equal for calls that do the same to their external buffers."""
    numbers = {buffer: number for number, buffer in enumerate(external)}

    def key_of(place: Place) -> Hashable:
        owner, *layout = place
        if isinstance(owner, Buffer):
            return numbers.setdefault(owner, len(numbers)), *layout
        return owner.tobytes(), *layout

    keys = tuple((call.instruction, call.option, *map(key_of, call.places)) for call in calls)
    return len(external), keys


def bytecode_of(calls: Sequence[Call], arrays: Mapping[Buffer, Array]) -> list[Array]:
    """The arrays of bytecode that some calls run. Their `signature_of` does not include these."""
    owners = (call.places[2].owner for call in calls if call.instruction is pointwise.evaluate)
    return [arrays[owner] for owner in owners if isinstance(owner, Buffer)]


def unroll(
    calls: Sequence[Call], arrays: Mapping[Buffer, Array], num_results: int
) -> Unrolled | None:
    """Unroll some calls, or return None if they do not suit that.

    `arrays` has an array for each external buffer. The first `num_results` are the results.
    """
    machine = _SymbolicMachine(arrays)
    try:
        for call in calls:
            machine.run(call)
    except _UnsuitableError:
        return None

    results = {}
    for number, buffer in enumerate(list(arrays)[:num_results]):
        for index in range(buffer.nbytes // BYTES):
            results[number, index] = machine.memory[buffer, index]
    return Unrolled(machine.operations, results)


class _SymbolicMachine:
    """Carries out calls of instructions on symbols.

    Attributes:
        operations: The operations so far. None occurs twice.
        memory: The value of each (buffer, index of a vector) that has been written.
    """

    def __init__(self, arrays: Mapping[Buffer, Array]) -> None:
        self.operations: list[Operation] = []
        self.memory: dict[tuple[Buffer, int], Value] = {}
        self._arrays = arrays
        self._array_numbers = {buffer: number for number, buffer in enumerate(arrays)}
        self._positions: dict[str, int] = {}
        self._work = 0

    def run(self, call: Call) -> None:
        """Carry out one call."""
        models: dict[object, Callable[..., None]] = {
            products.multiply: self._multiply,
            pointwise.apply: self._apply,
            pointwise.evaluate: self._evaluate,
        }
        if call.instruction not in models:
            raise _UnsuitableError
        models[call.instruction](call.option, *call.places)

    def _multiply(
        self, option: int, c: Place, a: Place, b: Place, weights: Place | None = None
    ) -> None:
        """The model of `products.multiply`."""
        depth = a.shape[-1]
        if option & (products.UPPER | products.LOWER_FACTOR) or depth > products.DEPTH:
            raise _UnsuitableError

        sign = -1.0 if option & products.NEGATE else 1.0
        for i, j in self._entries(c, work_per_entry=depth):
            total: Value = 0.0
            for m in range(depth):
                factor = self._read(a, i, m)
                if weights is not None:
                    factor = self._function("multiply", factor, self._read(weights, 0, m))
                total = self._multiply_add(factor, self._read(b, m, j), total)
            before = self._read(c, i, j) if option & products.ADD else 0.0
            self._write(c, i, j, self._multiply_add(sign, total, before))

    def _apply(self, code: int, out: Place, *operands: Place) -> None:
        """The model of `pointwise.apply`."""
        for i, j in self._entries(out):
            values = [self._read(operand, i, j) for operand in operands]
            self._write(out, i, j, self._function(Opcode(code).name, *values))

    def _evaluate(self, _: int, results: Place, leaves: Place, steps: Place, work: Place) -> None:
        """The model of `pointwise.evaluate`."""
        assert isinstance(steps.owner, Buffer)
        bytecode = self._arrays[steps.owner]
        program = decode(bytecode)

        num_points = results.shape[-1]
        self._spend(num_points * len(program))
        for point in range(num_points):
            registers: dict[int, Value] = {}
            for code, target, a, b, c in program:
                if code == LEAF:
                    registers[target] = self._read(leaves, a, point)
                elif code == NUMBER:
                    registers[target] = float(bytecode[0, a, 0, 0])
                elif code == RESULT:
                    product = self._function("multiply", registers[a], registers[b])
                    self._write(results, target, point, product)
                else:
                    values = registers[a], registers[b], registers[c]
                    registers[target] = self._function(Opcode(code).name, *values)

    def _function(self, name: str, *operands: Value) -> Value:
        """The value of an elementwise function. Operands beyond those it takes are ignored."""
        operands = operands[: pointwise.num_operands(name)]
        if name == "positive":
            return operands[0]
        if name == "multiply" and _is_constant(operands[0], 1):
            return operands[1]
        if name in ("multiply", "divide") and _is_constant(operands[1], 1):
            return operands[0]
        if name == "add" and _is_constant(operands[0], 0):
            return operands[1]
        return self._operation(name, *operands)

    def _multiply_add(self, a: Value, b: Value, c: Value) -> Value:
        if _is_constant(a, 0) or _is_constant(b, 0):
            return c
        if _is_constant(c, 0):
            return self._function("multiply", a, b)
        return self._operation(MULTIPLY_ADD, a, b, c)

    def _operation(self, name: str, *operands: Value) -> int:
        # The key is a text, because the position 1 and the constant 1.0 would count as equal.
        position = self._positions.setdefault(f"{name}{operands}", len(self.operations))
        if position == len(self.operations):
            self.operations.append(Operation(name, operands))
        return position

    def _read(self, place: Place, i: int, j: int) -> Value:
        owner = place.owner
        if not isinstance(owner, Buffer):
            down, across = place.strides[-2:]
            return _float_at(owner, place.offset + i * down + j * across)

        index = _index(place, i, j)
        if (owner, index) in self.memory:
            return self.memory[owner, index]
        return self._operation(LOAD, self._array_numbers[owner], index)

    def _write(self, place: Place, i: int, j: int, value: Value) -> None:
        assert isinstance(place.owner, Buffer)
        self.memory[place.owner, _index(place, i, j)] = value

    def _entries(self, matrix: Place, work_per_entry: int = 1) -> Iterator[tuple[int, int]]:
        rows, columns = matrix.shape[-2:]
        self._spend(rows * columns * work_per_entry)
        return itertools.product(range(rows), range(columns))

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MAX_WORK:
            raise _UnsuitableError


def _index(place: Place, i: int, j: int) -> int:
    """The position of an entry of a matrix among the vectors of the matrix's buffer."""
    down, across = place.strides[-2:]
    return (place.offset + i * down + j * across) // BYTES


def _float_at(array: Array, offset: int) -> float:
    """The number that lies some bytes after an array's first entry."""
    return ctypes.c_double.from_address(array.ctypes.data + offset).value


def _is_constant(value: Value, constant: float) -> bool:
    return isinstance(value, float) and value == constant
