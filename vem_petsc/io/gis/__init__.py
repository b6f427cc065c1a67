"""The files of geographic information systems: rasters, rain, outlines and results.

`maps` converts between a mesh's coordinates and a file's. `overlaps` intersects polygons with
pixels, and `footprint` applies that to a mesh. The other modules each read or write one kind of
file.
"""
