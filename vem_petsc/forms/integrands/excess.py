"""In an advection between scalars, project the derivative to the degree k of the value.

With ℓ = k - 1, the part of b u of highest degree would not be tested in ∫ u b·∇v, and an order of
accuracy would be lost wherever no diffusion controls that part. ℓ itself must not rise: an elastic
body would lock, and the explicit diffusion of a time step could outweigh the implicit diffusion.

So each advection gains a second term, in which the derivative is replaced by its *excess*: its
projection of degree k minus its projection of degree ℓ.

The upwind terms of SUPG, such as τ γ u b·∇v, gain no such term. Together with the load τ f b·∇v and
the streamline diffusion they form one residual, which must be tested with a single ∇v.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vem_petsc.batches.sizes import CELL_SIZES
from vem_petsc.element.derivatives import EXCESS, GRADIENT, VALUE, Derivative
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.integrands.blocks import Blocks, Slot, split_terms
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf

_Key = tuple[Derivative, ...]


class ActionWeights(NamedTuple):
    """The weights of a bilinear form that acts on known functions.

    Attributes:
        weights: The weights. They include the advections that `advection.advections` selects.
        operand: The function in the place of the trial function.
        tester: In a functional, the function in the place of the test function. Otherwise None.
    """

    weights: Blocks
    operand: DiscreteFunction
    tester: DiscreteFunction | None


def excess_in_matrix(blocks: Blocks, weights: Blocks) -> Blocks:
    """The blocks of a bilinear form, plus an excess term for each advection in its weights."""
    completed = {slots: dict(terms) for slots, terms in blocks.items()}
    for slots, key, coefficient in _excess_terms(weights):
        _add_term(completed, slots, key, coefficient)
    return completed


def excess_in_vector(blocks: Blocks, actions: Sequence[ActionWeights], factor: float) -> Blocks:
    """The blocks of a linear form or a functional, plus the excess terms of its actions.

    `factor` is the scale of the stabilisation, which the weights already include.
    """
    completed = {slots: dict(terms) for slots, terms in blocks.items()}

    # For each excess of the test function, the values of the operands that multiply it.
    advected: dict[tuple[Slot, Derivative], list[Symbol]] = {}
    for weights, operand, tester in actions:
        for (v, u), (alpha, beta), coefficient in _excess_terms(weights):
            symbol = Symbol(operand, u.component, beta)
            if tester is not None:
                test = leaf(Symbol(tester, v.component, alpha))
                _add_term(completed, (), (), coefficient * test * leaf(symbol))
            elif alpha == VALUE:
                _add_term(completed, (v,), (VALUE,), coefficient * leaf(symbol))
            else:
                advected.setdefault((v, alpha), []).append(symbol)

    # For a nonlinear flux f(u) such as u²/2, the excess multiplies f(u), and not f'(u) u.
    for (v, excess), symbols in advected.items():
        derivative = GRADIENT[EXCESS.index(excess)]
        coefficient = blocks[(v,)].get((derivative,), ZERO)
        flux = split_terms(_without_upwinding(coefficient), symbols).dependent
        _add_term(completed, (v,), (excess,), factor * flux)
    return completed


def _excess_terms(weights: Blocks) -> Iterator[tuple[tuple[Slot, ...], _Key, Node]]:
    """The slots, the key and the coefficient of the excess term of each advection."""
    for slots, terms in weights.items():
        for derivative, excess in zip(GRADIENT, EXCESS, strict=True):
            if (VALUE, derivative) in terms:
                yield slots, (VALUE, excess), terms[VALUE, derivative]
            if (derivative, VALUE) in terms:
                coefficient = _without_upwinding(terms[derivative, VALUE])
                if coefficient is not ZERO:
                    yield slots, (excess, VALUE), coefficient


def _without_upwinding(coefficient: Node) -> Node:
    """A coefficient without its terms that depend on the cell's size, such as SUPG's τ."""
    sizes = [symbol for symbol in coefficient.symbols if symbol.source in CELL_SIZES]
    return split_terms(coefficient, sizes).independent


def _add_term(blocks: Blocks, slots: tuple[Slot, ...], key: _Key, coefficient: Node) -> None:
    if coefficient is not ZERO:
        terms = blocks.setdefault(slots, {})
        terms[key] = terms.get(key, ZERO) + coefficient
