"""Compile a UFL form into coefficients, stabilisation weights and degrees of quadrature."""
