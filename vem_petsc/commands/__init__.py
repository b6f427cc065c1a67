"""The commands of `python -m vem_petsc`, one in each module.

A module's name is the command's name, and the first line of its docstring is the command's help.
Each module has the functions `add_arguments(parser)` and `run(options)`. `run` may return an exit
status.
"""
