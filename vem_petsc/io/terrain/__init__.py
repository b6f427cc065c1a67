"""Digital elevation models as surfaces.

`geotiff` and `ascii_grid` read a `Raster` in the units of its file, `map_units` finds how many
metres those are, and `read_terrain` makes a `Terrain` from both.
"""
