"""Compute a function's degrees of freedom from an expression or another function."""
