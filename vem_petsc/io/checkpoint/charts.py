"""Store charts as data: a formula by its steps, and a spline by its coefficients.

docs/reference/checkpoint.md describes the kinds of chart.
"""

import numpy as np

from vem_petsc.io.checkpoint.arrays import Addition, Attributes, Reader, as_damage
from vem_petsc.io.checkpoint.formulas import Decoder, encoded
from vem_petsc.parallel.collective import collective
from vem_petsc.surface.deformed import DeformedMetric
from vem_petsc.surface.faces import FaceMetric, polyhedral_metric
from vem_petsc.surface.intrinsic import IntrinsicMetric
from vem_petsc.surface.level_set import LevelSet, Lift
from vem_petsc.surface.metric import PLANE, Metric
from vem_petsc.surface.spline import Georeference, Spline, SplineChart
from vem_petsc.utilities.arrays import Array

_SPLINE_ARRAYS = ("coefficients", "origin", "to_pixels")


def least_version(metric: Metric) -> int:
    """The earliest version of the format that can hold a chart."""
    is_new = isinstance(metric, DeformedMetric | IntrinsicMetric) or metric.shape_degree > 0
    return 2 if is_new else 1


def add_chart(addition: Addition, group: str, metric: Metric, is_root: bool) -> None:
    """Add a chart to what is to be written. All ranks have the chart, so only rank 0 gives rows."""
    kind, arrays = _as_arrays(metric)
    addition.attributes[group] = {"kind": kind} | _map_attributes(metric)
    for name, rows in arrays.items():
        addition.arrays[f"{group}/{name}"] = rows if is_root else rows[:0]


def read_chart(reader: Reader, group: str, decode: Decoder) -> Metric:
    """Read a chart that `add_chart` has stored. Collective."""
    attributes = reader.attributes(group)
    kind = str(attributes.get("kind"))
    if kind == "plane":
        return PLANE

    names = _SPLINE_ARRAYS if kind == "spline" else ("formula",)
    arrays = [reader.whole(f"{group}/{name}") for name in names]
    with collective(reader.comm), as_damage():
        metric = _from_arrays(kind, arrays, decode)
        height = height_of(metric)
        if isinstance(height, Spline) and "crs" in attributes:
            x_scale, y_scale = map(float, attributes["scale"])
            height.georeference = Georeference(str(attributes["crs"]), (x_scale, y_scale))
    return metric


def height_of(metric: Metric) -> Lift | Spline | None:
    """The source of a chart that is no formula, if it has one."""
    return next((source for source in metric.sources if isinstance(source, Lift | Spline)), None)


def _map_attributes(metric: Metric) -> Attributes:
    """The attributes that say which map a terrain's chart is on. Other charts have none."""
    height = height_of(metric)
    if not isinstance(height, Spline) or height.georeference is None:
        return {}
    return {"crs": height.georeference.wkt, "scale": list(height.georeference.scale)}


def _as_arrays(metric: Metric) -> tuple[str, dict[str, Array]]:
    """The kind of a chart, and its datasets by name."""
    if metric is PLANE:
        return "plane", {}
    if isinstance(metric, IntrinsicMetric):
        return "metric", {"formula": encoded(metric.entries)}

    height = height_of(metric)
    if isinstance(height, Spline):
        return "spline", {name: getattr(height, name) for name in _SPLINE_ARRAYS}
    if isinstance(height, Lift):
        return "level set", {"formula": encoded([height.level_set.value])}

    kind = "faces" if isinstance(metric, FaceMetric) else "formula"
    return kind, {"formula": encoded(metric.position)}


def _from_arrays(kind: str, arrays: list[Array], decode: Decoder) -> Metric:
    """The inverse of `_as_arrays`, for any chart but the plane."""
    if kind == "spline":
        return SplineChart(Spline(*arrays))._metric
    if kind == "level set":
        return Lift(LevelSet(*decode(*arrays))).metric
    if kind == "faces":
        return polyhedral_metric(np.array(decode(*arrays)))
    if kind == "formula":
        return Metric(decode(*arrays))
    if kind == "metric":
        return IntrinsicMetric(*decode(*arrays))
    raise KeyError(kind)
