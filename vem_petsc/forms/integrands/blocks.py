"""An integrand as blocks of coefficients.

The integrand of a bilinear form is a sum of *terms* c ∂ᵅvᵢ ∂ᵝuⱼ. A *block* holds the coefficients c
for one pair of components (i, j), keyed by the pair of derivatives (α, β). In a linear form these
tuples have one entry, and in a functional they are empty.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from vem_petsc.element.derivatives import DIVERGENCE, STRETCHES, VALUE, Derivative
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Argument, Parameter
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import (
    ONE,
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
    """A component of a function. On an interior edge, `side` selects one of the two cells."""

    component: int
    side: int = 0


Coefficients = dict[tuple[Derivative, ...], Node]
"""One block. A key has a derivative for each argument, starting with the test function."""

Blocks = dict[tuple[Slot, ...], Coefficients]
"""All the blocks. A key has a slot for each argument, starting with the test function."""


def scalar_blocks(node: Node) -> Blocks:
    """An expression as the only coefficient of a form without arguments."""
    return {(): {(): node}}


def without_empty(blocks: Blocks) -> Blocks:
    """The blocks that have at least one term."""
    return {slots: terms for slots, terms in blocks.items() if terms}


def nodes_in(*groups: Blocks) -> Iterator[Node]:
    """All the coefficients of some blocks."""
    for blocks in groups:
        for terms in blocks.values():
            yield from terms.values()


def depends_on(nodes: Iterable[Node], source: Source) -> bool:
    """Whether any of the nodes reads a source."""
    return any(symbol.source == source for node in nodes for symbol in node.symbols)


def slopes_of(blocks: Blocks, source: Source) -> Blocks:
    """Differentiate the coefficients by each symbol of a source.

    The result has one more argument: each symbol's slot and derivative are appended to the keys.
    """
    symbols = [symbol for symbol in symbols_in(nodes_in(blocks)) if symbol.source == source]
    slopes: Blocks = {}
    for symbol in sorted(symbols, key=_slot_and_derivative):
        slot, derivative = _slot_and_derivative(symbol)
        differentiate = partial(symbol)
        for slots, terms in blocks.items():
            for key, node in terms.items():
                slope = differentiate(node)
                if slope is not ZERO:
                    block = slopes.setdefault((*slots, slot), {})
                    block[(*key, derivative)] = slope
    return slopes


def _slot_and_derivative(symbol: Symbol) -> tuple[Slot, Derivative]:
    return Slot(symbol.component, symbol.side), symbol.derivative or VALUE


def split_argument(blocks: Blocks, argument: Argument) -> Blocks:
    """`slopes_of` for a test or trial function, with a check that the blocks are linear in it."""
    slopes = slopes_of(blocks, argument)
    if depends_on(nodes_in(slopes), argument):
        raise FormError(
            f"the form is not linear in its {argument.name} function; write a nonlinear problem "
            "with a fem.Function as its unknown."
        )

    def zero_if_argument(symbol: Symbol) -> Node | None:
        return ZERO if symbol.source == argument else None

    remainders = substitute_all(nodes_in(blocks), zero_if_argument)
    if any(remainder is not ZERO for remainder in remainders):
        raise FormError(
            f"a term of the form is not linear in its {argument.name} function, or lacks it; "
            "ufl.lhs and ufl.rhs part the bilinear terms from the linear."
        )
    return slopes


def simplified(blocks: Blocks) -> Blocks:
    """Drop terms that vanish, recognise divergences, and merge equal coefficients.

    An orthogonal chart has no terms ∂₁v ∂₂u and ∂₂v ∂₁u. Dropping them saves a third of the work of
    a diffusion, and a conformal chart saves more. On a surface, a product of two curls is left with
    one term in place of 36.
    """
    blocks = _merged(blocks)
    for position in (0, 1):
        if any(key[position] in STRETCHES for terms in blocks.values() for key in terms):
            joined = {slots: _with_divergence(terms, position) for slots, terms in blocks.items()}
            blocks = _merged(joined)
    return blocks


def is_constant(node: Node) -> bool:
    """Whether an expression reads nothing but numbers and the user's constants."""
    return all(isinstance(symbol.source, Parameter) for symbol in node.symbols)


def _merged(blocks: Blocks) -> Blocks:
    """Use one node for all equal coefficients, and drop those that are zero.

    If all of a block's coefficients are zero, none of them is dropped. A coefficient that equals
    one of its constant parts, as a diffusivity on a conformal chart does, is replaced by that part.
    """
    nodes = list(nodes_in(blocks))
    constants = [ONE, *filter(is_constant, in_order(nodes))]
    residue_of = dict(zip([*nodes, *constants], residues([*nodes, *constants]), strict=True))
    representatives = {residue_of[node]: node for node in constants[::-1] if residue_of[node] != 0}

    merged: Blocks = {}
    for slots, terms in blocks.items():
        nonzero = {key: node for key, node in terms.items() if residue_of[node] != 0}
        kept = nonzero or terms
        merged[slots] = {
            key: representatives.setdefault(residue_of[node], node) for key, node in kept.items()
        }
    return merged


def _with_divergence(terms: Coefficients, position: int) -> Coefficients:
    """Join ∂₁û₁ and ∂₂û₂ into div û, if the two have the same coefficients.

    `position` is 0 if û is the test function, and 1 if it is the trial function.
    """

    def as_divergence(derivative: Derivative) -> Coefficients:
        """The terms with this derivative of û, with the divergence in its place in the keys."""
        return {
            (*key[:position], DIVERGENCE, *key[position + 1 :]): node
            for key, node in terms.items()
            if key[position] == derivative
        }

    first, second = map(as_divergence, STRETCHES)
    if first != second:
        return terms

    joined = {key: node for key, node in terms.items() if key[position] not in STRETCHES}
    for key, node in first.items():
        joined[key] = joined.get(key, ZERO) + node
    return joined


class SplitSum(NamedTuple):
    """An expression as a sum: the terms that hold some chosen symbols, and the terms that don't."""

    dependent: Node
    independent: Node


def split_terms(root: Node, symbols: Iterable[Symbol]) -> SplitSum:
    """Split an expression into the terms that hold any of the symbols, and the other terms.

    Sums are split, and so are products in which only one factor holds the symbols.
    """
    splits: dict[Node, SplitSum] = {}

    def split_of(node: Node) -> SplitSum:
        return splits.get(node, SplitSum(ZERO, node))

    for node in in_order([root], among=frozenset(symbols)):
        operands = [split_of(operand) for operand in node.operands]
        dependents = [operand.dependent for operand in operands]
        independents = [operand.independent for operand in operands]

        if node.operation == "symbol":
            splits[node] = SplitSum(node, ZERO)
        elif all(dependent is ZERO for dependent in dependents):
            splits[node] = SplitSum(ZERO, node)
        elif node.operation in ("add", "subtract", "negative"):
            operation = node.operation
            splits[node] = SplitSum(apply(operation, *dependents), apply(operation, *independents))
        elif node.operation == "multiply" and ZERO in dependents:
            position = dependents.index(ZERO)
            factor = independents[position]
            other = operands[1 - position]
            splits[node] = SplitSum(factor * other.dependent, factor * other.independent)
        else:
            splits[node] = SplitSum(node, ZERO)
    return split_of(root)
