"""The commands of `python -m vem_petsc`. Each module has `add_arguments` and `run`."""
