"""Find the bilinear forms that act on known functions inside a linear form or a functional.

These bilinear forms must be stabilised too, or `action(a, w)` would differ from the matrix of `a`
times w. The function w is called the *operand*.

In a product of functions, such as γ w v, either γ or w could be the operand, but the term must be
stabilised only once. So the functions are ranked by a *priority*. The function with the highest
priority is the operand, and functions that tie share the term evenly.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from vem_petsc.element.derivatives import GRADIENT
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.forms.integrands.blocks import Blocks, depends_on, nodes_in, slopes_of
from vem_petsc.forms.integrands.weights import stabilized_terms
from vem_petsc.symbolic.graph import ZERO, Node, Source, apply, in_order, symbols_in
from vem_petsc.utilities.identity import is_among

_Candidate = TypeVar("_Candidate")
_Priority = tuple[bool, ...]
_Pair = tuple[DiscreteFunction, DiscreteFunction]
_Sources = frozenset[Source]


class Roles(NamedTuple):
    """What a problem knows about the functions in its linear form.

    Attributes:
        unknowns: The functions that the problem solves for. They are always operands.
        coefficients: The functions that the problem's matrix reads. If such a function ties with
            another function, the other one is the operand.
    """

    unknowns: Sequence[DiscreteFunction] = ()
    coefficients: Sequence[DiscreteFunction] = ()


class Action(NamedTuple):
    """A bilinear form that acts on a known function.

    Attributes:
        operand: The function in the place of the trial function.
        blocks: The coefficients of the bilinear form.
        tester: In a functional, the function in the place of the test function. Otherwise None.
        is_leading: Whether no function has a higher priority than the operand in these equations.
    """

    operand: DiscreteFunction
    blocks: Blocks
    tester: DiscreteFunction | None
    is_leading: bool


def actions_in_linear_form(blocks: Blocks, test: Space, roles: Roles) -> list[Action]:
    """The actions in a linear form. Operands are chosen equation by equation."""
    merged: dict[tuple[DiscreteFunction, bool], Blocks] = {}
    for slots, terms in blocks.items():
        for action in _actions_in_equation({slots: terms}, test, roles):
            merged.setdefault((action.operand, action.is_leading), {}).update(action.blocks)
    return [
        Action(operand, operator, None, is_leading)
        for (operand, is_leading), operator in merged.items()
    ]


def actions_in_functional(blocks: Blocks) -> list[Action]:
    """The actions in a functional: half its Hessian, for each ordered pair of functions.

    A pair that occurs in a diffusion term has the highest priority. Next comes a pair whose terms
    are bilinear in the two functions.
    """
    functions = _functions_in(blocks)
    gradients = {function: slopes_of(blocks, function) for function in functions}
    hessians = {(v, u): slopes_of(gradients[v], u) for v in functions for u in functions}
    stabilized = {
        (v, u): stabilized_terms(hessian, v.space, u.space) for (v, u), hessian in hessians.items()
    }

    def priority(pair: _Pair) -> _Priority:
        is_bilinear = not _reads(stabilized[pair], pair)
        return _has_diffusion(stabilized[pair]), is_bilinear

    candidates = [pair for pair, terms in stabilized.items() if terms]
    actions: list[Action] = []
    chosen: set[DiscreteFunction] = set()
    for tied in _ranked(candidates, priority):
        # A term that reads a function of higher priority has been stabilised already.
        pairs = [pair for pair in tied if not _reads(stabilized[pair], chosen)]
        rivals = {_Sources(pair) for pair in pairs}
        for v, u in pairs:
            share = _share_of(hessians[v, u], _Sources([v, u]), rivals)
            half = _map_coefficients(share, lambda node: 0.5 * node)
            actions.append(Action(u, half, v, is_leading=not chosen))
        chosen.update(*pairs)
    return actions


def _actions_in_equation(equation: Blocks, test: Space, roles: Roles) -> Iterator[Action]:
    """The actions in the equation of one component of the test function.

    Functions are ranked by four tests, in this order. The function is an unknown; it occurs in a
    diffusion term; the equation is linear in it; it is not known to be a coefficient.
    """
    slopes = {
        function: slopes_of(equation, function)
        for function in _functions_in(equation)
        if _may_be_operand(equation, test, function)
    }

    def priority(function: DiscreteFunction) -> _Priority:
        return (
            is_among(function, roles.unknowns),
            _has_diffusion(slopes[function]),
            not _reads(slopes[function], [function]),
            not is_among(function, roles.coefficients),
        )

    chosen: list[DiscreteFunction] = []
    for operands in _ranked(slopes, priority):
        rivals: set[_Sources] = set()
        # Tied unknowns do not divide a term: each is the operand of the full derivative by it.
        if not is_among(operands[0], roles.unknowns):
            stabilized = {u: stabilized_terms(slopes[u], test, u.space) for u in operands}
            if chosen:
                # A term that reads a function of higher priority has been stabilised already.
                operands = [
                    u for u in operands if stabilized[u] and not _reads(stabilized[u], chosen)
                ]
            rivals = {_Sources([u]) for u in operands}

        for u in operands:
            share = _share_of(slopes[u], _Sources([u]), rivals)
            yield Action(u, share, None, is_leading=not chosen)
        chosen += operands


def _functions_in(blocks: Blocks) -> list[DiscreteFunction]:
    """The functions that some blocks read."""
    sources = dict.fromkeys(symbol.source for symbol in symbols_in(nodes_in(blocks)))
    return [source for source in sources if isinstance(source, DiscreteFunction)]


def _may_be_operand(equation: Blocks, test: Space, function: DiscreteFunction) -> bool:
    """Whether a function shares a virtual family with the test function, or is stabilised."""
    virtual_families = [family for family in function.space.families if family.flux_symbols]
    if not virtual_families:
        return False
    if any(v.has_dofs_of(u) for v in test.families for u in virtual_families):
        return True
    return bool(stabilized_terms(slopes_of(equation, function), test, function.space))


def _ranked(
    candidates: Iterable[_Candidate], priority: Callable[[_Candidate], _Priority]
) -> list[list[_Candidate]]:
    """The candidates in groups of equal priority, the highest first."""
    groups: dict[_Priority, list[_Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(priority(candidate), []).append(candidate)
    return [groups[key] for key in sorted(groups, reverse=True)]


def _share_of(blocks: Blocks, operands: _Sources, rivals: Collection[_Sources]) -> Blocks:
    """Divide each term of a bilinear form by the number of tied candidates that occur in the term.

    Args:
        blocks: The bilinear form.
        operands: The function that the form acts on, or the pair of functions in a functional.
        rivals: The function, or the pair of functions, of each tied candidate.
    """
    other_functions = _Sources().union(*rivals) - operands
    if not _reads(blocks, other_functions):
        return blocks

    def share(node: Node) -> Node:
        total = ZERO
        for in_term, term in _terms_by_sources(node, other_functions).items():
            # A rival occurs in the term if all the rival's functions do, and at least one of them
            # is not among the operands.
            available = in_term | operands
            present = [rival for rival in rivals if rival & in_term and rival <= available]
            total += term / (1 + len(present))
        return total

    return _map_coefficients(blocks, share)


def _terms_by_sources(root: Node, sources: _Sources) -> dict[_Sources, Node]:
    """Expand an expression into a sum, with one term for each set of sources that occur together.

    Only the given `sources` count. Sums, products and numerators are expanded.
    """
    expansions: dict[Node, dict[_Sources, Node]] = {}

    def expansion_of(node: Node) -> dict[_Sources, Node]:
        return expansions.get(node) or {_Sources(): node}

    def unexpanded(node: Node) -> dict[_Sources, Node]:
        in_node = _Sources(symbol.source for symbol in node.symbols)
        return {in_node & sources: node}

    symbols = frozenset(symbol for symbol in root.symbols if symbol.source in sources)
    for node in in_order([root], among=symbols):
        operation = node.operation
        operands = [expansion_of(operand) for operand in node.operands]
        terms: dict[_Sources, Node] = {}
        if operation in ("add", "subtract", "negative"):
            for key in dict.fromkeys(itertools.chain(*operands)):
                terms[key] = apply(operation, *(operand.get(key, ZERO) for operand in operands))
        elif operation in ("multiply", "divide"):
            left, right = operands
            if operation == "divide":
                right = unexpanded(node.operands[1])
            for (left_key, a), (right_key, b) in itertools.product(left.items(), right.items()):
                key = left_key | right_key
                terms[key] = terms.get(key, ZERO) + apply(operation, a, b)
        else:
            terms = unexpanded(node)
        expansions[node] = terms
    return expansion_of(root)


def _map_coefficients(blocks: Blocks, change: Callable[[Node], Node]) -> Blocks:
    return {
        slots: {key: change(node) for key, node in terms.items()} for slots, terms in blocks.items()
    }


def _reads(blocks: Blocks, sources: Iterable[Source]) -> bool:
    """Whether any coefficient reads any of the sources."""
    return any(depends_on(nodes_in(blocks), source) for source in sources)


def _has_diffusion(blocks: Blocks) -> bool:
    return any((axis, axis) in terms for terms in blocks.values() for axis in GRADIENT)
