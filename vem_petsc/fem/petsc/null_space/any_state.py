"""Arbitrary values for the unknowns of a nonlinear form, so that a proof holds for all values."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.integrands.blocks import Blocks, nodes_in
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.symbolic.graph import Node, Symbol, apply, in_order, leaf, substitute_all
from vem_petsc.symbolic.identities import residues
from vem_petsc.utilities.arrays import Array

_ARITHMETIC = "add", "subtract", "negative", "multiply", "divide"
# The units of the unknowns are not known, and a term that is negligible in some may lead in others.
# So each number is tried at these powers of ten, and then at some mixtures of them.
_EXPONENTS = 0, 24, -24
_MIXTURES = 3


class _Numbers(Parameter):
    """Arbitrary numbers, of which more may be asked for at any time."""

    def __init__(self) -> None:
        self.count = 0
        self.trial = 0

    @property
    def value(self) -> Array:
        uniform = np.random.default_rng(self.trial).uniform(size=(self.count, 2))
        if self.trial < len(_EXPONENTS):
            return (0.1 + 0.2 * uniform[:, 0]) * 10.0 ** _EXPONENTS[self.trial]
        return 10 ** (max(_EXPONENTS) * (2 * uniform[:, 1] - 1))


class AnyState:
    """Stands for the unknowns in the defects of all candidates."""

    def __init__(self, unknowns: Sequence[DiscreteFunction]) -> None:
        self._unknowns = unknowns
        self._numbers = _Numbers()
        self._leaves: dict[Hashable, Node] = {}
        self._known: dict[Node, Node] = {}

    def trials(self) -> Iterator[None]:
        """Give the numbers one set of values after another."""
        for self._numbers.trial in range(len(_EXPONENTS) + _MIXTURES):
            yield

    def is_read(self, sources: Sequence[object]) -> bool:
        """Whether the numbers are among the inputs of a form."""
        return any(each is self._numbers for each in sources)

    def opaque(self, root: Node) -> Node:
        """An expression in which each function of the unknowns is an arbitrary one of the place.

        Arithmetic stays, and with it identities such as Piola's.
        """
        symbols = frozenset(filter(self._is_unknown, root.symbols))
        for node in in_order([root], self._known, symbols):
            if node.operation == "symbol":
                self._known[node] = node
            elif node.operation in _ARITHMETIC:
                operands = [self._known.get(each, each) for each in node.operands]
                self._known[node] = apply(node.operation, *operands)
            else:
                x, y = CHART_COORDINATES
                a, b, c = (self._number((node, i)) for i in range(3))
                self._known[node] = a + b * x + c * y
        return self._known.get(root, root)

    def settled(self, blocks: Blocks) -> Blocks:
        """The terms that do not vanish identically, with arbitrary numbers for the unknowns."""
        nodes = list(nodes_in(blocks))
        kept = [node for node, residue in zip(nodes, residues(nodes), strict=True) if residue]
        numbered = substitute_all(kept, lambda s: self._number(s) if self._is_unknown(s) else None)
        new = dict(zip(kept, numbered, strict=True))
        found = {
            slots: {key: new[node] for key, node in terms.items() if node in new}
            for slots, terms in blocks.items()
        }
        return {slots: terms for slots, terms in found.items() if terms}

    def _is_unknown(self, symbol: Symbol) -> bool:
        return any(symbol.source is each for each in self._unknowns)

    def _number(self, key: Hashable) -> Node:
        if key not in self._leaves:
            self._leaves[key] = leaf(Symbol(self._numbers, self._numbers.count, None))
            self._numbers.count += 1
        return self._leaves[key]
