"""An integrand in one chart: its blocks, their stabilisation, and the program to compute both."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from vem_petsc.batches.sizes import TANGENT
from vem_petsc.element.families.family import Family
from vem_petsc.forms.fields import Argument, DiscreteFunction, Space, is_variable
from vem_petsc.forms.integrands.actions import (
    Action,
    Roles,
    actions_in_functional,
    actions_in_linear_form,
)
from vem_petsc.forms.integrands.advection import without_false_advections
from vem_petsc.forms.integrands.blocks import (
    Blocks,
    Slot,
    is_constant,
    nodes_in,
    scalar_blocks,
    simplified,
    split_argument,
)
from vem_petsc.forms.integrands.corrections import Correction, Factor, lowerings, stabilizations
from vem_petsc.forms.integrands.excess import ActionWeights, excess_in_matrix, excess_in_vector
from vem_petsc.forms.integrands.weights import has_gradient_as_flux, weights_of
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import Node, Symbol
from vem_petsc.symbolic.program import Program
from vem_petsc.symbolic.stages import Stages
from vem_petsc.utilities.identity import is_among

GEOMETRY_ON_TAPE = COORDINATE, TANGENT
"""The geometric sources that a tape computes itself. It gets the values of the others as inputs."""


class Operand(NamedTuple):
    """A component of a function. On an interior edge, `side` selects one of the two cells."""

    function: DiscreteFunction
    component: int
    side: int


@dataclass(frozen=True)
class Integrand:
    """An integrand in one chart, including the density of its measure.

    Attributes:
        node: The whole integrand as one expression.
        spaces: The spaces of the test and the trial function.
        blocks: The coefficients.
        weights: In a bilinear form, the coefficients from which each block's stabilisation is
            computed.
        actions: In a linear form or a functional, the bilinear forms that act on known functions.
        corrections: All further terms that are assembled. Examples are the stabilisation of the
            actions, and the terms of a Jacobian that arise because the weights depend on the
            unknown.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
        has_gradient_as_flux: Whether the gradient of a scalar is stabilised as a flux.
    """

    node: Node
    spaces: Sequence[Space]
    blocks: Blocks
    weights: Blocks = field(default_factory=dict)
    actions: Sequence[Action] = ()
    corrections: Sequence[Correction] = ()
    is_elastic: bool = False
    has_gradient_as_flux: bool = False

    @staticmethod
    def of(
        node: Node, spaces: Sequence[Space], roles: Roles, metric: Metric, factor: float | None
    ) -> "Integrand":
        """Split an expression into blocks, and find its stabilisation.

        `factor` scales the stabilisation. It is None for an integral over edges or points.
        """
        blocks = scalar_blocks(node)
        for number, space in enumerate(spaces):
            blocks = split_argument(blocks, Argument(number, space))

        if len(spaces) == 2:
            return _bilinear_integrand(node, spaces, blocks, metric, factor or 0)

        actions: list[Action] = []
        if len(spaces) == 1:
            actions = actions_in_linear_form(blocks, spaces[0], roles)
        elif factor:
            actions = actions_in_functional(blocks)
        actions = [action._replace(blocks=simplified(action.blocks)) for action in actions]
        return _integrand_with_actions(node, spaces, blocks, actions, metric, factor)

    @functools.cached_property
    def program(self) -> Program:
        """The program that computes all the coefficients, each distinct one once."""
        nodes = list(nodes_in(self.blocks, self.weights))
        for correction in self.corrections:
            nodes += correction.coefficients.values()
            if correction.weights is not None:
                nodes += correction.weights.values()
        return Program(dict.fromkeys(nodes))

    @functools.cached_property
    def stages(self) -> Stages:
        """The program as bytecode for a tape.

        Only a linear form gets two stages, since no other form keeps its geometry.
        """
        is_linear = len(self.spaces) == 1
        return Stages(self.program, lambda source: is_linear and is_variable(source))

    @functools.cached_property
    def rows(self) -> dict[Node, int]:
        """The position of each coefficient among the program's outputs."""
        return {node: row for row, node in enumerate(self.program.outputs)}

    @functools.cached_property
    def constants(self) -> list[Node]:
        """The coefficients of a bilinear form that are the same at all points."""
        if len(self.spaces) < 2:
            return []
        return list(filter(is_constant, self.program.outputs))

    @functools.cached_property
    def slots(self) -> list[tuple[Slot, ...]]:
        """The keys of the blocks that get tensors, including those with only a stabilisation."""
        of_corrections = [correction.slots for correction in self.corrections]
        return list(dict.fromkeys([*self.weights, *of_corrections, *self.blocks]))

    @functools.cached_property
    def operands(self) -> list[Operand]:
        """The components of functions whose dofs the integrand reads."""
        operands = []
        for leaf in self.program.leaves:
            symbol = leaf.value
            if isinstance(symbol.source, DiscreteFunction):
                operands.append(Operand(symbol.source, symbol.component, symbol.side))
        for correction in self.corrections:
            for factor in correction.factors:
                if isinstance(factor.source, DiscreteFunction):
                    operands.append(Operand(factor.source, factor.component, side=0))
        return list(dict.fromkeys(operands))

    @functools.cached_property
    def structure(self) -> Hashable:
        """A key that is equal for integrands that can share one tape of recorded kernel calls.

        Such integrands differ only in their bytecode and in the values that it reads. The key holds
        no node and no function, so it keeps no mesh alive.
        """
        functions = dict.fromkeys(operand.function for operand in self.operands)
        families = tuple(tuple(function.space.families) for function in functions)
        numbers = {function: number for number, function in enumerate(functions)}

        symbols = [leaf.value for leaf in self.program.leaves]
        parts = [
            self.blocks,
            self.weights,
            self.corrections,
            self.operands,
            self.constants,
            symbols,
        ]
        return families, _structure_of(parts, self.rows, numbers)

    @property
    def functions(self) -> list[DiscreteFunction]:
        """The functions that the coefficients read."""
        return [source for source in self.program.inputs if isinstance(source, DiscreteFunction)]

    @property
    def families(self) -> list[Family]:
        """The test function's families, the highest degree first, and then the trial function's."""
        families = []
        for number, space in enumerate(self.spaces):
            used = [space.families[slots[number].component] for slots in sorted(self.blocks)]
            distinct = dict.fromkeys(used or space.families)
            families += sorted(distinct, key=lambda family: -family.degree)
        return families


