"""Calculus on compiled integrands: take derivatives, and put functions in the place of arguments.

Both operations act on the whole discrete form, including its stabilisation. The terms *correction*
and *lowering* are defined in `forms.integrands.corrections`.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.element.gap_terms import is_gap_key
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Argument, DiscreteFunction
from vem_petsc.forms.integrands.blocks import (
    Blocks,
    Coefficients,
    Slot,
    simplified,
    slopes_of,
    without_empty,
)
from vem_petsc.forms.integrands.corrections import Correction, Factor, lowerings, stabilizations
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Source, Symbol, leaf


class Summand(NamedTuple):
    """A constant `scale` times a component of a function. A `factor` of None is the function 1."""

    scale: Node
    factor: Factor | None


Combination = Sequence[Summand]
"""A linear combination of components of functions."""


@dataclass(frozen=True)
class Direction:
    """The direction of a derivative.

    Attributes:
        changes: For each function or constant that varies, the change of each varying component.
        argument: The test or trial function whose components appear in `changes`, if any.
    """

    changes: Mapping[Source, Mapping[int, Combination]]
    argument: Argument | None = None

    @staticmethod
    def of_dofs(function: DiscreteFunction, argument: Argument) -> "Direction":
        """The direction that gives the derivatives by all the dofs of a function."""
        whole, components = function.origin
        changes = {
            component: [Summand(ONE, Factor.of(argument, i))]
            for i, component in enumerate(components)
        }
        return Direction({whole: changes}, argument)


@dataclass(frozen=True)
class Multilinear:
    """A representation of an integrand that is the same for any number of arguments.

    The `Integrand` of a bilinear form leaves two things implicit. It stores its stabilisation as
    weights, and matrix assembly projects its values to a lower `value_degree`, if the space has
    one. This class stores both effects as explicit corrections.

    Attributes:
        arguments: The arguments, in the order of the keys of the blocks.
        blocks: The coefficients, with every value projected as in a linear form.
        corrections: The terms that are assembled in addition to the blocks.
        in_cells: Whether the measure is dx.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
    """

    arguments: tuple[Argument, ...]
    blocks: Blocks
    corrections: Sequence[Correction]
    in_cells: bool
    is_elastic: bool

    @staticmethod
    def of(integrand: Integrand, in_cells: bool) -> "Multilinear":
        """Convert an integrand. The method `integrand` converts back."""
        arguments = tuple(Argument(number, space) for number, space in enumerate(integrand.spaces))
        corrections = list(integrand.corrections)
        if len(arguments) == 2 and in_cells:
            corrections += stabilizations(integrand.weights, *arguments)
            corrections += lowerings(integrand.blocks, integrand.weights, *arguments)
        return Multilinear(arguments, integrand.blocks, corrections, in_cells, integrand.is_elastic)

    def integrand(self) -> Integrand:
        """The `Integrand` that assembles to the same tensors."""
        blocks = without_empty(self.blocks)
        corrections = list(self.corrections)
        weights: Blocks = {}
        if len(self.arguments) == 2:
            test, trial = self.arguments
            blocks = simplified(blocks)
            weights, corrections = _extract_weights(corrections, test)

            # Matrix assembly applies the lower `value_degree` to every block. That adds each
            # block's lowering implicitly. If the lowering is among the corrections, drop it there.
            # Otherwise, add its negative to cancel it.
            if self.in_cells:
                for lowering in lowerings(blocks, weights, test, trial):
                    if lowering in corrections:
                        corrections.remove(lowering)
                    else:
                        corrections.append(_scaled(lowering, -ONE))

        return Integrand(
            node=_as_expression(blocks, self.arguments),
            spaces=[argument.space for argument in self.arguments],
            blocks=blocks,
            weights=weights,
            corrections=corrections,
            is_elastic=self.is_elastic,
        )

    def along(self, direction: Direction) -> "Multilinear":
        """The derivative in a direction."""
        arguments = self.arguments
        if direction.argument is not None:
            arguments = (*arguments, direction.argument)

        blocks = _blocks_along(self.blocks, direction)
        corrections: list[Correction] = []
        for correction in self.corrections:
            corrections += _correction_along(correction, direction)
        return dataclasses.replace(
            self, arguments=arguments, blocks=blocks, corrections=corrections
        )

    def applied(self, function: DiscreteFunction) -> "Multilinear":
        """The action on a function, which takes the place of the last argument."""
        blocks: Blocks = {}
        for (*other_slots, slot), terms in self.blocks.items():
            factor = Factor.of(function, slot.component)
            _add_terms(blocks, tuple(other_slots), _contracted(terms, -1, factor, slot.side))

        *arguments, last = self.arguments
        corrections = [
            _correction_applied(correction, last.number, function)
            for correction in self.corrections
        ]
        return dataclasses.replace(
            self, arguments=tuple(arguments), blocks=blocks, corrections=corrections
        )

    def scaled(self, scale: Node) -> "Multilinear":
        """The product with a constant."""
        blocks = {slots: _times(terms, scale) for slots, terms in self.blocks.items()}
        corrections = [_scaled(correction, scale) for correction in self.corrections]
        return dataclasses.replace(self, blocks=blocks, corrections=corrections)

    def transposed(self) -> "Multilinear":
        """A bilinear form with its test and trial functions exchanged."""

        def exchanged(factor: Factor) -> Factor:
            if not isinstance(factor.source, int):
                return factor
            return dataclasses.replace(factor, source=1 - factor.source)

        blocks: Blocks = {}
        for slots, terms in self.blocks.items():
            blocks[slots[::-1]] = {key[::-1]: node for key, node in terms.items()}

        corrections = [
            dataclasses.replace(correction, factors=tuple(map(exchanged, correction.factors)))
            for correction in self.corrections
        ]
        test, trial = self.arguments
        arguments = Argument(0, trial.space), Argument(1, test.space)
        return Multilinear(arguments, blocks, corrections, self.in_cells, self.is_elastic)


def _blocks_along(blocks: Blocks, direction: Direction) -> Blocks:
    """The derivative of some blocks. A direction with an argument adds a slot to each key."""
    derivative: Blocks = {}
    for source, changes in direction.changes.items():
        for (*old_slots, slot), slopes in slopes_of(blocks, source).items():
            for scale, factor in changes.get(slot.component, ()):
                terms = _times(slopes, scale)
                if factor is not None and factor.is_argument:
                    slots = (*old_slots, Slot(factor.component, slot.side))
                else:
                    slots = tuple(old_slots)
                    terms = _contracted(terms, -1, factor, slot.side)
                _add_terms(derivative, slots, terms)
    return derivative


def _correction_along(correction: Correction, direction: Direction) -> Iterator[Correction]:
    """The terms of a correction's derivative, by the product rule."""
    # The terms from the derivative of the coefficients.
    for slots, terms in _blocks_along({(): correction.coefficients}, direction).items():
        if not terms:
            continue
        factors = correction.factors
        if direction.argument is not None:
            factors = (*factors, Factor.of(direction.argument, slots[0].component))
        yield Correction(factors, terms, correction.weights)

    # The terms from the derivative of each factor that is a known function.
    for position, old in enumerate(correction.factors):
        if isinstance(old.source, int):
            continue
        changes = direction.changes.get(old.source, {})
        for scale, new in changes.get(old.component, ()):
            if new is None and correction.weights is None:
                raise FormError(
                    f"with a lower value_degree, the direction of a derivative by {old.source} "
                    "cannot be a constant; interpolate it into a function."
                )
            if new is None:
                continue  # The stabilisation of a constant is zero.
            changed = list(correction.factors)
            changed[position] = dataclasses.replace(new, family=old.family)
            yield _scaled(dataclasses.replace(correction, factors=tuple(changed)), scale)


