"""An integrand as blocks: the coefficients of the derivatives of its arguments' components."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from vem_petsc.element.derivatives import DIVERGENCE, STRETCHES, VALUE, Derivative
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Argument
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import (
    ZERO,
    Node,
    Source,
    Symbol,
    apply,
    in_order,
    substitute_all,
    symbols_in,
)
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
        (slot, derivative) = _slot_and_derivative(symbol)
        slope = partial(symbol)
        for slots, terms in blocks.items():
            for key, node in terms.items():
                if (coefficient := slope(node)) is not ZERO:
                    slopes.setdefault((*slots, slot), {})[(*key, derivative)] = coefficient
    return slopes


def simplified(blocks: Blocks) -> Blocks:
    """Drop terms that vanish, recognise divergences, and merge equal coefficients.

    An orthogonal chart has no terms ∂₁v ∂₂u and ∂₂v ∂₁u. That saves a third of a diffusion's work,
    and a conformal chart more. On a surface, a product of two curls has one term in place of 36.
    """
    blocks = _merged(blocks)
    for position in (0, 1):
        if any(key[position] in STRETCHES for terms in blocks.values() for key in terms):
            blocks = _merged({s: _with_divergence(terms, position) for s, terms in blocks.items()})
    return blocks


def _merged(blocks: Blocks) -> Blocks:
    """The blocks with one node for all equal coefficients. Only an empty block keeps its zeros."""
    nodes = list(nodes_in(blocks))
    values = dict(zip(nodes, residues(nodes), strict=True))
    firsts = dict[int, Node]()
    merged: Blocks = {}
    for slots, terms in blocks.items():
        kept = {key: node for key, node in terms.items() if values[node]} or terms
        merged[slots] = {key: firsts.setdefault(values[node], node) for key, node in kept.items()}
    return merged


def _with_divergence(terms: Coefficients, position: int) -> Coefficients:
    """Join ∂₁û₁ and ∂₂û₂ of the test or the trial function, if they have the same coefficients."""

    def having(derivative: Derivative) -> Coefficients:
        """The terms with a derivative at the position, keyed as if that were the divergence."""
        return {
            (*key[:position], DIVERGENCE, *key[position + 1 :]): node
            for key, node in terms.items()
            if key[position] == derivative
        }

    first, second = map(having, STRETCHES)
    if first != second:
        return terms
    others = {key: node for key, node in terms.items() if key[position] not in STRETCHES}
    return others | {key: others.get(key, ZERO) + node for key, node in first.items()}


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


def split_terms(node: Node, symbols: Iterable[Symbol]) -> tuple[Node, Node]:
    """The terms of an expression that hold any of some symbols, and the others."""
    parts: dict[Node, tuple[Node, Node]] = {}
    held_symbols = frozenset(symbols)
    for each in in_order([node], among=held_symbols):
        held, free = ([parts.get(a, (ZERO, a))[i] for a in each.operands] for i in (0, 1))
        if all(part is ZERO for part in held):
            parts[each] = (each, ZERO) if each.operation == "symbol" else (ZERO, each)
        elif each.operation in ("add", "subtract", "negative"):
            parts[each] = apply(each.operation, *held), apply(each.operation, *free)
        elif each.operation == "multiply" and ZERO in held:
            factor = held.index(ZERO)
            parts[each] = free[factor] * held[1 - factor], free[factor] * free[1 - factor]
        else:
            parts[each] = each, ZERO
    return parts.get(node, (ZERO, node))


def _slot_and_derivative(symbol: Symbol) -> tuple[Slot, Derivative]:
    return Slot(symbol.component, symbol.side), symbol.derivative or VALUE
