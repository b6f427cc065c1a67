"""Cells for polygons in space, each with a chart of its own. Internal."""
