"""Time stepping, on PETSc's TS."""
