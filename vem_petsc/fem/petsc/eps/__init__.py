"""Eigenvalues, on SLEPc's EPS."""
