"""Split all of a mesh's cells, or some of them."""
