"""Digital elevation models as surfaces.

`geotiff` and `ascii_grid` read a `Raster` in the units of its file. `map_units` finds the size of
those units in metres. `read_terrain` combines the raster and its scale into a `Terrain`.
"""
