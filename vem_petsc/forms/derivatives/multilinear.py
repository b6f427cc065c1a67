"""Calculus on compiled integrands: derivatives, and functions in the place of arguments.

Both act on all that an integrand assembles to, its stabilisation included.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.element.gap_terms import is_gap_key
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Argument, DiscreteFunction
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot, simplified, slopes_of
from vem_petsc.forms.integrands.corrections import Correction, Factor, lowerings, stabilizations
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Source, Symbol, leaf

Combination = Sequence[tuple[Node, Factor | None]]
"""A sum of components of functions, each times a constant. None stands for the function 1."""


@dataclass(frozen=True)
class Direction:
    """The direction of a derivative.

    Attributes:
        changes: For each function or constant that varies, the change of each component that does.
        argument: The test or trial function of which the changes are made, if any.
    """

    changes: Mapping[Source, Mapping[int, Combination]]
    argument: Argument | None = None

    @staticmethod
    def of_dofs(function: DiscreteFunction, argument: Argument) -> "Direction":
        """The direction that gives the derivatives by all the dofs of a function."""
        whole, components = function.origin
        changes = {c: [(ONE, Factor.of(argument, i))] for i, c in enumerate(components)}
        return Direction({whole: changes}, argument)


@dataclass(frozen=True)
class Multilinear:
    """An integrand as its blocks and its corrections.

    Attributes:
        arguments: The arguments, in the order of the keys of the blocks.
        blocks: The coefficients, with every value projected as in a linear form.
        corrections: All else that it assembles to.
        in_cells: Whether its measure is dx.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
    """

    arguments: tuple[Argument, ...]
    blocks: Blocks
    corrections: Sequence[Correction]
    in_cells: bool
    is_elastic: bool

    @staticmethod
    def of(integrand: Integrand, in_cells: bool) -> "Multilinear":
        """The parts of an integrand."""
        arguments = tuple(Argument(*each) for each in enumerate(integrand.spaces))
        corrections = list(integrand.corrections)
        if len(arguments) == 2 and in_cells:
            corrections += stabilizations(integrand.weights, *arguments)
            corrections += lowerings(integrand.blocks, integrand.weights, *arguments)
        return Multilinear(arguments, integrand.blocks, corrections, in_cells, integrand.is_elastic)

    def along(self, direction: Direction) -> "Multilinear":
        """The derivative in a direction."""
        return dataclasses.replace(
            self,
            arguments=self.arguments + ((direction.argument,) if direction.argument else ()),
            blocks=_blocks_along(self.blocks, direction),
            corrections=[new for each in self.corrections for new in _varied(each, direction)],
        )

    def applied(self, function: DiscreteFunction) -> "Multilinear":
        """The same with a function in the place of the last argument."""
        blocks: Blocks = {}
        for (*slots, slot), terms in self.blocks.items():
            factor = Factor.of(function, slot.component)
            _add(blocks, tuple(slots), _contracted(terms, -1, factor, slot.side))
        corrections = [_applied(c, self.arguments[-1].number, function) for c in self.corrections]
        return dataclasses.replace(
            self, arguments=self.arguments[:-1], blocks=blocks, corrections=corrections
        )

    def scaled(self, factor: Node) -> "Multilinear":
        """The product with a constant."""
        blocks = {slots: _times(terms, factor) for slots, terms in self.blocks.items()}
        corrections = [_scaled(each, factor) for each in self.corrections]
        return dataclasses.replace(self, blocks=blocks, corrections=corrections)

    def integrand(self) -> Integrand:
        """The integrand that assembles to all this."""
        arguments = self.arguments
        blocks = {slots: terms for slots, terms in self.blocks.items() if terms}
        corrections = list(self.corrections)
        weights: Blocks = {}
        if len(arguments) == 2:
            blocks = simplified(blocks)
            weights, corrections = _split_weights(corrections, arguments[0])
            # A matrix lowers the values in all its blocks. That is undone where it is not wanted.
            for each in lowerings(blocks, weights, *arguments) if self.in_cells else ():
                if each in corrections:
                    corrections.remove(each)
                else:
                    corrections.append(_scaled(each, -ONE))
        spaces = [each.space for each in arguments]
        node = _whole(blocks, arguments)
        return Integrand(node, spaces, blocks, weights, (), corrections, self.is_elastic)

    def transposed(self) -> "Multilinear":
        """A bilinear form with its test and trial functions exchanged."""

        def exchanged(factor: Factor) -> Factor:
            if not isinstance(factor.source, int):
                return factor
            return dataclasses.replace(factor, source=1 - factor.source)

        blocks = {
            slots[::-1]: {key[::-1]: node for key, node in terms.items()}
            for slots, terms in self.blocks.items()
        }
        corrections = [
            dataclasses.replace(each, factors=tuple(map(exchanged, each.factors)))
            for each in self.corrections
        ]
        arguments = tuple(Argument(1 - each.number, each.space) for each in self.arguments[::-1])
        return Multilinear(arguments, blocks, corrections, self.in_cells, self.is_elastic)


def _blocks_along(blocks: Blocks, direction: Direction) -> Blocks:
    """The derivative of some blocks. The argument of the direction, if any, extends their keys."""
    result: Blocks = {}
    for source, changes in direction.changes.items():
        for (*slots, slot), terms in slopes_of(blocks, source).items():
            for scale, factor in changes.get(slot.component, ()):
                own = _times(terms, scale)
                if factor is not None and factor.is_argument:
                    _add(result, (*slots, Slot(factor.component, slot.side)), own)
                else:
                    _add(result, tuple(slots), _contracted(own, -1, factor, slot.side))
    return result


def _varied(correction: Correction, direction: Direction) -> Iterator[Correction]:
    """The terms of a correction's derivative, by the product rule."""
    factors = correction.factors
    argument = direction.argument
    for slots, terms in _blocks_along({(): correction.coefficients}, direction).items():
        inner = [Factor.of(argument, slots[0].component)] if argument else []
        if terms:
            yield Correction((*factors, *inner), terms, correction.weights)
    for position, old in enumerate(factors):
        if isinstance(old.source, int):
            continue
        for scale, new in direction.changes.get(old.source, {}).get(old.component, ()):
            if new is None and correction.weights is None:
                raise FormError(
                    f"with a lower value_degree, the direction of a derivative by {old.source} "
                    "cannot be a constant; interpolate it into a function."
                )
            if new is not None:  # A stabilisation does not see a constant.
                changed = list(factors)
                changed[position] = dataclasses.replace(new, family=old.family)
                yield _scaled(dataclasses.replace(correction, factors=tuple(changed)), scale)


