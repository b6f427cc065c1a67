"""Meshes and functions in one HDF5 file, for any number of ranks; see docs/checkpoints.md."""
