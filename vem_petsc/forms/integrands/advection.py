"""Decide which products of a value and a first derivative are corrected to obey Green's formula.

Such a product is called an *advection*. To *complete* an advection is to add the term on the cell's
sides that restores Green's formula; `element.gap_terms` computes that term. All advections are
completed, except the cross terms of a square such as |∇w - θ|². Completed cross terms could make
the square negative if its coefficient is large.
"""

from collections.abc import Collection

from vem_petsc.element.derivatives import DIVERGENCE, STRETCHES, VALUE, order_of
from vem_petsc.element.gap_terms import Key, is_advection
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot, without_empty
from vem_petsc.symbolic.graph import ZERO, Node, Symbol


def advections(blocks: Blocks, test: Space, trial: Space) -> Blocks:
    """The terms of a bilinear form that are to be completed.

    Only terms between virtual functions of the same family and order are completed.
    """
    if not test.has_dofs_of(trial):
        return {}  # An off-diagonal block that is assembled alone may belong to a square.

    blocks = {slots: _with_divergence_split(terms) for slots, terms in blocks.items()}
    completed: Blocks = {}
    for (v, u), terms in blocks.items():
        test_family = test.families[v.component]
        trial_family = trial.families[u.component]
        if test_family.flux_symbols is None or not test_family.has_dofs_of(trial_family):
            continue
        if test_family.is_lowered or trial_family.is_lowered:
            continue  # The published scheme, with its lower `value_degree`, has no completion.

        for key, node in terms.items():
            if is_advection(key) and not _is_cross_term(blocks, v, u, key):
                completed.setdefault((v, u), {})[key] = node
    return completed


def without_false_advections(
    weights: Blocks, operand: DiscreteFunction, leading_operands: Collection[DiscreteFunction]
) -> Blocks:
    """Remove an action's advections that only come from differentiating another term's coefficient.

    The derivative of κ(w) ∇u·∇v by w looks like an advection of w, but the term is a diffusion of
    u. The same holds if w is u itself.

    Args:
        weights: All the weights of a bilinear form that acts on a function.
        operand: That function.
        leading_operands: The functions that have a higher priority as operands.
    """

    def belongs_to_another_term(symbol: Symbol) -> bool:
        if any(symbol.source is function for function in leading_operands):
            return True
        return symbol.source is operand and order_of(symbol.derivative or VALUE) > 0

    def is_false(key: Key, node: Node) -> bool:
        return is_advection(key) and any(map(belongs_to_another_term, node.symbols))

    kept: Blocks = {}
    for slots, terms in weights.items():
        kept[slots] = {key: node for key, node in terms.items() if not is_false(key, node)}
    return without_empty(kept)


def _with_divergence_split(terms: Coefficients) -> Coefficients:
    """For each term v div û of a block, add the two advections v ∂₁û₁ and v ∂₂û₂.

    A block without other advections stays as it is. The divergence is known exactly, so by itself
    it needs no completion.
    """
    if not any(map(is_advection, terms)):
        return terms

    split = dict(terms)
    for key, node in terms.items():
        is_value_times_divergence = DIVERGENCE in key and sum(map(order_of, key)) == 1
        if not is_value_times_divergence:
            continue
        for stretch in STRETCHES:
            new_key = tuple(stretch if part == DIVERGENCE else part for part in key)
            split[new_key] = split.get(new_key, ZERO) + node
    return split


def _is_cross_term(blocks: Blocks, v: Slot, u: Slot, key: Key) -> bool:
    """Whether a term of the block (v, u) and its transpose may belong to a square."""
    transposed = blocks.get((u, v), {}).get(key[::-1])
    if transposed is None:
        return False
    if v == u:
        return transposed is blocks[v, u][key]

    # Two equations may be scaled differently, so their coefficients need not be equal. It is enough
    # that both factors of the term also occur squared.
    alpha, beta = key
    return (alpha, alpha) in blocks.get((v, v), {}) and (beta, beta) in blocks.get((u, u), {})
