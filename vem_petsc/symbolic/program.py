"""Evaluate expressions at many points with numpy, computing each shared subexpression once."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import llvmlite.binding
import numpy as np

from vem_petsc.symbolic.graph import OPERATIONS, Node, SamplePoints, Source, Values, in_order


def _sin_by_half_angle(x: Values) -> Values:
    t = np.tan(0.5 * x)
    return 2 * t / (1 + t * t)


def _cos_by_half_angle(x: Values) -> Values:
    return 2 / (1 + np.tan(0.5 * x) ** 2) - 1


_FUNCTIONS = dict(OPERATIONS)
# With AVX-512, numpy's tan is vectorised, and several times faster than numpy's sin and cos.
if llvmlite.binding.get_host_cpu_features().get("avx512dq", False):
    _FUNCTIONS |= {"sin": _sin_by_half_angle, "cos": _cos_by_half_angle}


class _Step(NamedTuple):
    """One call of numpy.

    Attributes:
        node: The node whose values it computes.
        function: The function of the node's operation.
        expired: The operands that no later step needs, so that their values can be freed.
    """

    node: Node
    function: Callable[..., Values]
    expired: set[Node]


class Program:
    """The sequence of numpy calls that computes some expressions.

    Attributes:
        outputs: The expressions to compute.
        nodes: The outputs and all their subexpressions, each after its operands.
        leaves: The nodes that are symbols, grouped by source.
        inputs: The sources of those symbols.
    """

    def __init__(self, outputs: Iterable[Node]) -> None:
        self.outputs = list(outputs)
        self.nodes = in_order(self.outputs)

        # Each source is sampled once for each side of an interior edge.
        self._leaf_groups: dict[tuple[Source, int], list[Node]] = {}
        for node in self.nodes:
            if node.operation == "symbol":
                symbol = node.value
                self._leaf_groups.setdefault((symbol.source, symbol.side), []).append(node)

        self.leaves = [node for group in self._leaf_groups.values() for node in group]
        self.inputs = list(dict.fromkeys(source for source, _ in self._leaf_groups))

    def __call__(self, *points: SamplePoints) -> list[Values]:
        """The values of the outputs at some points.

        Points on interior edges are given twice, as the cell on each side of the edge sees them.
        """
        # A conditional may discard a NaN, so no warning is due. Callers check the outputs.
        with np.errstate(all="ignore"):
            values = self._numbers | self.sample(points)
            for node, function, expired in self._steps:
                values[node] = function(*[values[operand] for operand in node.operands])
                for operand in expired:
                    del values[operand]
        return [values[output] for output in self.outputs]

    def sample(
        self,
        points: Sequence[SamplePoints],
        is_wanted: Callable[[Source], bool] = lambda source: True,
    ) -> dict[Node, Values]:
        """The values of the leaves whose source `is_wanted`, given the points on each side."""
        values: dict[Node, Values] = {}
        for (source, side), leaves in self._leaf_groups.items():
            if is_wanted(source):
                samples = source.sample(points[side], [leaf.value for leaf in leaves])
                values.update(zip(leaves, samples, strict=True))
        return values

    def last_users(self) -> dict[Node, Node]:
        """For each node that is an operand, the last of `nodes` that uses it."""
        return {operand: node for node in self.nodes for operand in node.operands}

    @functools.cached_property
    def _numbers(self) -> dict[Node, Values]:
        return {node: node.value for node in self.nodes if node.operation == "number"}

    @functools.cached_property
    def _steps(self) -> list[_Step]:
        last_users = self.last_users()
        outputs = set(self.outputs)

        steps = []
        for node in self.nodes:
            if node.operands:
                last_used = {operand for operand in node.operands if last_users[operand] is node}
                steps.append(_Step(node, _FUNCTIONS[node.operation], last_used - outputs))
        return steps
