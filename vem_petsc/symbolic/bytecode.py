"""A program as steps for `pointwise.evaluate`, which needs no compiler and makes no temporaries."""

import numpy as np

from vem_petsc.kernels import linalg, pointwise
from vem_petsc.kernels.pointwise import CODES, END, LEAF, NUMBER, RESULT
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_POINTS_AT_ONCE = 48


class Bytecode:
    """Computes a program's outputs times some weights, in lanes.

    The numbers of steps and of registers are rounded up, so that one tape serves many programs.

    Attributes:
        steps: The steps, followed by the numbers that they use.
        num_registers: How many intermediate values are kept at once.
    """

    def __init__(self, program: Program) -> None:
        rows = {node: row for row, node in enumerate(program.leaves, 1)}
        results = {node: row for row, node in enumerate(program.outputs)}
        last_user = {operand: node for node in program.nodes for operand in node.operands}
        first_number = len(program.nodes) + len(results) + 2
        steps, numbers = [(LEAF, 0, 0, 0, 0)], list[float]()  # Register 0 keeps the weights.
        registers = dict[Node, int]()
        free = list[int]()
        count = 1
        for node in program.nodes:
            read = [registers[operand] for operand in node.operands]
            free += {registers[each] for each in node.operands if last_user[each] is node}
            registers[node], count = (free.pop(), count) if free else (count, count + 1)
            if node.operands:
                steps.append((CODES[node.operation], registers[node], *(read * 3)[:3]))  # type: ignore[arg-type]
            elif node in rows:
                steps.append((LEAF, registers[node], rows[node], 0, 0))
            else:
                steps.append((NUMBER, registers[node], first_number + len(numbers), 0, 0))
                numbers.append(node.value)
            if node in results:
                steps.append((RESULT, results[node], registers[node], 0, 0))

        self._count = len(results)
        self.num_registers = _rounded(count, 32)
        self.steps = np.zeros((1, _rounded(first_number + len(numbers), 4096), 1, WIDTH))
        self.steps[0, :first_number, 0].view(np.int32)[:, :5] = [*steps, (END, 0, 0, 0, 0)]
        self.steps[0, first_number:][: len(numbers)] = np.reshape(numbers, (-1, 1, 1))

    @staticmethod
    def can_run(program: Program) -> bool:
        """Whether there is a step for each of its functions; Bessel's have none."""
        return all(node.operation in CODES for node in program.nodes if node.operands)

    def run(self, steps: Array, weights: Array, leaves: list[Array]) -> Array:
        """The results (outputs, points), given the tape's inputs for `steps` and for the leaves."""
        groups, count = weights.shape[:2]
        values = linalg.empty(groups, 1 + len(leaves), count)
        for row, each in enumerate([weights, *leaves]):
            values[:, row] = each
        results = linalg.empty(groups, self._count, count)
        parts = -(-count // _POINTS_AT_ONCE)
        work = linalg.empty(1, self.num_registers, -(-count // parts))
        pointwise.evaluate(0, results, values, steps, work)
        return results


def _rounded(count: int, least: int) -> int:
    return max(1 << (count - 1).bit_length(), least)
