"""Corrections: the terms that are added in each cell to the quadrature of a form's integrand.

There are two kinds.

A *stabilisation* S[W](v, u) has weights that are computed from some coefficients W of the form. The
weights are piecewise linear in W, so a derivative of S is again such a term. In the derivative, W
still selects the linear piece, and the weights are computed from the derivative of W. That
derivative may hold further test or trial functions.

A *lowering* belongs to a space with a lower `value_degree`. A matrix projects values to that
degree, and a linear form projects them to the full degree. The lowering of a term is the first
version of the term minus the second.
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
    """A component of a function or of an argument. A correction is linear in each of its factors.

    Attributes:
        source: A known function, or the number of an argument.
        component: The component of that source.
        family: The family whose projections the correction applies to the component's dofs.
    """

    source: DiscreteFunction | int
    component: int
    family: Family

    @staticmethod
    def of(function: Argument | DiscreteFunction, component: int) -> "Factor":
        """A component of a function or of an argument, with its own family."""
        source = function.number if isinstance(function, Argument) else function
        return Factor(source, component, function.space.families[component])

    @property
    def is_argument(self) -> bool:
        """Whether the factor is a test or a trial function."""
        return isinstance(self.source, int)


@dataclass(frozen=True)
class Correction:
    """A stabilisation or a lowering, or a derivative of either.

    Attributes:
        factors: v and u, followed by any arguments that the coefficients hold.
        coefficients: The coefficients, keyed by a derivative of each factor.
        weights: The coefficients W of a stabilisation, or None for a lowering.
    """

    factors: tuple[Factor, ...]
    coefficients: Coefficients
    weights: Coefficients | None

    @property
    def numbers(self) -> list[int]:
        """The numbers of the arguments, in the order of the factors."""
        return [factor.source for factor in self.factors if isinstance(factor.source, int)]

    @property
    def is_transposed(self) -> bool:
        """Whether the trial function comes before the test function among the factors."""
        return self.numbers == [1, 0]

    @property
    def slots(self) -> tuple[Slot, ...]:
        """The key of the block that the correction is added to."""
        components = [factor.component for factor in self.factors if factor.is_argument]
        by_number = sorted(zip(self.numbers, components, strict=True))
        return tuple(Slot(component) for _, component in by_number)

    @property
    def is_plain(self) -> bool:
        """Whether this is a stabilisation whose weights have not been differentiated."""
        return self.coefficients == self.weights


def stabilizations(
    weights: Blocks, v: Argument | DiscreteFunction, u: Argument | DiscreteFunction
) -> Iterator[Correction]:
    """The stabilisations with these weights.

    A block may have two: the family's own stabilisation, and the stabilisation on the cell's sides
    from `element.gap_terms`. In the former, u is projected with the family of v.
    """
    for (row, column), terms in weights.items():
        test = Factor.of(v, row.component)
        trial = Factor.of(u, column.component)
        gap_weights = {key: node for key, node in terms.items() if is_gap_key(key)}
        family_weights = {key: node for key, node in terms.items() if key not in gap_weights}

        if family_weights:
            trial_as_test = dataclasses.replace(trial, family=test.family)
            yield Correction((test, trial_as_test), family_weights, family_weights)
        if gap_weights:
            yield Correction((test, trial), gap_weights, gap_weights)


def lowerings(
    blocks: Blocks, weights: Blocks, v: Argument, u: Argument | DiscreteFunction
) -> Iterator[Correction]:
    """The lowerings of some blocks: the changes from projecting values to a lower `value_degree`.

    If `weights` gives a block the family's own stabilisation, u is projected with the family of v,
    as it is in a matrix.
    """
    for (row, column), terms in blocks.items():
        test = Factor.of(v, row.component)
        trial = Factor.of(u, column.component)
        has_family_weights = not all(map(is_gap_key, weights.get((row, column), ())))
        if has_family_weights:
            trial = dataclasses.replace(trial, family=test.family)

        terms_with_values = {key: node for key, node in terms.items() if VALUE in key}
        if terms_with_values and (test.family.is_lowered or trial.family.is_lowered):
            yield Correction((test, trial), terms_with_values, None)
