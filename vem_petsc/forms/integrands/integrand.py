"""An integrand in one chart: its blocks, their stabilisation, and the program for all of it."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from vem_petsc.element.derivatives import VALUE, order_of
from vem_petsc.element.families.family import Family
from vem_petsc.forms.fields import Argument, DiscreteFunction, Space
from vem_petsc.forms.integrands.actions import (
    Action,
    Roles,
    operators_in_functional,
    operators_in_load,
)
from vem_petsc.forms.integrands.advection import without_false_advections
from vem_petsc.forms.integrands.blocks import (
    Blocks,
    Slot,
    nodes_in,
    simplified,
    split_argument,
    split_terms,
)
from vem_petsc.forms.integrands.corrections import Correction, Factor, lowerings, stabilizations
from vem_petsc.forms.integrands.excess import Applied, excess_in_matrix, excess_in_vector
from vem_petsc.forms.integrands.weights import has_gradient_as_flux, weights_of
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.bytecode import Bytecode
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, substitute, symbols_in
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.graphs import components


@dataclass(frozen=True)
class Integrand:
    """An integrand with its measure.

    Attributes:
        node: The whole integrand as one expression.
        spaces: The spaces of its test and trial functions.
        blocks: Its coefficients.
        weights: In a bilinear form, the terms that the stabilisation of each block follows.
        actions: In a linear form or a functional, the bilinear forms that act on functions.
        corrections: All else that it assembles to: the stabilisation of those actions, or what a
            Jacobian gains because its weights are not constant.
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
        """Split an expression, and find its stabilisation.

        The `factor` scales the stabilisation. It is None for an integral over edges or points.
        """
        blocks: Blocks = {(): {(): node}}
        for number, space in enumerate(spaces):
            blocks = split_argument(blocks, Argument(number, space))
        if len(spaces) == 2:
            blocks = simplified(blocks)
            weights, is_elastic = weights_of(blocks, spaces[0], spaces[1], metric, factor or 0)
            as_flux = has_gradient_as_flux(weights, *spaces)
            blocks = excess_in_matrix(blocks, weights)
            return Integrand(node, spaces, blocks, weights, (), (), is_elastic, as_flux)

        actions: list[Action] = []
        if spaces:
            actions = operators_in_load(blocks, spaces[0], roles)
        elif factor:
            actions = operators_in_functional(blocks)
        actions = [each._replace(blocks=simplified(each.blocks)) for each in actions]
        corrections: list[Correction] = []
        is_elastic = as_flux = False
        applied: list[Applied] = []
        leaders = [each.operand for each in actions if each.is_leading]
        for u, own, tester, is_leading in actions:
            v = Argument(0, spaces[0]) if tester is None else tester
            weights, is_coupled = weights_of(own, v.space, u.space, metric, factor or 0)
            weights = without_false_advections(weights, u, [] if is_leading else leaders)
            is_elastic |= is_coupled
            as_flux |= has_gradient_as_flux(weights, v.space, u.space)
            corrections += stabilizations(weights, v, u)
            applied.append(Applied(weights, u, tester))
            is_lowered = factor is not None and any(f.is_lowered for f in v.space.families)
            if is_lowered and isinstance(v, Argument):
                corrections += lowerings(own, weights, v, u)
        blocks = excess_in_vector(blocks, applied, factor or 0)
        return Integrand(node, spaces, blocks, {}, actions, corrections, is_elastic, as_flux)

    @functools.cached_property
    def program(self) -> Program:
        """The program that computes all the coefficients, each distinct one once."""
        return Program(dict.fromkeys(self._nodes()))

    @functools.cached_property
    def bytecode(self) -> Bytecode | None:
        """The program as bytecode for a tape, or None if it has a function that bytecode lacks."""
        return Bytecode(self.program) if Bytecode.can_run(self.program) else None

    @functools.cached_property
    def rows(self) -> dict[Node, int]:
        """The position of each coefficient among the program's outputs."""
        return {node: row for row, node in enumerate(self.program.outputs)}

    @functools.cached_property
    def slots(self) -> list[tuple[Slot, ...]]:
        """The keys of the blocks that get tensors, including those with only a stabilisation."""
        changes = (each.slots for each in self.corrections)
        return list(dict.fromkeys([*self.weights, *changes, *self.blocks]))

    @functools.cached_property
    def operands(self) -> list[tuple[DiscreteFunction, int]]:
        """The functions and the components whose dofs it reads."""
        symbols = (leaf.value for leaf in self.program.leaves)
        pairs = [(s.source, s.component) for s in symbols if isinstance(s.source, DiscreteFunction)]
        for factor in (factor for each in self.corrections for factor in each.factors):
            if isinstance(factor.source, DiscreteFunction):
                pairs.append((factor.source, factor.component))
        return list(dict.fromkeys(pairs))

    @functools.cached_property
    def structure(self) -> str:
        """Equal for integrands that differ only in their bytecode and in the values it reads."""
        numbers = {f: number for number, f in enumerate(dict(self.operands))}

        def described(part: object) -> object:
            match part:
                case Node():
                    return self.rows.get(part)
                case DiscreteFunction():
                    return numbers.get(part), part.space.families
                case dict():
                    return [(key, described(value)) for key, value in part.items()]
                case list() | tuple():
                    return [described(each) for each in part]
                case Correction() | Factor():
                    return described(vars(part))
            return part

        leaves = [
            (source if isinstance(source, DiscreteFunction) else source is COORDINATE, *rest)
            for source, *rest in (vars(leaf.value).values() for leaf in self.program.leaves)
        ]
        parts = self.blocks, self.weights, self.corrections, self.operands
        return repr(described([*parts, leaves]))

    @property
    def functions(self) -> list[DiscreteFunction]:
        """The functions that it reads."""
        return [source for source in self.program.inputs if isinstance(source, DiscreteFunction)]

    @property
    def families(self) -> list[Family]:
        """The test function's families, the highest degree first, and then the trial function's."""
        found = []
        for number, space in enumerate(self.spaces):
            used = [space.families[slots[number].component] for slots in sorted(self.blocks)]
            found += sorted(dict.fromkeys(used or space.families), key=lambda f: -f.degree)
        return found

    def _nodes(self) -> Iterator[Node]:
        yield from nodes_in(self.blocks, self.weights)
        for correction in self.corrections:
            yield from correction.coefficients.values()
            yield from (correction.weights or {}).values()


