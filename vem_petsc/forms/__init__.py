"""A UFL form becomes coefficients at quadrature points, and then element tensors. Internal."""
