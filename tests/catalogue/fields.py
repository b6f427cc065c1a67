"""The exact solutions that the formulations share, and the calculus of the plane z = 0.

Vectors have two components on a plane mesh, and three where the square is a surface in space.
No solution shares a symmetry with the square, or vanishes on one of its sides.
None is nearly constant along the diagonals, which would favour the triangles.
"""

import ufl
from ufl import as_matrix, as_vector, cos, exp, sin

UP = as_vector([0, 0, 1])


def perp(v):
    """A vector, turned counter-clockwise by a right angle."""
    return ufl.perp(v) if len(v) == 2 else ufl.cross(UP, v)


def curl(u):
    """The scalar ∂u₂/∂x − ∂u₁/∂y of a vector, or the vector (∂u/∂y, −∂u/∂x) of a scalar."""
    if ufl.domain.find_geometric_dimension(u) == 2:
        return ufl.curl(u)
    return ufl.curl(u)[2] if u.ufl_shape else -perp(ufl.grad(u))


def identity(dim):
    """The projection onto the plane."""
    return ufl.Identity(2) if dim == 2 else ufl.Identity(3) - ufl.outer(UP, UP)


def symmetric_tensor(entries, dim=2):
    """The tensor with the entries xx, yy and xy."""
    xx, yy, xy = entries
    if dim == 2:
        return as_matrix([[xx, xy], [xy, yy]])
    return as_matrix([[xx, xy, 0], [xy, yy, 0], [0, 0, 1]])


def tangent_vector(x, first, second):
    """On a surface the third component is z, since UFL cannot differentiate a literal zero."""
    return as_vector([first, second] if len(x) == 2 else [first, second, x[2]])


def scalar_field(x):
    return sin(3 * x[0] + 2 * x[1] + 0.4) + exp(x[0] - 1.5 * x[1])


def second_scalar_field(x):
    return cos(x[0] / 2 - 3 * x[1] + 0.7) + x[0] * exp(x[1] / 2)


def vector_field(x):
    """A field with both a divergence and a curl."""
    first = sin(2 * x[0] + 3 * x[1] + 0.2) + x[1] * exp(x[0] / 2)
    second = cos(3 * x[0] - x[1] + 0.5) + exp(x[1] - x[0])
    return tangent_vector(x, first, second)


def solenoidal_field(x):
    return curl(scalar_field(x)) / 3


def wind(x):
    """A solenoidal field that enters the square on the left and at the bottom."""
    return tangent_vector(x, 1 + x[1] / 2, 0.6 + x[0] / 3)


def conductivity(x):
    """A full tensor that is positive definite in the square."""
    return symmetric_tensor([2 + x[0], 1 + x[1] ** 2, x[0] * x[1] / 2], len(x))