def _applied(correction: Correction, number: int, function: DiscreteFunction) -> Correction:
    factors = list(correction.factors)
    coefficients = correction.coefficients
    position = next(i for i, f in enumerate(factors) if f.is_argument and f.source == number)
    factors[position] = dataclasses.replace(factors[position], source=function)
    if position >= 2:
        coefficients = _contracted(coefficients, position, factors.pop(position), 0)
    return Correction(tuple(factors), coefficients, correction.weights)


def _scaled(correction: Correction, factor: Node) -> Correction:
    coefficients = _times(correction.coefficients, factor)
    weights = coefficients if correction.is_plain else correction.weights
    return Correction(correction.factors, coefficients, weights)


def _split_weights(
    corrections: Sequence[Correction], test: Argument
) -> tuple[Blocks, list[Correction]]:
    """The stabilisations that a matrix can take as its own, and the other corrections."""
    weights: Blocks = {}
    others = []
    for each in corrections:
        v = each.factors[0]
        taken = weights.get(each.slots, {})
        is_usual = each.is_plain and each.numbers == [0, 1] and v == Factor.of(test, v.component)
        is_first = {*map(is_gap_key, taken)}.isdisjoint(map(is_gap_key, each.coefficients))
        if is_usual and is_first:
            weights[each.slots] = taken | each.coefficients
        else:
            others.append(each)
    return weights, others


def _whole(blocks: Blocks, arguments: Sequence[Argument]) -> Node:
    """Some blocks as one expression."""
    total = ZERO
    for slots, terms in blocks.items():
        for key, node in terms.items():
            for argument, slot, derivative in zip(arguments, slots, key, strict=True):
                node = node * _leaf(argument, slot, derivative)
            total += node
    return total


def _contracted(
    terms: Coefficients, position: int, factor: Factor | None, side: int
) -> Coefficients:
    """Some coefficients, with a known factor at one position of their keys."""
    result: Coefficients = {}
    for key, node in terms.items():
        rest = list(key)
        derivative = rest.pop(position)
        if factor is not None:
            assert not isinstance(factor.source, int)
            node = node * _leaf(factor.source, Slot(factor.component, side), derivative)
        elif derivative != VALUE:
            continue
        result[tuple(rest)] = result.get(tuple(rest), ZERO) + node
    return result


def _leaf(function: Argument | DiscreteFunction, slot: Slot, derivative: Derivative) -> Node:
    is_constant = function.space.families[slot.component].degree == 0
    return leaf(Symbol(function, slot.component, None if is_constant else derivative, slot.side))


def _times(terms: Coefficients, factor: Node) -> Coefficients:
    return {key: node * factor for key, node in terms.items()}


def _add(blocks: Blocks, slots: tuple[Slot, ...], terms: Coefficients) -> None:
    own = blocks.setdefault(slots, {})
    for key, node in terms.items():
        own[key] = own.get(key, ZERO) + node
