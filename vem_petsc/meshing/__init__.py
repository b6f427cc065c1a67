"""Everything that makes a mesh. `vem_petsc.mesh` exports the public functions."""
