"""What the readers of all formats share: numbers from text, bytes, XML, HDF5 and netCDF."""
