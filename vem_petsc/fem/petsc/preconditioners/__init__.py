"""The library's own preconditioners, and the options that choose those of PETSc."""
