"""Read the direction of a `ufl.derivative` as a change of its variables' dofs."""

from collections.abc import Iterable, Sequence

import ufl
from ufl.core.expr import Expr

from vem_petsc.forms.derivatives.multilinear import Combination, Direction
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.forms.integrands.blocks import slopes_of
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
        pairs: Each variable and its direction.
        arguments: The test and trial functions in the directions.
        number: The number that such a function is to get.
    """
    changes: dict[Source, dict[int, Combination]] = {}
    try:
        for variable, direction in pairs:
            for (whole, component), parts in _changes(variable, direction, number).items():
                own = changes.setdefault(whole, {})
                own[component] = [*own.get(component, ()), *parts]
    except _NotDiscreteError:
        return None
    if not arguments:
        return Direction(changes)
    factors = [f for own in changes.values() for parts in own.values() for _, f in parts]
    if len(arguments) > 1 or not all(each and each.is_argument for each in factors):
        return None
    return Direction(changes, Argument(number, arguments[0].ufl_function_space()))


def entries(expression: Expr, number: int = 0) -> list[Node]:
    """The entries of an expression of constants and functions, with a symbol for each of theirs.

    One component gives all the entries of a tangent field, so its symbols have the entry's index
    in the place of a derivative. A test or trial function gets the `number`.
    """

    def terminal(part: Expr) -> list[Node]:
        source: DiscreteFunction | Argument
        if isinstance(part, Parameter):
            return [leaf(Symbol(part, i, None)) for i in range(part.value.size)]
        if isinstance(part, DiscreteFunction):
            (source, components) = part.origin
            space = part.space
        elif isinstance(part, ufl.Argument) and isinstance(part.ufl_function_space(), Space):
            space = part.ufl_function_space()
            source = Argument(number, space)
            components = range(len(space.families))
        else:
            raise _NotDiscreteError
        return [
            leaf(Symbol(source, components[span[entry]], (i,) if field.family.is_tangent else None))
            for field, span in zip(space.fields, space.spans, strict=True)
            for i, entry in enumerate(field.entries)
        ]

    def refuse(*arguments: object) -> list[Node]:
        raise _NotDiscreteError

    return list(translate(expression, terminal, refuse).flat)


def _changes(variable: Expr, direction: Expr, number: int) -> dict[tuple[Source, int], Combination]:
    """The change of each component of the function that a variable is, or is a part of."""
    changes: dict[tuple[Source, int], Combination] = {}
    for entry, change in zip(entries(variable), entries(direction, number), strict=True):
        symbol = entry.value
        parts = _combination(entry.value, change)
        # Several entries of a tangent field or of a symmetric tensor belong to one component.
        if {*changes.setdefault((symbol.source, symbol.component), parts)} != {*parts}:
            raise _NotDiscreteError
    return changes


def _combination(entry: Symbol, change: Node) -> Combination:
    """The change of an entry of a function's value, as a sum of functions with the same dofs."""
    assert isinstance(entry.source, DiscreteFunction)
    family = entry.source.space.families[entry.component]
    parts: list[tuple[Node, Factor | None]] = []
    for source in dict.fromkeys(symbol.source for symbol in symbols_in([change])):
        if not isinstance(source, DiscreteFunction | Argument):
            continue
        for (slot,), terms in slopes_of({(): {(): change}}, source).items():
            factor = Factor.of(source, slot.component)
            ((place,), scale), *others = terms.items()
            is_constant = all(isinstance(symbol.source, Parameter) for symbol in scale.symbols)
            is_aligned = not others and entry.derivative in (None, place)
            if not (is_constant and is_aligned and factor.family.has_dofs_of(family)):
                raise _NotDiscreteError
            parts.append((scale, factor))
    rest = substitute(change, lambda s: None if isinstance(s.source, Parameter) else ZERO)
    if rest is ZERO:
        return parts
    if family.is_tangent:
        raise _NotDiscreteError
    return [*parts, (rest, None)]
