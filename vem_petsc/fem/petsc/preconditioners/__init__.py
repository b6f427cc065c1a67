"""Our preconditioners, and the options that choose those of PETSc."""