def split_load(node: Node) -> tuple[Node, Node]:
    """The terms of a linear form that hold a function, and the others."""
    return split_terms(node, (s for s in node.symbols if isinstance(s.source, DiscreteFunction)))


def split_uncoupled(nodes: Sequence[Node], test: Space) -> list[list[Node]]:
    """Split an integrand's nodes, one for each chart, into the equations that share no unknown.

    Each part then gets the degrees that it would get alone.
    """
    size = len(test.families)
    argument = Argument(0, test)
    if size == 1:
        return [list(nodes)]
    numbers: dict[object, int] = {component: component for component in range(size)}
    links = []
    used = set()
    for node in nodes:
        for (slot,), terms in split_argument({(): {(): node}}, argument).items():
            used.add(slot.component)
            for symbol in symbols_in(terms.values()):
                if (unknown := _as_unknown(symbol, test)) is not None:
                    links.append((slot.component, numbers.setdefault(unknown, len(numbers))))
    labels = components(len(numbers), *np.array(links, np.int64).reshape(-1, 2).T)[1]
    groups = itertools.groupby(sorted(used, key=labels.item), labels.item)

    def restricted(node: Node, kept: set[int]) -> Node:
        return substitute(
            node, lambda s: ZERO if s.source == argument and s.component not in kept else None
        )

    members = sorted(list(group) for _, group in groups)
    if len(members) < 2:
        return [list(nodes)]
    return [[restricted(node, {*group}) for node in nodes] for group in members]


def _as_unknown(symbol: Symbol, test: Space) -> object:
    """A key for the unknown that a symbol may belong to, or None if it is plainly data."""
    source = symbol.source
    if not isinstance(source, Argument | DiscreteFunction):
        return None
    if source.space.has_dofs_of(test):
        return symbol.component
    is_data = isinstance(source, DiscreteFunction) and not order_of(symbol.derivative or VALUE)
    return None if is_data else (source, symbol.component)
