"""XDMF, with its numbers in HDF5. `io/xdmf_file.py` has the class that users hold."""
