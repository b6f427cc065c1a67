"""Run a tape many times on the same cells, while only some of its inputs change.

- `split` divides a tape into a part that runs once, and a part that is repeated.
- `unrolling` turns a repeated part with small matrices into a list of operations on single numbers.
- `native` compiles such a list to machine code.
"""
