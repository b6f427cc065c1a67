"""XDMF files with the calls of DOLFINx. `io.formats` has the reader of their grids."""
