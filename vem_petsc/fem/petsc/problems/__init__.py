"""One file for each public problem class."""
