"""Scalar expressions as graphs: translated from UFL, differentiated exactly, and evaluated.

- `graph` defines the expressions, and `translation` makes them from UFL. `domain` tells UFL about
  our meshes and elements.
- `calculus` differentiates expressions, `identities` tests whether they are equal, and `rounding`
  bounds their rounding errors.
- `program` evaluates expressions with numpy, and `bytecode` evaluates them on a tape.
"""
