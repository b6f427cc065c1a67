"""Make centroidal Voronoi meshes of a region.

`create` runs these steps:

1. `scattering` places the first *sites*, the points that generate the cells.
2. `lloyd` moves each site to the centroid of its cell, which `centroids` finds.
3. `diagram` makes the Voronoi diagram, and `tiling` fits it to the region. With lines,
   `cutting` fits it to those as well, and `merging` removes the fragments.
4. `tidying` removes short edges, and `levelling` evens out the areas in the metric of `sizing`.
"""
