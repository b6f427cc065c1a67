"""What a formulation is."""

from collections.abc import Callable
from dataclasses import dataclass

FORMULATIONS = {}


@dataclass(frozen=True)
class Refusal:
    """The `FormError` that vem-petsc must raise in place of a solution.

    Attributes:
        message: A part of the error's message.
        applies: Takes the order k and the kind of cells, and says whether they are refused.
    """

    message: str
    applies: Callable[[int, str], bool] = lambda k, cells: True


UNSEEN_DERIVATIVE = Refusal("meets only the field", lambda k, cells: cells != "triangles")
"""On polygons, a discontinuous field does not see all of a virtual function's derivative."""


@dataclass(frozen=True)
class Formulation:
    """A discretisation of a problem with a known solution.

    Attributes:
        solve: Takes a `Square` and the order k. Under the name of each measured quantity, it
            returns the error as a UFL expression and the textbook order of that error's L² norm.
        orders: The orders that the command tries, from the least sensible one.
        tested: The order that the test tries.
        plane_only: Whether it has vectors of two Cartesian components, which a surface lacks.
        refusal: How vem-petsc refuses it, if it does.
        lost_orders: By how much vem-petsc misses the order of a quantity, as a stated limit.
    """

    solve: Callable
    orders: range
    tested: int
    plane_only: bool
    refusal: Refusal | None
    lost_orders: dict[str, float]


def formulation(least, tested, most=3, plane_only=False, refusal=None, lost_orders=None):
    """Enter a function in the catalogue under its own name."""

    def enter(solve):
        orders = range(least, most + 1)
        FORMULATIONS[solve.__name__] = Formulation(
            solve, orders, tested, plane_only, refusal, lost_orders or {}
        )
        return solve

    return enter
