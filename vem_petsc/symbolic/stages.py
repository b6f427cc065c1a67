"""Run a program in two stages, of which the first reads only the sources that never change.

A residual is assembled many times on the same cells. Its metric, its normals and all else that
follows from the geometry alone then belong to the first stage, whose results can be kept.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.symbolic.bytecode import Bytecode
from vem_petsc.symbolic.graph import Node, SamplePoints, Source, Symbol, Values, apply, leaf
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array


class _FirstStage:
    """The source whose component i stands for output i of the first stage."""

    def sample(self, points: SamplePoints, symbols: list[Symbol]) -> list[Values]:
        raise TypeError("the results of a first stage exist only in bytecode.")


_FIRST_STAGE = _FirstStage()


class Stages:
    """The bytecode of a program, in one stage or two.

    Args:
        program: The program.
        may_change: Tells which sources belong to the second stage. If all of them do, or none,
            there is only one stage.

    Attributes:
        steps: The `Bytecode.steps` of each stage.
        structure: A key that is equal for programs whose `run` makes the same calls.
    """

    def __init__(self, program: Program, may_change: Callable[[Source], bool]) -> None:
        has_both_kinds = len(set(map(may_change, program.inputs))) == 2
        programs = _split(program, may_change) if has_both_kinds else [program]
        self._bytecodes = [Bytecode(stage) for stage in programs]
        self.steps = [bytecode.steps for bytecode in self._bytecodes]

        # `run` lists the values of the program's leaves, followed by the first stage's results.
        self._num_passed = len(programs[0].outputs) if has_both_kinds else 0
        known = [*program.leaves, *map(_stand_in, range(self._num_passed))]
        positions = {node: position for position, node in enumerate(known)}
        self._leaves = tuple(tuple(positions[node] for node in stage.leaves) for stage in programs)

        interpreters = tuple((code.num_registers, code.needs_scipy) for code in self._bytecodes)
        self.structure: Hashable = self._leaves, self._num_passed, interpreters

    def run(self, steps: Sequence[Array], weights: Array, leaves: Sequence[Array]) -> Array:
        """Like `Bytecode.run`, with the steps of each stage."""
        known = list(leaves)
        if self._num_passed:
            ones = linalg.shared(np.ones((1, weights.shape[1])))[:, 0]
            fixed = self._bytecodes[0].run(steps[0], ones, [known[i] for i in self._leaves[0]])
            known += list(fixed.swapaxes(0, 1))
        return self._bytecodes[-1].run(steps[-1], weights, [known[i] for i in self._leaves[-1]])


def _split(program: Program, may_change: Callable[[Source], bool]) -> list[Program]:
    """The program of the largest subexpressions that never change, and that of all the rest."""
    changing = frozenset(node.value for node in program.leaves if may_change(node.value.source))
    stand_ins: dict[Node, Node] = {}
    rebuilt: dict[Node, Node] = {}

    def in_second_stage(node: Node) -> Node:
        if node in rebuilt:
            return rebuilt[node]
        return stand_ins.setdefault(node, _stand_in(len(stand_ins)))

    for node in program.nodes:
        is_fixed = bool(node.symbols) and changing.isdisjoint(node.symbols)
        if is_fixed:
            continue
        operands = [in_second_stage(operand) for operand in node.operands]
        rebuilt[node] = apply(node.operation, *operands) if operands else node

    second = Program(map(in_second_stage, program.outputs))
    return [Program(stand_ins), second]


def _stand_in(output: int) -> Node:
    return leaf(Symbol(_FIRST_STAGE, output, None))
