"""Cells for a region of the plane. Internal."""
