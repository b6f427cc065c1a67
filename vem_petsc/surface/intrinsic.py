"""A surface that has a metric G(s), but no embedding in space.

The point x is the chart coordinate s. A vector is given by its two components in the orthonormal
frame J⁻¹ ∂/∂s, where J = √G. So lengths, areas, normals and scalar products need nothing new. The
frame turns from place to place, which adds a term to a divergence; see `Metric.frame_divergence`.
"""

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.graph import ZERO, Node, apply
from vem_petsc.symbolic.identities import residues
from vem_petsc.utilities.arrays import Array


class IntrinsicMetric(Metric):
    """The metric with the entries G₁₁, G₁₂ and G₂₂.

    Attributes:
        entries: Those three expressions.
    """

    is_intrinsic = True

    def __init__(self, g11: Node, g12: Node, g22: Node) -> None:
        self.entries = [g11, g12, g22]
        self.position = list(CHART_COORDINATES)
        self.dim = 2

        is_conformal = not any(residues([g11 - g22, g12]))
        if is_conformal:
            root = apply("sqrt", g11)
            jacobian = np.array([[root, ZERO], [ZERO, root]], object)
        else:
            density = apply("sqrt", g11 * g22 - g12 * g12)
            scale = 1 / apply("sqrt", g11 + g22 + 2 * density)
            jacobian = np.array([[g11 + density, g12], [g12, g22 + density]], object) * scale
        self._set_jacobian(jacobian)

        weighted = self.inverse * self.density
        self.frame_divergence = sum(_along(axis, weighted[axis]) for axis in (0, 1)) / self.density

    def error(self, fault: str, point: ChartPoints) -> MeshError:
        return MeshError(
            f"the metric is not finite and positive definite at s = "
            f"{format_point(point.coordinates[:, 0])}; mesh a region on which it is."
        )


def _along(axis: int, nodes: Array) -> Array:
    """The derivatives of some expressions along a chart coordinate."""
    return np.array(list(map(along_axis(axis), nodes)), object)
