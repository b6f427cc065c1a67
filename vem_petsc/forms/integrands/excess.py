"""Let an advection between scalars project its derivative to the degree k of its value.

With ℓ = k - 1, the highest part of b u would not be tested in ∫ u b·∇v, and an order would be lost
wherever no diffusion holds it. ℓ itself must not rise: an elastic body would lock, and the explicit
diffusion of a time step could outweigh the implicit one. So each advection gains a term in which
the `EXCESS` stands for the derivative.

The upwind terms of SUPG, such as τ γ u b·∇v, gain no such term. They are parts of one residual with
the load τ f b·∇v and the streamline diffusion, and all of them must be tested with the same ∇v.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vem_petsc.batches.sizes import CELL_SIZES
from vem_petsc.element.derivatives import EXCESS, GRADIENT, VALUE, Derivative
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.integrands.blocks import Blocks, Slot, split_terms
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf

_Key = tuple[Derivative, ...]


class Applied(NamedTuple):
    """The weights of a bilinear form that acts on an `operand`, and perhaps on a `tester` too."""

    weights: Blocks
    operand: DiscreteFunction
    tester: DiscreteFunction | None


def excess_in_matrix(blocks: Blocks, weights: Blocks) -> Blocks:
    """The blocks of a bilinear form, with those terms for the advections among its weights."""
    completed = {slots: dict(terms) for slots, terms in blocks.items()}
    for slots, key, node in _excess_terms(weights):
        _add(completed, slots, key, node)
    return completed


def excess_in_vector(blocks: Blocks, operators: Sequence[Applied], factor: float) -> Blocks:
    """The same for a linear form or a functional, whose stabilisation has some factor."""
    completed = {slots: dict(terms) for slots, terms in blocks.items()}
    carried: dict[tuple[Slot, Derivative], list[Symbol]] = {}
    for weights, operand, tester in operators:
        for (v, u), (alpha, beta), node in _excess_terms(weights):
            symbol = Symbol(operand, u.component, beta)
            if tester is not None:
                test = leaf(Symbol(tester, v.component, alpha))
                _add(completed, (), (), node * test * leaf(symbol))
            elif alpha == VALUE:
                _add(completed, (v,), (VALUE,), node * leaf(symbol))
            else:
                carried.setdefault((v, alpha), []).append(symbol)

    # A flux such as u²/2 is tested as it stands, and not as its slope times u.
    for (v, alpha), symbols in carried.items():
        coefficient = blocks[v,].get((GRADIENT[EXCESS.index(alpha)],), ZERO)
        flux, _ = split_terms(_without_upwinding(coefficient), symbols)
        _add(completed, (v,), (alpha,), factor * flux)
    return completed


def _excess_terms(weights: Blocks) -> Iterator[tuple[tuple[Slot, ...], _Key, Node]]:
    """Each advection between scalars, with the excess in the place of its derivative."""
    for slots, terms in weights.items():
        for axis, excess in zip(GRADIENT, EXCESS, strict=True):
            if (VALUE, axis) in terms:
                yield slots, (VALUE, excess), terms[VALUE, axis]
            if (axis, VALUE) in terms:
                coefficient = _without_upwinding(terms[axis, VALUE])
                if coefficient is not ZERO:
                    yield slots, (excess, VALUE), coefficient


def _without_upwinding(coefficient: Node) -> Node:
    """The terms of a coefficient that do not depend on the cell's size, as SUPG's τ does."""
    sizes = [symbol for symbol in coefficient.symbols if symbol.source in CELL_SIZES]
    _, other_terms = split_terms(coefficient, sizes)
    return other_terms


def _add(blocks: Blocks, slots: tuple[Slot, ...], key: _Key, node: Node) -> None:
    if node is not ZERO:
        terms = blocks.setdefault(slots, {})
        terms[key] = terms.get(key, ZERO) + node
