"""Write meshes and functions for other programs."""
