"""Find the bilinear forms that act on known functions inside a linear form or a functional.

They must be stabilised too, or `action(a, w)` would differ from the matrix of `a` times w. The
function w is called the operand. A product of functions, such as γ w v, is stabilised only once:
the function with the best claim is its operand, and those with equal claims share it evenly.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from vem_petsc.element.derivatives import GRADIENT
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.forms.integrands.blocks import Blocks, depends_on, nodes_in, slopes_of
from vem_petsc.forms.integrands.weights import stabilized_terms
from vem_petsc.symbolic.graph import ZERO, Node, Source, apply, in_order, symbols_in

_Candidate = TypeVar("_Candidate")
_Sources = frozenset[Source]


class Roles(NamedTuple):
    """What a problem knows of the functions in its linear form.

    Attributes:
        unknowns: The functions that it solves for. They are always operands.
        coefficients: The functions that its matrix reads. They lose a tie.
    """

    unknowns: Sequence[DiscreteFunction] = ()
    coefficients: Sequence[DiscreteFunction] = ()


class Action(NamedTuple):
    """A bilinear form that acts on a known function.

    Attributes:
        operand: The function that stands for its trial function.
        blocks: Its coefficients.
        tester: In a functional, the function that stands for the test function.
        is_leading: Whether no other function has a better claim in these equations.
    """

    operand: DiscreteFunction
    blocks: Blocks
    tester: DiscreteFunction | None
    is_leading: bool


def operators_in_load(blocks: Blocks, test: Space, roles: Roles) -> list[Action]:
    """The operators of a linear form."""
    merged: dict[tuple[DiscreteFunction, bool], Blocks] = {}
    for slots, terms in blocks.items():
        for each in _operators_in_row({slots: terms}, test, roles):
            merged.setdefault((each.operand, each.is_leading), {}).update(each.blocks)
    return [Action(u, own, None, is_leading) for (u, is_leading), own in merged.items()]


def operators_in_functional(blocks: Blocks) -> list[Action]:
    """The operators of a functional: half its Hessian, for each ordered pair of functions.

    A pair in a diffusion term has the best claim, and then one in which the term is bilinear.
    """
    functions = functions_in(blocks)
    firsts = {function: slopes_of(blocks, function) for function in functions}
    seconds = {(v, u): slopes_of(firsts[v], u) for v, u in itertools.product(functions, repeat=2)}
    terms = {(v, u): stabilized_terms(each, v.space, u.space) for (v, u), each in seconds.items()}

    def claim(pair: tuple[DiscreteFunction, DiscreteFunction]) -> tuple[bool, bool]:
        return _has_diffusion(terms[pair]), not _reads(terms[pair], pair)

    operators: list[Action] = []
    taken: set[DiscreteFunction] = set()
    for tied in _ranked(filter(terms.get, terms), claim):
        pairs = [pair for pair in tied if not _reads(terms[pair], taken)]
        rivals = {_Sources(pair) for pair in pairs}
        for v, u in pairs:
            own = _shared(seconds[v, u], _Sources([v, u]), rivals)
            half = {slots: {key: 0.5 * c for key, c in each.items()} for slots, each in own.items()}
            operators.append(Action(u, half, v, is_leading=not taken))
        taken.update(*pairs)
    return operators


def functions_in(blocks: Blocks) -> list[DiscreteFunction]:
    """The functions that some blocks read."""
    sources = dict.fromkeys(symbol.source for symbol in symbols_in(nodes_in(blocks)))
    return [source for source in sources if isinstance(source, DiscreteFunction)]


def _operators_in_row(row: Blocks, test: Space, roles: Roles) -> Iterator[Action]:
    """The operators in the equation of one component of the test function.

    An unknown has the best claim, then a function in a diffusion term, then one in which the term
    is linear, and then one that is not known to be a coefficient.
    """
    slopes = {
        function: slopes_of(row, function)
        for function in functions_in(row)
        if _may_be_operand(row, test, function)
    }

    def claim(function: DiscreteFunction) -> tuple[bool, bool, bool, bool]:
        is_unknown = any(function is each for each in roles.unknowns)
        is_coefficient = any(function is each for each in roles.coefficients)
        is_linear = not _reads(slopes[function], [function])
        return is_unknown, _has_diffusion(slopes[function]), is_linear, not is_coefficient

    taken: list[DiscreteFunction] = []
    for tied in _ranked(slopes, claim):
        rivals: set[_Sources] = set()
        if not any(tied[0] is each for each in roles.unknowns):
            terms = {u: stabilized_terms(slopes[u], test, u.space) for u in tied}
            tied = [u for u in tied if not taken or (terms[u] and not _reads(terms[u], taken))]
            rivals = {_Sources([u]) for u in tied}
        for u in tied:
            yield Action(u, _shared(slopes[u], _Sources([u]), rivals), None, not taken)
        taken += tied


def _may_be_operand(row: Blocks, test: Space, function: DiscreteFunction) -> bool:
    """Whether a function is of a virtual family of the test function, or has a stabilised term."""
    virtual = [family for family in function.space.families if family.flux_symbols]
    if any(v.has_dofs_of(u) for v in test.families for u in virtual):
        return True
    return bool(virtual and stabilized_terms(slopes_of(row, function), test, function.space))


def _ranked(
    candidates: Iterable[_Candidate], claim: Callable[[_Candidate], tuple[bool, ...]]
) -> list[list[_Candidate]]:
    """The candidates in groups of equal claims, the best first."""
    groups: dict[tuple[bool, ...], list[_Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(claim(candidate), []).append(candidate)
    return [groups[each] for each in sorted(groups, reverse=True)]


def _shared(blocks: Blocks, own: _Sources, rivals: Collection[_Sources]) -> Blocks:
    """Divide each term of an operator by the number of tied candidates that the term holds.

    Args:
        blocks: The operator.
        own: The function that it acts on, or the pair.
        rivals: The functions of each tied candidate.
    """
    others = _Sources().union(*rivals) - own
    if not _reads(blocks, others):
        return blocks

    def share(node: Node) -> Node:
        total = ZERO
        for held, term in _terms_by_sources(node, others).items():
            total += term / (1 + sum(bool(each & held) and each <= held | own for each in rivals))
        return total

    return {slots: {key: share(c) for key, c in terms.items()} for slots, terms in blocks.items()}


def _terms_by_sources(root: Node, sources: _Sources) -> dict[_Sources, Node]:
    """An expression as a sum, with a term for each set of these sources that occur together."""
    sums: dict[Node, dict[_Sources, Node]] = {}
    for node in in_order([root], among=frozenset(s for s in root.symbols if s.source in sources)):
        operands = [sums.get(each) or {_Sources(): each} for each in node.operands]
        sums[node] = terms = {}
        if node.operation in ("add", "subtract", "negative"):
            for held in {key: None for each in operands for key in each}:
                terms[held] = apply(node.operation, *(each.get(held, ZERO) for each in operands))
        elif node.operation in ("multiply", "divide"):
            if node.operation == "divide":
                operands[1] = {_sources_of(node.operands[1]) & sources: node.operands[1]}
            for (left, a), (right, b) in itertools.product(*(each.items() for each in operands)):
                terms[left | right] = terms.get(left | right, ZERO) + apply(node.operation, a, b)
        else:
            terms[_sources_of(node) & sources] = node
    return sums.get(root) or {_Sources(): root}


def _sources_of(node: Node) -> _Sources:
    return _Sources(symbol.source for symbol in node.symbols)


def _reads(blocks: Blocks, sources: Iterable[Source]) -> bool:
    return any(depends_on(nodes_in(blocks), source) for source in sources)


def _has_diffusion(blocks: Blocks) -> bool:
    return any((axis, axis) in terms for terms in blocks.values() for axis in GRADIENT)
