"""Solve nonlinear equations with PETSc's SNES: Newton's method, its tests, and bounds."""
