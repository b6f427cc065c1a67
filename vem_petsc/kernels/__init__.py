"""Compiled arithmetic on many cells at once. This folder knows nothing of finite elements.

Cells are processed in *groups* of `WIDTH`, and each cell of a group takes one *lane* of the
processor's SIMD vectors.

- `linalg` is the dense linear algebra that the rest of the package calls.
- `products` and `pointwise` hold the *instructions*: the compiled matrix operations and elementwise
  functions. `opcodes` is the table of those functions, and the place to start adding one.
- `simd` gives numba a vector type, and `machine` defines how an instruction is called.
- `tape` records a sequence of instructions by means of the arrays of `traced`, and `playlist` lays
  the sequence out in memory.
- `replay` speeds up a tape that runs many times on the same cells.
- `compilation` compiles all numba kernels of the package once, and caches them on disk.
"""
