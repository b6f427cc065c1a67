"""Sparsity, insertion, and the assembly of PETSc's matrices and vectors."""
