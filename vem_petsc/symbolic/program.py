"""Evaluate expressions at many points, each shared subexpression once."""

from collections.abc import Iterable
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
        inputs: The sources of its leaves.
    """

    def __init__(self, outputs: Iterable[Node]) -> None:
        self.outputs = list(outputs)
        nodes = in_order(self.outputs)
        self._numbers = {node: node.value for node in nodes if node.operation == "number"}
        self._leaves: dict[tuple[Source, int], list[Node]] = {}
        for node in nodes:
            if node.operation == "symbol":
                self._leaves.setdefault((node.value.source, node.value.side), []).append(node)
        self.inputs = list(dict.fromkeys(source for source, _ in self._leaves))

        # Dropping each value after its last use keeps the work in the processor's cache.
        last_user = {operand: node for node in nodes for operand in node.operands}
        last_user.update((output, output) for output in self.outputs)
        self._steps = [
            (node, _FUNCTIONS[node.operation], {a for a in node.operands if last_user[a] is node})
            for node in nodes
            if node.operands
        ]

    def __call__(self, *points: Any) -> list[Any]:
        """The outputs at some points, as numbers or as arrays that broadcast to their shape.

        Points of interior edges are given twice, as the cell on each side sees them.
        """
        values: dict[Node, Any] = dict(self._numbers)
        with np.errstate(all="ignore"):  # A conditional may discard NaN; callers check the rest.
            for (source, side), leaves in self._leaves.items():
                samples = source.sample(points[side], [each.value for each in leaves])
                values.update(zip(leaves, samples, strict=True))
            for node, function, finished in self._steps:
                values[node] = function(*[values[operand] for operand in node.operands])
                for operand in finished:
                    del values[operand]
        return [values[output] for output in self.outputs]
