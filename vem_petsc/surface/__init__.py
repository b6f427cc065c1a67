"""Charts, which map a region of the plane onto a piece of a surface, and their metrics.

A `Chart` is written in UFL, and `monge` and `stereographic` make common ones. Internally, the faces
of a surface mesh, a level set and a spline through a grid of heights give charts too.
"""

from vem_petsc.surface.chart import Chart, chart_coordinate, monge, stereographic

__all__ = ["Chart", "chart_coordinate", "monge", "stereographic"]
