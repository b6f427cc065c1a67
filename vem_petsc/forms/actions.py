"""Find the bilinear forms that act on known functions inside a linear form or a functional.

They must be stabilised too, or `action(a, w)` would differ from the matrix of `a` times w. The
function w is called the operand.
"""

import itertools
from collections.abc import Sequence

from vem_petsc.element.derivatives import GRADIENT
from vem_petsc.forms.blocks import Blocks, depends_on, nodes_in, slopes_of
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.forms.weights import stabilized_terms
from vem_petsc.symbolic.graph import symbols_in


def _functions_in(blocks: Blocks) -> list[DiscreteFunction]:
    """The functions that some blocks read."""
    sources = dict.fromkeys(symbol.source for symbol in symbols_in(nodes_in(blocks)))
    return [source for source in sources if isinstance(source, DiscreteFunction)]


def operators_in_load(
    blocks: Blocks, test: Space, unknowns: Sequence[DiscreteFunction]
) -> dict[DiscreteFunction, Blocks]:
    """Each operand of a linear form, in order of priority, and the blocks that act on it."""
    operators: dict[DiscreteFunction, Blocks] = {}
    for slots, terms in blocks.items():
        for operand, row in _operators_in_row({slots: terms}, test, unknowns).items():
            operators.setdefault(operand, {}).update(row)
    return operators


def operators_in_functional(
    blocks: Blocks,
) -> dict[tuple[DiscreteFunction, DiscreteFunction], Blocks]:
    """Each pair of functions that stand for a test and a trial function, and their blocks.

    In a product such as γ u w, only one pair counts. A pair in a diffusion term is preferred, then
    one in which the term is bilinear, and then the functions that were made last.
    """
    functions = sorted(_functions_in(blocks), key=lambda function: -function.count())
    firsts = {function: slopes_of(blocks, function) for function in functions}
    seconds = {
        (v, u): slopes_of(firsts[v], u)
        for v, u in itertools.combinations_with_replacement(functions, 2)
    }
    terms = {(v, u): stabilized_terms(each, v.space, u.space) for (v, u), each in seconds.items()}

    def priority(pair: tuple[DiscreteFunction, DiscreteFunction]) -> tuple[bool, bool]:
        is_linear = not any(depends_on(nodes_in(terms[pair]), each) for each in pair)
        return _has_diffusion(terms[pair]), is_linear

    operators: dict[tuple[DiscreteFunction, DiscreteFunction], Blocks] = {}
    for pair in sorted(filter(terms.get, terms), key=priority, reverse=True):
        if not any(depends_on(nodes_in(terms[pair]), f) for other in operators for f in other):
            share = 0.5 if pair[0] is pair[1] else 1.0  # The Hessian of a(u, u) is 2a.
            operators[pair] = {
                slots: {key: share * node for key, node in block.items()}
                for slots, block in seconds[pair].items()
            }
    return operators


def _operators_in_row(
    row: Blocks, test: Space, unknowns: Sequence[DiscreteFunction]
) -> dict[DiscreteFunction, Blocks]:
    """In a product of functions, such as γ w v, only one counts as the operand.

    One of `unknowns` is preferred, then a function in a diffusion term, then one in which the term
    is linear, and then the one that was made last.
    """
    candidates = {
        function: slopes_of(row, function)
        for function in _functions_in(row)
        if _may_be_operand(row, test, function)
    }

    def priority(function: DiscreteFunction) -> tuple[bool, bool, bool, int]:
        blocks = candidates[function]
        is_unknown = any(function is unknown for unknown in unknowns)
        is_linear = not depends_on(nodes_in(blocks), function)
        return is_unknown, _has_diffusion(blocks), is_linear, function.count()

    operators: dict[DiscreteFunction, Blocks] = {}
    for function in sorted(candidates, key=priority, reverse=True):
        terms = stabilized_terms(candidates[function], test, function.space)
        is_free = not any(depends_on(nodes_in(terms), other) for other in operators)
        if priority(function)[0] or (is_free and (terms or not operators)):
            operators[function] = candidates[function]
    return operators


def _may_be_operand(row: Blocks, test: Space, function: DiscreteFunction) -> bool:
    """Whether a function is of a virtual family of the test function, or has a stabilised term."""
    virtual = [family for family in function.space.families if family.flux_symbols]
    if any(v.has_dofs_of(u) for v in test.families for u in virtual):
        return True
    return bool(virtual and stabilized_terms(slopes_of(row, function), test, function.space))


def _has_diffusion(blocks: Blocks) -> bool:
    return any((axis, axis) in terms for terms in blocks.values() for axis in GRADIENT)
