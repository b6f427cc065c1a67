"""Which products of a value and a first derivative are completed to obey Green's formula.

All are, except the cross terms of a square such as |∇w - θ|². The square is never negative as it
stands, and with a large coefficient it would not stay so. `element.gap_terms` has the completion.
"""

from collections.abc import Collection

from vem_petsc.element.derivatives import DIVERGENCE, STRETCHES, VALUE, order_of
from vem_petsc.element.gap_terms import Key, is_advection
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot
from vem_petsc.symbolic.graph import ZERO, Node


def advections(blocks: Blocks, test: Space, trial: Space) -> Blocks:
    """Those terms of a bilinear form, between virtual functions of one family and order."""
    found: Blocks = {}
    if not test.has_dofs_of(trial):  # A block that stands alone may belong to a square.
        return found
    blocks = {slots: _with_stretches(terms) for slots, terms in blocks.items()}
    for (v, u), terms in blocks.items():
        row = test.families[v.component]
        column = trial.families[u.component]
        if row.flux_symbols is None or not row.has_dofs_of(column):
            continue
        if row.is_lowered or column.is_lowered:  # The published scheme has no such term.
            continue
        for key in filter(is_advection, terms):
            if not _is_cross_term(blocks, v, u, key):
                found.setdefault((v, u), {})[key] = terms[key]
    return found


def without_false_advections(
    weights: Blocks, operand: DiscreteFunction, seniors: Collection[DiscreteFunction]
) -> Blocks:
    """The weights of an operator in a linear form, less the slopes of other terms' coefficients.

    The slope of κ(w) ∇u·∇v by w looks like an advection of w, but the term belongs to u.

    Args:
        weights: All its weights.
        operand: The function that it acts on.
        seniors: The functions with a better claim to be operands.
    """

    def is_false(key: Key, node: Node) -> bool:
        return is_advection(key) and any(
            any(symbol.source is each for each in seniors)
            or (symbol.source is operand and order_of(symbol.derivative or VALUE) > 0)
            for symbol in node.symbols
        )

    kept = {
        slots: {key: node for key, node in terms.items() if not is_false(key, node)}
        for slots, terms in weights.items()
    }
    return {slots: terms for slots, terms in kept.items() if terms}


def _with_stretches(terms: Coefficients) -> Coefficients:
    """A block in which a value times the divergence of a flux is split into two advections.

    Alone, that product is not split. The divergence is exact, and needs no completion.
    """
    if not any(map(is_advection, terms)):
        return terms
    split = dict(terms)
    for key, node in terms.items():
        if DIVERGENCE in key and sum(map(order_of, key)) == 1:
            for stretch in STRETCHES:
                part = tuple(stretch if each == DIVERGENCE else each for each in key)
                split[part] = split.get(part, ZERO) + node
    return split


def _is_cross_term(blocks: Blocks, v: Slot, u: Slot, key: Key) -> bool:
    """Whether a term and its transpose may belong to a square."""
    transposed = blocks.get((u, v), {}).get(key[::-1])
    if transposed is None:
        return False
    if v == u:
        return transposed is blocks[v, u][key]
    # Two equations may be scaled apart, so their coefficients need not be equal.
    return all(
        (derivative, derivative) in blocks.get((slot, slot), {})
        for slot, derivative in zip((v, u), key, strict=True)
    )
