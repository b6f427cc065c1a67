"""What a function has interpolated, so that an error estimate can read the exact data again."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.fem.interpolation.interpolate import as_expression, is_formula
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.utilities.arrays import Array

_MOST = 32  # A component forgets the oldest of more formulas, and its dofs there count as exact.


@dataclass(frozen=True, eq=False)
class Formula:
    """One entry of a UFL expression or of a function of points, in some cells.

    Attributes:
        given: The expression or the function.
        shape: The shape of its value.
        entry: The index into its flattened value.
        cells: The cells in which it was interpolated, or None for all.
    """

    given: Any
    shape: tuple[int, ...]
    entry: int
    cells: Array | None

    @property
    def is_expression(self) -> bool:
        """Whether it is written in UFL."""
        return isinstance(self.given, ufl.core.expr.Expr)

    def scalar(self) -> Any:
        """The entry, as something to interpolate."""
        if not self.shape:
            return self.given
        if self.is_expression:
            index = tuple(map(int, np.unravel_index(self.entry, self.shape)))
            return as_expression(self.given)[index]

        def at(x: Array) -> Array:
            rows = np.reshape(self.given(x), (np.prod(self.shape), -1))
            return np.broadcast_to(rows[self.entry], x.shape[1])

        return at


def record(
    history: Sequence[list[Formula]], V: FunctionSpace, given: Any, cells: npt.ArrayLike | None
) -> None:
    """Note an interpolation in the list of formulas of each component of a space."""
    chosen = None if cells is None else np.array(cells, np.int32).ravel()
    formula = Formula(given, V.value_shape, 0, chosen)
    is_known = is_formula(given)
    for component, formulas in enumerate(history):
        if cells is None or not is_known:
            formulas.clear()
        if is_known:
            formulas.append(dataclasses.replace(formula, entry=V.entries.index(component)))
            del formulas[:-_MOST]
