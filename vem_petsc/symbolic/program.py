"""Evaluate expressions at many points, each shared subexpression once."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import llvmlite.binding
import numpy as np

from vem_petsc.symbolic.graph import OPERATIONS, Node, Source, in_order


def _sin(x: Any) -> Any:
    t = np.tan(0.5 * x)
    return 2 * t / (1 + t * t)


def _cos(x: Any) -> Any:
    return 2 / (1 + np.tan(0.5 * x) ** 2) - 1


# With AVX-512, numpy's tan is vectorised, and several times faster than its sin and cos.
_HAS_FAST_TAN = llvmlite.binding.get_host_cpu_features().get("avx512dq", False)
_FUNCTIONS = OPERATIONS | ({"sin": _sin, "cos": _cos} if _HAS_FAST_TAN else {})


class Program:
    """The numpy calls that compute some nodes.

    Attributes:
        outputs: The nodes to compute.
        nodes: The outputs and all their subexpressions, each after its operands.
        leaves: The nodes that are symbols, grouped by source.
        inputs: The sources of those symbols.
    """

    def __init__(self, outputs: Iterable[Node]) -> None:
        self.outputs = list(outputs)
        self.nodes = in_order(self.outputs)
        self._leaves: dict[tuple[Source, int], list[Node]] = {}
        for node in self.nodes:
            if node.operation == "symbol":
                self._leaves.setdefault((node.value.source, node.value.side), []).append(node)
        self.leaves = [node for nodes in self._leaves.values() for node in nodes]
        self.inputs = list(dict.fromkeys(source for source, _ in self._leaves))

    def __call__(self, *points: Any) -> list[Any]:
        """The outputs at some points, as numbers or as arrays that broadcast to their shape.

        Points of interior edges are given twice, as the cell on each side sees them.
        """
        numbers, steps = self._plan
        with np.errstate(all="ignore"):  # A conditional may discard NaN; callers check the rest.
            values = numbers | self.sample(points)
            for node, function, finished in steps:
                values[node] = function(*[values[operand] for operand in node.operands])
                for operand in finished:
                    del values[operand]
        return [values[output] for output in self.outputs]

    def sample(
        self, points: Sequence[Any], is_wanted: Callable[[Source], bool] = lambda source: True
    ) -> dict[Node, Any]:
        """The values of the leaves, or of those of some sources."""
        values: dict[Node, Any] = {}
        for (source, side), leaves in self._leaves.items():
            if is_wanted(source):
                samples = source.sample(points[side], [each.value for each in leaves])
                values.update(zip(leaves, samples, strict=True))
        return values

    @functools.cached_property
    def _plan(self) -> tuple[dict[Node, Any], list[tuple[Node, Any, set[Node]]]]:
        """The numbers, and each step with the values that it is the last to use."""
        last_user = {operand: node for node in self.nodes for operand in node.operands}
        last_user.update((output, output) for output in self.outputs)
        steps = [
            (node, _FUNCTIONS[node.operation], {a for a in node.operands if last_user[a] is node})
            for node in self.nodes
            if node.operands
        ]
        return {node: node.value for node in self.nodes if node.operation == "number"}, steps
