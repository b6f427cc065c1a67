"""Record the formulas that were interpolated into a function, as exact data for error estimates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from vem_petsc.fem.interpolation.interpolate import Interpolable, PointFunction, as_expression
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.utilities.arrays import Array

# A component remembers only this many formulas. In the cells of a forgotten formula, the dofs count
# as exact.
_MAX_FORMULAS = 32


@dataclass(frozen=True, eq=False)
class Formula:
    """One entry of a UFL expression or of a Python function, as interpolated in some cells.

    Attributes:
        source: The expression or the function.
        shape: The shape of the source's value.
        entry: The index into the flattened value.
        cells: The cells in which the source was interpolated, or None for all cells.
    """

    source: Expr | PointFunction
    shape: tuple[int, ...]
    entry: int
    cells: Array | None

    @property
    def is_expression(self) -> bool:
        """Whether the source is written in UFL."""
        return isinstance(self.source, Expr)

    def scalar(self) -> Expr | PointFunction:
        """The entry alone, as a scalar that can be interpolated."""
        if not self.shape:
            return self.source
        if self.is_expression:
            index = tuple(map(int, np.unravel_index(self.entry, self.shape)))
            return as_expression(self.source)[index]

        def entry_at(x: Array) -> Array:
            entries = np.reshape(self.source(x), (np.prod(self.shape), -1))
            return np.broadcast_to(entries[self.entry], x.shape[1])

        return entry_at


def record(
    history: Sequence[list[Formula]],
    V: FunctionSpace,
    source: Interpolable,
    cells: npt.ArrayLike | None,
) -> None:
    """Note an interpolation in the `history`, which has a list of formulas for each component."""
    if not _is_formula(source):
        for formulas in history:
            formulas.clear()
        return

    cell_indices = None if cells is None else np.array(cells, np.int32).ravel()
    for component, formulas in enumerate(history):
        if cells is None:
            formulas.clear()
        entry = V.entries.index(component)
        formulas.append(Formula(source, V.value_shape, entry, cell_indices))
        del formulas[:-_MAX_FORMULAS]


def _is_formula(source: Interpolable) -> bool:
    """Whether a source is a Python function, or an expression that reads no function's dofs."""
    if not isinstance(source, Expr):
        return callable(source)
    terminals = traverse_unique_terminals(source)
    return not any(isinstance(terminal, DiscreteFunction) for terminal in terminals)
