"""An integrand as blocks: the coefficients of the derivatives of its arguments' components."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from vem_petsc.element.derivatives import GRADIENT, VALUE, Derivative
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Argument
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import ZERO, Node, Source, Symbol, substitute_all, symbols_in
from vem_petsc.symbolic.identities import residues


class Slot(NamedTuple):
    """A component of a function; on an interior edge, in the cell on one side."""

    component: int
    side: int = 0


Coefficients = dict[tuple[Derivative, ...], Node]
"""Keyed by a tuple with a derivative for the test function, and one for the trial function."""

Blocks = dict[tuple[Slot, ...], Coefficients]
"""Keyed by a tuple with a slot for the test function, and one for the trial function."""


def nodes_in(*groups: Blocks) -> Iterator[Node]:
    """All the coefficients of some blocks."""
    return (node for blocks in groups for terms in blocks.values() for node in terms.values())


def depends_on(nodes: Iterable[Node], source: Source) -> bool:
    """Whether any of the coefficients reads a source."""
    return any(symbol.source == source for node in nodes for symbol in node.symbols)


def slopes_of(blocks: Blocks, source: Source) -> Blocks:
    """The derivatives by each symbol of a source, whose slot and derivative extend the keys."""
    symbols = [symbol for symbol in symbols_in(nodes_in(blocks)) if symbol.source == source]
    slopes: Blocks = {}
    for symbol in sorted(symbols, key=_slot_and_derivative):
        (slot, derivative), slope = _slot_and_derivative(symbol), partial(symbol)
        for slots, terms in blocks.items():
            for key, node in terms.items():
                if (coefficient := slope(node)) is not ZERO:
                    slopes.setdefault((*slots, slot), {})[(*key, derivative)] = coefficient
    return slopes


def simplified(blocks: Blocks) -> Blocks:
    """Drop the terms ∂₁v ∂₂u and ∂₂v ∂₁u where they vanish, and merge equal coefficients.

    In an orthogonal chart that saves a third of a diffusion's work, and in a conformal one more.
    """
    nodes = list(nodes_in(blocks))
    values, firsts = dict(zip(nodes, residues(nodes), strict=True)), dict[int, Node]()
    return {
        slots: {
            key: firsts.setdefault(values[node], node)
            for key, node in terms.items()
            if values[node] or {*key} != {*GRADIENT} or len(terms) <= 2
        }
        for slots, terms in blocks.items()
    }


def split_argument(blocks: Blocks, argument: Argument) -> Blocks:
    """`slopes_of` for a test or trial function, with a check that the blocks are linear in it."""
    name = ("test", "trial")[argument.number]
    slopes = slopes_of(blocks, argument)
    if depends_on(nodes_in(slopes), argument):
        raise FormError(
            f"the form is not linear in its {name} function; write a nonlinear problem with a "
            "fem.Function as its unknown."
        )
    rests = substitute_all(nodes_in(blocks), lambda s: ZERO if s.source == argument else None)
    if any(rest is not ZERO for rest in rests):
        raise FormError(
            f"a term of the form is not linear in its {name} function, or lacks it; "
            "ufl.lhs and ufl.rhs part the bilinear terms from the linear."
        )
    return slopes


def _slot_and_derivative(symbol: Symbol) -> tuple[Slot, Derivative]:
    return Slot(symbol.component, symbol.side), symbol.derivative or VALUE
