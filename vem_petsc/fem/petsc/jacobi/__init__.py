"""The iteration of `JacobiProblem`: the Neumann-Neumann method with a balancing coarse level.

`decomposition` tears the space into subdomains, `subdomains` solves in each, `interface` glues them
and makes a sweep, and `balancing` is the coarse level.
"""
