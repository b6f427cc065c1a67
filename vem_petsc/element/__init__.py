"""The virtual element method on a batch of cells: arrays in, arrays out, with no MPI or PETSc.

- `cell` has the geometry, the quadrature and the polynomial basis.
- `projectors` computes the projections of a virtual function, from the integrals of `perimeter`.
- `local` makes the consistency part of element tensors, and `traces` the integrals over sides.
- `stabilization` and `remainder` stabilise a scalar's diffusion and reaction. `gaps` and
  `gap_terms` stabilise all other terms.
- `families` has one file for each kind of element. `derivatives` names what a form can ask of one.

Arrays are in lanes, and docstrings give their shapes as `kernels.linalg` explains. The code may run
on traced arrays, so it must not branch on their values.
"""
