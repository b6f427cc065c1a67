"""PETSc's solvers with our defaults and checks: direct, multigrid, null spaces, Newton."""
