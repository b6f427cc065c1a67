"""Rain that changes with time.

`gauge` and `netcdf_grid` read what a file states, as a `Record`. `records` finds the intervals and
the rates that a record means, and `read_rain` lays them on a mesh as a `Rain`.
"""
