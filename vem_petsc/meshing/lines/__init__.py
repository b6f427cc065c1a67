"""Lines that the edges of a mesh must follow, such as rivers, faults and interfaces.

`polylines` checks the user's argument, and `network` fits the lines to each other and to a region.
`locate` finds their edges in a mesh. All three work on `segments`. `flipping` mends Gmsh's
triangles along the lines.
"""
