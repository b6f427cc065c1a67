"""Make meshes: from regions, from atlases of charts, from users' arrays and from other meshes.

`vem_petsc.mesh` exports the public functions.
"""
