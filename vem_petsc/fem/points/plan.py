"""The *plan* of a mesh on Monge charts (s₁, s₂, height): its cells as seen from above."""

from vem_petsc.mesh.embedding import STILL
from vem_petsc.mesh.geometry import CellGeometry, Geometry
from vem_petsc.surface.metric import PLANE
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.utilities.cache import cached


def has_plan(geometry: CellGeometry) -> bool:
    """Whether x and y are the chart coordinates, as on a plane mesh and on a Monge chart."""
    return all(metric.position[:2] == list(CHART_COORDINATES) for metric in geometry.metrics)


def plan_of(geometry: Geometry) -> Geometry:
    """The same cells in the plane z = 0. The geometry must have a plan. Collective."""
    return geometry if geometry.is_in_chart else _flattened(geometry)


@cached
def _flattened(geometry: Geometry) -> Geometry:
    return geometry.deformed([PLANE] * len(geometry.metrics), geometry.cells.parameters, STILL)
