"""Elevation models as surfaces."""
