"""Dirichlet boundary conditions."""
