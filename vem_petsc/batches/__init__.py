"""Cells in batches, with their quadrature points and their sizes."""
