"""Polygons, their patches and quadrature, and the orthonormal basis on them."""
