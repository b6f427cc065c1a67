"""The iteration of `JacobiProblem`: the Neumann-Neumann method with a balancing coarse level.

`decomposition` splits the space into subdomains, and `subdomains` solves in each of them.
`interface` joins the subdomains and preconditions the joined system. `balancing` is the coarse
level.
"""
