"""Numbers from text, XML, HDF5 and netCDF, within limits on their size."""
