"""Charts: maps from a region of the plane onto a piece of a surface."""

from vem_petsc.surface.chart import Chart, chart_coordinate, monge, stereographic

__all__ = ["Chart", "chart_coordinate", "monge", "stereographic"]
