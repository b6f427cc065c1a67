"""Find points on a mesh, and the values of functions there."""