def _bilinear_integrand(
    node: Node, spaces: Sequence[Space], blocks: Blocks, metric: Metric, factor: float
) -> Integrand:
    test, trial = spaces
    blocks = simplified(blocks)
    weights, is_elastic = weights_of(blocks, test, trial, metric, factor)
    return Integrand(
        node,
        spaces,
        blocks=excess_in_matrix(blocks, weights),
        weights=weights,
        is_elastic=is_elastic,
        has_gradient_as_flux=has_gradient_as_flux(weights, test, trial),
    )


def _integrand_with_actions(
    node: Node,
    spaces: Sequence[Space],
    blocks: Blocks,
    actions: Sequence[Action],
    metric: Metric,
    factor: float | None,
) -> Integrand:
    """A linear form or a functional. Each action is stabilised and corrected like its matrix."""
    in_cells = factor is not None
    scale = factor or 0
    leading_operands = [action.operand for action in actions if action.is_leading]

    corrections: list[Correction] = []
    action_weights: list[ActionWeights] = []
    is_any_elastic = False
    is_any_gradient_a_flux = False
    for action in actions:
        u = action.operand
        v = Argument(0, spaces[0]) if action.tester is None else action.tester
        weights, is_elastic = weights_of(action.blocks, v.space, u.space, metric, scale)
        higher_priority = [] if action.is_leading else leading_operands
        weights = without_false_advections(weights, u, higher_priority)

        is_any_elastic |= is_elastic
        is_any_gradient_a_flux |= has_gradient_as_flux(weights, v.space, u.space)
        action_weights.append(ActionWeights(weights, u, action.tester))

        corrections += stabilizations(weights, v, u)
        is_lowered = any(family.is_lowered for family in v.space.families)
        if in_cells and is_lowered and isinstance(v, Argument):
            corrections += lowerings(action.blocks, weights, v, u)

    return Integrand(
        node,
        spaces,
        blocks=excess_in_vector(blocks, action_weights, scale),
        actions=actions,
        corrections=corrections,
        is_elastic=is_any_elastic,
        has_gradient_as_flux=is_any_gradient_a_flux,
    )


def _structure_of(
    item: object, rows: Mapping[Node, int], numbers: Mapping[DiscreteFunction, int]
) -> Hashable:
    """A part of an integrand as nested tuples, with numbers in the place of nodes and functions.

    Records are walked field by field, so that a new field cannot be left out of the key.
    """
    match item:
        case Node():
            return rows[item]
        case DiscreteFunction():
            return "function", numbers[item]
        case Symbol(source=source) if not isinstance(source, DiscreteFunction):
            kind = id(source) if is_among(source, GEOMETRY_ON_TAPE) else "input"
            return kind, *(value for name, value in vars(item).items() if name != "source")
        case Symbol() | Correction() | Factor():
            values = [getattr(item, entry.name) for entry in dataclasses.fields(item)]
            return _structure_of(values, rows, numbers)
        case dict():
            return tuple((key, _structure_of(value, rows, numbers)) for key, value in item.items())
        case list() | tuple():
            return tuple(_structure_of(entry, rows, numbers) for entry in item)
        case int() | Family() | None:
            return item
    raise TypeError(f"the structure of an integrand cannot hold a {type(item).__name__}.")
