"""Scalar expressions of the chart coordinates, made from UFL's. Internal."""
