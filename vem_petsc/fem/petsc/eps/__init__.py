"""Symmetric generalised eigenvalue problems A x = λ M x, by SLEPc's EPS or by direct methods."""
