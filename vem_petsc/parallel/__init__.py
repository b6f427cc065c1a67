"""Start MPI and PETSc, and move arrays, errors and warnings between ranks.

Nothing here knows of meshes, and nothing here is public.
"""
