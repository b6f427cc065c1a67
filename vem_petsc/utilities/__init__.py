"""Small helpers that know nothing of meshes: ragged arrays, graphs and caches."""
