"""What a formulation is, and the exact solutions that the formulations share."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import as_matrix, as_vector, cos, curl, exp, sin

FORMULATIONS = {}


@dataclass(frozen=True)
class Formulation:
    """A discretisation of a problem with a known solution.

    Attributes:
        solve: Takes a `Square` and the order k. Under the name of each measured quantity, it
            returns the error as a UFL expression and the textbook order of that error's L² norm.
        orders: The orders that the command tries, from the least sensible one.
        tested: The order that the test tries.
        refused: The kinds of cells on which vem-petsc must raise `FormError`.
    """

    solve: Callable
    orders: range
    tested: int
    refused: tuple[str, ...]


def formulation(least, tested, most=3, refused=()):
    """Enter a function in the catalogue under its own name."""

    def enter(solve):
        orders = range(least, most + 1)
        FORMULATIONS[solve.__name__] = Formulation(solve, orders, tested, refused)
        return solve

    return enter


def symmetric_tensor(entries):
    """The tensor with the entries xx, yy and xy."""
    xx, yy, xy = entries
    return as_matrix([[xx, xy], [xy, yy]])


# No solution shares a symmetry with the square, or vanishes on one of its sides.


def scalar_field(x):
    return sin(3 * x[0] + 2 * x[1] + 0.4) + exp(x[0] - 1.5 * x[1])


def second_scalar_field(x):
    return cos(2 * x[0] - 3 * x[1] + 0.7) + x[0] * exp(x[1] / 2)


def vector_field(x):
    """A field with both a divergence and a curl."""
    first = sin(2 * x[0] + 3 * x[1] + 0.2) + x[1] * exp(x[0] / 2)
    second = cos(3 * x[0] - x[1] + 0.5) + exp(x[1] - x[0])
    return as_vector([first, second])


def solenoidal_field(x):
    return curl(scalar_field(x)) / 3


def wind(x):
    """A solenoidal field that enters the square on the left and at the bottom."""
    return as_vector([1 + x[1] / 2, 0.6 + x[0] / 3])
