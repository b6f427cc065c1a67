"""Random values for the unknowns of a nonlinear form, so that a proof holds for every state.

A vector counts as a null vector of a Jacobian only if it is null for all values of the unknowns. So
random numbers replace the unknowns in a candidate's defect (see `proof`). The defect must then
vanish for several sets of random numbers.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.integrands.blocks import Blocks, nodes_in
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.symbolic.graph import Node, Symbol, apply, in_order, leaf, substitute_all
from vem_petsc.symbolic.identities import residues
from vem_petsc.utilities.arrays import Array

_ARITHMETIC = "add", "subtract", "negative", "multiply", "divide"

# The units of the unknowns are not known, and a term that is negligible at one size may dominate at
# another. So the first trials have all numbers near one of these powers of ten.
_EXPONENTS = 0, 24, -24
# The number of further trials, in which each number has a random power of ten in that range.
_MIXED_TRIALS = 3


class _RandomNumbers(Parameter):
    """A vector of random numbers, which can grow at any time.

    Attributes:
        count: The length of the vector.
        trial: The number of the present trial, which is the seed.
    """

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
    """Replaces some unknown functions by random numbers. The defects of all candidates share it."""

    def __init__(self, unknowns: Sequence[DiscreteFunction]) -> None:
        self._unknowns = unknowns
        self._numbers = _RandomNumbers()
        self._number_nodes: dict[Hashable, Node] = {}
        self._replacements: dict[Node, Node] = {}

    def trials(self, inputs: Iterable[object]) -> Iterator[None]:
        """Yield once for each set of random numbers, or just once if `inputs` lacks them."""
        if not any(source is self._numbers for source in inputs):
            yield
            return
        for trial in range(len(_EXPONENTS) + _MIXED_TRIALS):
            self._numbers.trial = trial
            yield

    def replace_functions(self, root: Node) -> Node:
        """Replace each function of the unknowns, such as exp(u), by a random affine function.

        Arithmetic on the unknowns stays as it is, so that identities such as Piola's still hold.
        """
        replacements = self._replacements
        symbols = frozenset(symbol for symbol in root.symbols if self._is_unknown(symbol))
        for node in in_order([root], replacements, symbols):
            if node.operation == "symbol":
                replacements[node] = node
            elif node.operation in _ARITHMETIC:
                operands = [replacements.get(operand, operand) for operand in node.operands]
                replacements[node] = apply(node.operation, *operands)
            else:
                x, y = CHART_COORDINATES
                a, b, c = (self._number((node, i)) for i in range(3))
                replacements[node] = a + b * x + c * y
        return replacements.get(root, root)

    def replace_unknowns(self, blocks: Blocks) -> Blocks:
        """Drop the terms that vanish identically, and put random numbers for the unknowns."""

        def number_for(symbol: Symbol) -> Node | None:
            return self._number(symbol) if self._is_unknown(symbol) else None

        nodes = list(nodes_in(blocks))
        nonzero = [node for node, residue in zip(nodes, residues(nodes), strict=True) if residue]
        replaced = dict(zip(nonzero, substitute_all(nonzero, number_for), strict=True))

        new_blocks: Blocks = {}
        for slots, terms in blocks.items():
            new_terms = {key: replaced[node] for key, node in terms.items() if node in replaced}
            if new_terms:
                new_blocks[slots] = new_terms
        return new_blocks

    def _is_unknown(self, symbol: Symbol) -> bool:
        return any(symbol.source is unknown for unknown in self._unknowns)

    def _number(self, key: Hashable) -> Node:
        """The node of the random number for a key. A new key gets a new number."""
        if key not in self._number_nodes:
            self._number_nodes[key] = leaf(Symbol(self._numbers, self._numbers.count, None))
            self._numbers.count += 1
        return self._number_nodes[key]
