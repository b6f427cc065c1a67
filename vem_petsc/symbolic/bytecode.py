"""Translate a `Program` into bytecode for the interpreter `pointwise.evaluate`.

The bytecode is an input of a tape like any other array, so a new expression needs neither a
compiler nor a new tape. The interpreter keeps all intermediate values in a few registers.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from vem_petsc.kernels import linalg, pointwise
from vem_petsc.kernels.machine import python_call
from vem_petsc.kernels.opcodes import END, LEAF, NUMBER, RESULT, UNCOMPILED, decode, numpy_function
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_POINTS_AT_ONCE = 48  # The most points that a register holds.

# The numbers of registers and of rows of bytecode are rounded up to a power of two, and to at least
# the minima below. Most programs then have arrays of the same shape, and so share a tape.
_MIN_REGISTERS = 32
_MIN_ROWS = 4096

# The weights are the first row of the interpreter's leaves, and they stay in the first register.
_WEIGHTS = 0

_CODES = pointwise.CODES | UNCOMPILED
_SCIPY_FUNCTIONS = {code: numpy_function(name) for name, code in UNCOMPILED.items()}


class _Step(NamedTuple):
    """A row of bytecode; `pointwise.evaluate` explains the fields."""

    code: int
    target: int = 0
    a: int = 0
    b: int = 0
    c: int = 0


class Bytecode:
    """Computes the outputs of a program times some weights, for cells in lanes.

    Attributes:
        steps: An array (rows, 1) in lanes. Its rows hold the steps, and after them the numbers that
            the steps use.
        num_registers: How many intermediate values can be kept at once.
        needs_scipy: Whether the program has a function that the compiled interpreter lacks.
    """

    def __init__(self, program: Program) -> None:
        registers = _allocate_registers(program)
        self.num_registers = _round_up(max(registers.values(), default=0) + 1, _MIN_REGISTERS)
        self.needs_scipy = any(node.operation in UNCOMPILED for node in program.nodes)

        leaf_rows = {node: row for row, node in enumerate(program.leaves, 1)}
        result_rows = {node: row for row, node in enumerate(program.outputs)}
        self._num_results = len(result_rows)

        # Besides a step for each node and each result, one loads the weights and one is END.
        num_steps = len(program.nodes) + len(result_rows) + 2
        steps = [_Step(LEAF, _WEIGHTS, _WEIGHTS)]
        numbers: list[float] = []
        for node in program.nodes:
            register = registers[node]
            if node.operands:
                read = [registers[operand] for operand in node.operands]
                a, b, c = (read * 3)[:3]  # Unused operands must repeat one that is used.
                steps.append(_Step(_CODES[node.operation], register, a, b, c))
            elif node in leaf_rows:
                steps.append(_Step(LEAF, register, leaf_rows[node]))
            else:
                steps.append(_Step(NUMBER, register, num_steps + len(numbers)))
                numbers.append(node.value)

            if node in result_rows:
                steps.append(_Step(RESULT, result_rows[node], register, _WEIGHTS))
        steps.append(_Step(END))
        self.steps = _encode(steps, numbers)

    def run(self, steps: Array, weights: Array, leaves: list[Array]) -> Array:
        """The program's outputs times the weights, as a matrix (outputs, points).

        Args:
            steps: The input of the tape through which `self.steps` arrives.
            weights: A weight for each point.
            leaves: The values at the points of each of the program's leaves.
        """
        groups, num_points = weights.shape[:2]
        inputs = linalg.empty(groups, 1 + len(leaves), num_points)
        for row, values in enumerate([weights, *leaves]):
            inputs[:, row] = values

        results = linalg.empty(groups, self._num_results, num_points)
        if self.needs_scipy:
            _evaluate_with_scipy(results, inputs, steps, self.num_registers)
            return results

        num_passes = math.ceil(num_points / _POINTS_AT_ONCE)
        registers = linalg.empty(1, self.num_registers, math.ceil(num_points / num_passes))
        pointwise.evaluate(0, results, inputs, steps, registers)
        return results


@python_call
def _evaluate_with_scipy(results: Array, leaves: Array, steps: Array, num_registers: int) -> None:
    """Like `pointwise.evaluate`, but Python takes each step, at all the points at once."""
    groups, _, num_points, _ = results.shape
    registers = linalg.empty(num_registers, groups, 1, num_points)
    for code, target, a, b, c in decode(steps):
        if code == LEAF:
            registers[target] = leaves[:, a, None]
        elif code == NUMBER:
            registers[target] = steps[0, a, 0]
        elif code == RESULT:
            np.multiply(registers[a], registers[b], out=results[:, target, None])
        elif code in _SCIPY_FUNCTIONS:
            registers[target] = _SCIPY_FUNCTIONS[code](_merged(registers[a]), _merged(registers[b]))
        else:
            pointwise.apply(code, registers[target], registers[a], registers[b], registers[c])


def _merged(values: Array) -> Array | float:
    """A single number if all the values are equal, so that a costly function is evaluated once."""
    first = values.flat[0]
    return first if (values == first).all() else values


def _allocate_registers(program: Program) -> dict[Node, int]:
    """The register of each node. A register is free again after the last use of its value."""
    last_users = program.last_users()
    registers: dict[Node, int] = {}
    free: list[int] = []
    count = _WEIGHTS + 1
    for node in program.nodes:
        free += {registers[operand] for operand in node.operands if last_users[operand] is node}
        if free:
            registers[node] = free.pop()
        else:
            registers[node] = count
            count += 1
    return registers


def _encode(steps: list[_Step], numbers: list[float]) -> Array:
    """Pack steps and numbers into one array of floats, since a tape takes no other inputs."""
    count = len(steps) + len(numbers)
    array = np.zeros((1, _round_up(count, _MIN_ROWS), 1, WIDTH))
    rows = array[0, :, 0]

    words = np.fromiter(itertools.chain.from_iterable(steps), np.int32).reshape(len(steps), -1)
    rows.view(np.int32)[: len(steps), : words.shape[1]] = words
    rows[len(steps) : count] = np.reshape(numbers, (-1, 1))
    return array


def _round_up(count: int, minimum: int) -> int:
    """The smallest power of two that is at least `count` and `minimum`."""
    return max(1 << (count - 1).bit_length(), minimum)
