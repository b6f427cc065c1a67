"""Nonlinear equations, on PETSc's SNES."""
