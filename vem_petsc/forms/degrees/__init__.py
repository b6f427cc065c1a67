"""The degrees of quadrature and of projection that each cell needs."""
