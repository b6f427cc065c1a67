"""Read the direction of a `ufl.derivative` as a change of its variables' dofs.

The stabilisation reads a function's dofs. So it can only be differentiated along a direction that
is a linear combination, with constant factors, of functions that have the dofs of the variable.
"""

from collections.abc import Iterable, Sequence

import ufl
from ufl.core.expr import Expr

from vem_petsc.forms.derivatives.multilinear import Combination, Direction, Summand
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.forms.integrands.blocks import is_constant, scalar_blocks, slopes_of
from vem_petsc.forms.integrands.corrections import Factor
from vem_petsc.symbolic.graph import ZERO, Node, Source, Symbol, leaf, substitute, symbols_in
from vem_petsc.symbolic.translation import translate


class _NotDiscreteError(Exception):
    """A direction is not made of functions that have the dofs of its variable."""


def read(
    pairs: Iterable[tuple[Expr, Expr]], arguments: Sequence[ufl.Argument], number: int
) -> Direction | None:
    """The change of the dofs, or None if the directions do not define one.

    Args:
        pairs: Each variable with its direction.
        arguments: The test and trial functions in the directions.
        number: The argument number to give to a test or trial function in a direction.
    """
    changes: dict[Source, dict[int, Combination]] = {}
    summands: list[Summand] = []
    try:
        for variable, direction in pairs:
            for (function, component), change in _changes(variable, direction, number).items():
                by_component = changes.setdefault(function, {})
                by_component[component] = [*by_component.get(component, ()), *change]
                summands += change
    except _NotDiscreteError:
        return None

    if not arguments:
        return Direction(changes)

    # The derivative must be linear in its one new argument.
    is_linear = all(factor is not None and factor.is_argument for _, factor in summands)
    if len(arguments) > 1 or not is_linear:
        return None
    return Direction(changes, Argument(number, arguments[0].ufl_function_space()))


def entries(expression: Expr, number: int = 0) -> list[Node]:
    """The flattened entries of an expression that is made of constants, functions and arguments.

    Each entry of a terminal becomes one symbol. All the entries of a tangent field belong to one
    component, so each of their symbols stores the entry's index in its field `derivative`. A test
    or trial function gets the argument number `number`.
    """

    def refuse_gradient(node: Node) -> list[Node]:
        raise _NotDiscreteError

    nodes = translate(expression, lambda part: _terminal_entries(part, number), refuse_gradient)
    return list(nodes.flat)


def _terminal_entries(terminal: Expr, number: int) -> list[Node]:
    if isinstance(terminal, Parameter):
        return [leaf(Symbol(terminal, i, None)) for i in range(terminal.value.size)]

    source: DiscreteFunction | Argument
    if isinstance(terminal, DiscreteFunction):
        space = terminal.space
        source, components = terminal.origin
    elif isinstance(terminal, ufl.Argument) and isinstance(terminal.ufl_function_space(), Space):
        space = terminal.ufl_function_space()
        source = Argument(number, space)
        components = range(len(space.families))
    else:
        raise _NotDiscreteError

    nodes = []
    for field, span in zip(space.fields, space.spans, strict=True):
        for entry, component in enumerate(field.entries):
            index = (entry,) if field.family.is_tangent else None
            nodes.append(leaf(Symbol(source, components[span[component]], index)))
    return nodes


def _changes(variable: Expr, direction: Expr, number: int) -> dict[tuple[Source, int], Combination]:
    """The change of each component of a variable, keyed by the whole function and the component."""
    changes: dict[tuple[Source, int], Combination] = {}
    for entry, change in zip(entries(variable), entries(direction, number), strict=True):
        symbol = entry.value
        combination = _combination(symbol, change)

        # Several entries of a tangent field or of a symmetric tensor belong to one component.
        # These entries must all give the same change for that component.
        first = changes.setdefault((symbol.source, symbol.component), combination)
        if set(first) != set(combination):
            raise _NotDiscreteError
    return changes


def _combination(entry: Symbol, change: Node) -> Combination:
    """Write the change of one entry of a function as a sum of functions with the same dofs."""
    assert isinstance(entry.source, DiscreteFunction)
    family = entry.source.space.families[entry.component]

    summands: list[Summand] = []
    for source in dict.fromkeys(symbol.source for symbol in symbols_in([change])):
        if not isinstance(source, DiscreteFunction | Argument):
            continue
        for (slot,), terms in slopes_of(scalar_blocks(change), source).items():
            if len(terms) > 1:  # The change mixes several entries of a tangent field.
                raise _NotDiscreteError
            (index,), scale = terms.popitem()
            factor = Factor.of(source, slot.component)

            is_same_entry = entry.derivative in (None, index)
            if not (is_constant(scale) and is_same_entry and factor.family.has_dofs_of(family)):
                raise _NotDiscreteError
            summands.append(Summand(scale, factor))

    def zero_unless_constant(symbol: Symbol) -> Node | None:
        return None if isinstance(symbol.source, Parameter) else ZERO

    constant = substitute(change, zero_unless_constant)
    if constant is not ZERO:
        if family.is_tangent:
            raise _NotDiscreteError
        summands.append(Summand(constant, None))
    return summands
