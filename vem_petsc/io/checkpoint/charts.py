"""Charts as data: lists of arithmetic steps, and the coefficients of splines."""

import json
from collections.abc import Callable, Sequence
from typing import Any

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

_LEAVES: dict[str, Callable[[Any], Node]] = {
    "number": number,
    "s": lambda axis: leaf(Symbol(COORDINATE, int(axis))),
    "x": lambda axis: POINT[int(axis)],
    "parameter": lambda index: PARAMETERS[int(index)],
    "warp": lambda first: leaf(Symbol(Warp(int(first)))),
}
_NAMES = {COORDINATE: "s", POINT: "x", PARAMETERS: "parameter"}
_SPLINE = "coefficients", "origin", "to_pixels"
_OF_FORMULAS: dict[str, Callable[[list[Node]], Metric]] = {
    "formula": Metric,
    "faces": lambda position: polyhedral_metric(np.array(position)),
    "level set": lambda value: Lift(LevelSet(*value)).metric,
}


def add_chart(addition: Addition, group: str, metric: Metric, is_root: bool) -> None:
    """Add a chart to what is to be written. All ranks have it, so only rank 0 gives its rows."""
    sources = {symbol.source for node in metric.position for symbol in node.symbols}
    arrays: dict[str, Array] = {}
    if metric is PLANE:
        kind = "plane"
    elif splines := [each for each in sources if isinstance(each, Spline)]:
        kind = "spline"
        arrays = {name: getattr(splines[0], name) for name in _SPLINE}
    elif lifts := [each for each in sources if isinstance(each, Lift)]:
        kind = "level set"
        arrays = {"formula": _encoded([lifts[0].level_set.value])}
    else:
        kind = "faces" if isinstance(metric, FaceMetric) else "formula"
        arrays = {"formula": _encoded(metric.position)}
    addition.facts[group] = {"kind": kind}
    addition.arrays |= {f"{group}/{n}": rows if is_root else rows[:0] for n, rows in arrays.items()}


def read_chart(reader: Reader, group: str) -> Metric:
    """Read a chart that `add_chart` has stored. Collective."""
    kind = reader.facts(group).get("kind")
    if kind == "plane":
        return PLANE
    names = _SPLINE if kind == "spline" else ["formula"]
    arrays = [reader.whole(f"{group}/{name}") for name in names]
    with collective(reader.comm), as_damage():
        if kind == "spline":
            metric = SplineChart(Spline(*arrays))._metric
        else:
            metric = _OF_FORMULAS[str(kind)](_decoded(*arrays))
    return metric


def _encoded(results: Sequence[Node]) -> Array:
    """The bytes of a formula in JSON: its steps, which refer to earlier ones, and its results."""
    places = {node: place for place, node in enumerate(in_order(results))}

    def step(node: Node) -> list[Any]:
        if node.operation != "symbol":
            return [node.operation, *([places[each] for each in node.operands] or [node.value])]
        source = node.value.source
        is_warp = isinstance(source, Warp)
        return ["warp", source.first] if is_warp else [_NAMES[source], node.value.component]

    formula = {"steps": list(map(step, places)), "results": [places[node] for node in results]}
    return np.frombuffer(json.dumps(formula).encode(), np.uint8)


def _decoded(text: Array) -> list[Node]:
    """The results of an encoded formula. Steps name only arithmetic, so a file cannot run code."""
    formula = json.loads(text.tobytes())
    nodes = list[Node]()
    for name, *arguments in formula["steps"]:
        if name in OPERATIONS:
            nodes.append(apply(name, *(nodes[place] for place in arguments)))
        else:
            nodes.append(_LEAVES[name](*arguments))
    return [nodes[place] for place in formula["results"]]
