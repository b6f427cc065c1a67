"""Small tools that know nothing of meshes or elements, such as ragged arrays and caches."""
