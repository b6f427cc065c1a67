"""Store charts as data: a formula as a list of arithmetic steps, and a spline by its coefficients.

docs/reference/checkpoint.md describes the kinds of chart and the steps.
"""

import json
from collections.abc import Sequence

import numpy as np

from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage
from vem_petsc.parallel.collective import collective
from vem_petsc.surface.faces import FaceMetric, Warp, polyhedral_metric
from vem_petsc.surface.level_set import POINT, LevelSet, Lift
from vem_petsc.surface.metric import PLANE, Metric
from vem_petsc.surface.points import PARAMETERS
from vem_petsc.surface.spline import Spline, SplineChart
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import OPERATIONS, Node, Symbol, apply, in_order, leaf, number
from vem_petsc.utilities.arrays import Array

_SPLINE_ARRAYS = ("coefficients", "origin", "to_pixels")
_SOURCE_NAMES = {COORDINATE: "s", POINT: "x", PARAMETERS: "parameter"}


def add_chart(addition: Addition, group: str, metric: Metric, is_root: bool) -> None:
    """Add a chart to what is to be written. All ranks have the chart, so only rank 0 gives rows."""
    kind, arrays = _as_arrays(metric)
    addition.attributes[group] = {"kind": kind}
    for name, rows in arrays.items():
        addition.arrays[f"{group}/{name}"] = rows if is_root else rows[:0]


def read_chart(reader: Reader, group: str) -> Metric:
    """Read a chart that `add_chart` has stored. Collective."""
    kind = str(reader.attributes(group).get("kind"))
    if kind == "plane":
        return PLANE

    names = _SPLINE_ARRAYS if kind == "spline" else ("formula",)
    arrays = [reader.whole(f"{group}/{name}") for name in names]
    with collective(reader.comm), as_damage():
        metric = _from_arrays(kind, arrays)
    return metric


def _as_arrays(metric: Metric) -> tuple[str, dict[str, Array]]:
    """The kind of a chart, and its datasets by name."""
    if metric is PLANE:
        return "plane", {}

    sources = {symbol.source for node in metric.position for symbol in node.symbols}
    splines = [source for source in sources if isinstance(source, Spline)]
    if splines:
        return "spline", {name: getattr(splines[0], name) for name in _SPLINE_ARRAYS}
    lifts = [source for source in sources if isinstance(source, Lift)]
    if lifts:
        return "level set", {"formula": _encoded([lifts[0].level_set.value])}

    kind = "faces" if isinstance(metric, FaceMetric) else "formula"
    return kind, {"formula": _encoded(metric.position)}


def _from_arrays(kind: str, arrays: list[Array]) -> Metric:
    """The inverse of `_as_arrays`, for any chart but the plane."""
    if kind == "spline":
        return SplineChart(Spline(*arrays))._metric
    if kind == "level set":
        return Lift(LevelSet(*_decoded(*arrays))).metric
    if kind == "faces":
        return polyhedral_metric(np.array(_decoded(*arrays)))
    if kind == "formula":
        return Metric(_decoded(*arrays))
    raise KeyError(kind)


def _encoded(results: Sequence[Node]) -> Array:
    """Encode a formula as JSON bytes that list its steps, and which steps are its results."""
    positions = {node: position for position, node in enumerate(in_order(results))}
    formula = {
        "steps": [_step(node, positions) for node in positions],
        "results": [positions[node] for node in results],
    }
    return np.frombuffer(json.dumps(formula).encode(), np.uint8)


def _step(node: Node, positions: dict[Node, int]) -> list[str | float]:
    """A node as a name and its arguments. An operand is given by its position among the steps."""
    if node.operands:
        return [node.operation, *(positions[operand] for operand in node.operands)]
    if node.operation == "number":
        return ["number", node.value]

    symbol = node.value
    if isinstance(symbol.source, Warp):
        return ["warp", symbol.source.first]
    return [_SOURCE_NAMES[symbol.source], symbol.component]


def _decoded(text: Array) -> list[Node]:
    """The inverse of `_encoded`. Steps name only arithmetic, so a file cannot run code."""
    formula = json.loads(text.tobytes())
    nodes: list[Node] = []
    for name, *arguments in formula["steps"]:
        if name in OPERATIONS:
            operands = [nodes[position] for position in arguments]
            nodes.append(apply(name, *operands))
        else:
            nodes.append(_leaf(name, *arguments))
    return [nodes[position] for position in formula["results"]]


def _leaf(name: str, argument: float) -> Node:
    """The node of a step that has no operands."""
    if name == "number":
        return number(argument)
    if name == "s":
        return leaf(Symbol(COORDINATE, int(argument)))
    if name == "x":
        return POINT[int(argument)]
    if name == "parameter":
        return PARAMETERS[int(argument)]
    if name == "warp":
        return leaf(Symbol(Warp(int(argument))))
    raise KeyError(name)
