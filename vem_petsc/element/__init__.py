"""The virtual element: arrays in, arrays out. Internal; it knows nothing of MPI or PETSc."""
