"""Advance equations in time with PETSc's TS."""
