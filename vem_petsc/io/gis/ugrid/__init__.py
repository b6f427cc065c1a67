"""Time series in the UGRID convention of netCDF.

`layout` describes a mesh and its fields in UGRID's terms, `store` keeps them in a file on rank 0,
and `file` is what users hold.
"""
