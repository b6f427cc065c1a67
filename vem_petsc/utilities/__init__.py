"""Small tools that know nothing of meshes or elements: for arrays, graphs and caches."""
