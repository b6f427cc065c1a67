"""Reconstruct the smooth surface through the vertices of a mesh.

The method is the weighted averaging of local fittings (WALF) of Jiao and Wang (2012):

1. `creases` finds the sharp edges, and cuts the mesh open along them.
2. `fits` gives each vertex a polynomial height over its tangent plane, from its `stencils`.
3. `curves` gives each sharp edge a curve through the vertices of its crease or rim.
4. `shapes` averages the fits of each face's corners. Faces that would then fold stay flat.

`smooth` is the entry point, and `report` words what the user is told.
"""
