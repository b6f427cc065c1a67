"""Charts, which map a region of the plane onto a piece of a surface, their metrics and curvature.

A `Chart` is written in UFL, and `monge` and `stereographic` make common ones. Internally, the faces
of a surface mesh, a level set, a spline through a grid of heights and a deformation give charts
too.
"""

from vem_petsc.surface.chart import Chart, chart_coordinate, monge, stereographic
from vem_petsc.surface.curvature import gaussian_curvature, mean_curvature, shape_operator

__all__ = [
    "Chart",
    "chart_coordinate",
    "gaussian_curvature",
    "mean_curvature",
    "monge",
    "shape_operator",
    "stereographic",
]
