"""Centroidal Voronoi meshes of a region."""
