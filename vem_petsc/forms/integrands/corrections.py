"""What a form has in each cell beyond the quadrature of its integrand.

A stabilisation S[W](v, u) has weights that follow the coefficients W. They are piecewise linear in
W, so each derivative of S is again such a term: W still chooses the piece, and the weights are
computed from a derivative of W, which may hold further test or trial functions.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.family import Family
from vem_petsc.element.gap_terms import is_gap_key
from vem_petsc.forms.fields import Argument, DiscreteFunction
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot


@dataclass(frozen=True)
class Factor:
    """A component of a function in which a term is linear.

    Attributes:
        source: A known function, or the number of an argument.
        component: Its component.
        family: The family as which the term reads its dofs.
    """

    source: DiscreteFunction | int
    component: int
    family: Family

    @staticmethod
    def of(function: Argument | DiscreteFunction, component: int) -> "Factor":
        """A component of a function or of an argument."""
        source = function.number if isinstance(function, Argument) else function
        return Factor(source, component, function.space.families[component])

    @property
    def is_argument(self) -> bool:
        """Whether it is a test or a trial function."""
        return isinstance(self.source, int)


@dataclass(frozen=True)
class Correction:
    """A stabilisation or one of its derivatives, or what a lower `value_degree` changes in a term.

    Attributes:
        factors: v and u, followed by the arguments that the coefficients hold.
        coefficients: Keyed by a derivative of each factor.
        weights: The coefficients W of a stabilisation, or None for `value_degree`.
    """

    factors: tuple[Factor, ...]
    coefficients: Coefficients
    weights: Coefficients | None

    @property
    def numbers(self) -> list[int]:
        """The numbers of its arguments, in the order of the factors."""
        return [each.source for each in self.factors if isinstance(each.source, int)]

    @property
    def slots(self) -> tuple[Slot, ...]:
        """The block that it belongs to."""
        components = [each.component for each in self.factors if each.is_argument]
        return tuple(Slot(c) for _, c in sorted(zip(self.numbers, components, strict=True)))

    @property
    def is_plain(self) -> bool:
        """Whether it is a stabilisation whose weights have not been differentiated."""
        return self.coefficients == self.weights


def stabilizations(
    weights: Blocks, v: Argument | DiscreteFunction, u: Argument | DiscreteFunction
) -> Iterator[Correction]:
    """The stabilisation of some blocks, with the family's own and that of the gaps apart."""
    for (row, column), terms in weights.items():
        test = Factor.of(v, row.component)
        trial = Factor.of(u, column.component)
        of_gaps = {key: node for key, node in terms.items() if is_gap_key(key)}
        own = {key: node for key, node in terms.items() if key not in of_gaps}
        if own:
            yield Correction((test, dataclasses.replace(trial, family=test.family)), own, own)
        if of_gaps:
            yield Correction((test, trial), of_gaps, of_gaps)


def lowerings(
    blocks: Blocks, weights: Blocks, v: Argument, u: Argument | DiscreteFunction
) -> Iterator[Correction]:
    """What some blocks gain if their values are projected as in a matrix with these weights.

    A block with a family's own stabilisation projects both functions as it does the test function.
    """
    for (row, column), terms in blocks.items():
        test = Factor.of(v, row.component)
        trial = Factor.of(u, column.component)
        if not all(map(is_gap_key, weights.get((row, column), ()))):
            trial = dataclasses.replace(trial, family=test.family)
        of_values = {key: node for key, node in terms.items() if VALUE in key}
        if of_values and (test.family.is_lowered or trial.family.is_lowered):
            yield Correction((test, trial), of_values, None)
