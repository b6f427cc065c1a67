"""The Jacobi iteration: subdomains, their interface, and its coarse level."""
