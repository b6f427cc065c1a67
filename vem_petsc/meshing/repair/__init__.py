"""Checks and repairs for the polygons that a user gives. Internal."""