def _correction_applied(
    correction: Correction, number: int, function: DiscreteFunction
) -> Correction:
    """A correction with a function in the place of the argument that has this number."""
    factors = list(correction.factors)
    position = next(
        i for i, factor in enumerate(factors) if factor.is_argument and factor.source == number
    )
    factors[position] = dataclasses.replace(factors[position], source=function)

    coefficients = correction.coefficients
    if position >= 2:  # The argument is neither v nor u, so the function joins the coefficients.
        coefficients = _contracted(coefficients, position, factors.pop(position), side=0)
    return Correction(tuple(factors), coefficients, correction.weights)


def _scaled(correction: Correction, scale: Node) -> Correction:
    """A correction times a constant. Weights that equal the coefficients are scaled too."""
    coefficients = _times(correction.coefficients, scale)
    weights = coefficients if correction.is_plain else correction.weights
    return Correction(correction.factors, coefficients, weights)


def _extract_weights(
    corrections: Sequence[Correction], test: Argument
) -> tuple[Blocks, list[Correction]]:
    """Split corrections into the `weights` of an `Integrand`, and the remaining corrections.

    Only a stabilisation whose weights have not been differentiated is moved into the `weights`. A
    block can take at most one of each kind: its family's own stabilisation, and the stabilisation
    on the cell's sides from `element.gap_terms`.
    """
    weights: Blocks = {}
    remaining = []
    for correction in corrections:
        v = correction.factors[0]
        is_matrix = correction.numbers == [0, 1] and v == Factor.of(test, v.component)

        taken = weights.get(correction.slots, {})
        taken_kinds = set(map(is_gap_key, taken))
        is_new_kind = taken_kinds.isdisjoint(map(is_gap_key, correction.coefficients))

        if correction.is_plain and is_matrix and is_new_kind:
            weights[correction.slots] = taken | correction.coefficients
        else:
            remaining.append(correction)
    return weights, remaining


def _as_expression(blocks: Blocks, arguments: Sequence[Argument]) -> Node:
    """The sum of all the coefficients, each times its derivatives of the arguments."""
    total = ZERO
    for slots, terms in blocks.items():
        for key, term in terms.items():
            for argument, slot, derivative in zip(arguments, slots, key, strict=True):
                term = term * _leaf(argument, slot, derivative)
            total += term
    return total


def _contracted(
    terms: Coefficients, position: int, factor: Factor | None, side: int
) -> Coefficients:
    """Substitute a known function for the argument at `position`, and shorten the keys to match.

    A `factor` of None is the function 1.
    """
    sums: Coefficients = {}
    for key, node in terms.items():
        derivatives = list(key)
        derivative = derivatives.pop(position)
        shorter_key = tuple(derivatives)

        if factor is not None:
            assert not isinstance(factor.source, int)
            node = node * _leaf(factor.source, Slot(factor.component, side), derivative)
        elif derivative != VALUE:
            continue
        sums[shorter_key] = sums.get(shorter_key, ZERO) + node
    return sums


def _leaf(function: Argument | DiscreteFunction, slot: Slot, derivative: Derivative) -> Node:
    """The node of one component's derivative. For a piecewise constant, the derivative is None."""
    is_constant = function.space.families[slot.component].degree == 0
    return leaf(Symbol(function, slot.component, None if is_constant else derivative, slot.side))


def _times(terms: Coefficients, scale: Node) -> Coefficients:
    return {key: node * scale for key, node in terms.items()}


def _add_terms(blocks: Blocks, slots: tuple[Slot, ...], terms: Coefficients) -> None:
    block = blocks.setdefault(slots, {})
    for key, node in terms.items():
        block[key] = block.get(key, ZERO) + node
