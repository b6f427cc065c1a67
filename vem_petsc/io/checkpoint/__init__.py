"""Meshes and functions in one HDF5 file, for any number of ranks.

docs/reference/checkpoint.md describes the format.
"""
