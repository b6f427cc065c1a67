"""The base classes of spaces, functions and constants, as forms see them. `fem` subclasses them.

A space has one *field* or several, such as a velocity and a pressure. A field has one scalar
*component* or several, all of one family. The exception is a tangent field, such as a flux: its
value is a vector, but it counts as one component. The components of all the fields of a space are
numbered consecutively.

An *entry* is one number of a function's flattened value.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

from vem_petsc.batches.batch import Batch
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.submesh.support import Support
from vem_petsc.symbolic.graph import Symbol
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Field:
    """A scalar, a vector or a tensor of one family.

    The components of a symmetric tensor are those of its lower triangle, row by row. A field that
    has a `support` lives on a submesh of its space's mesh; see `forms.lifting`.
    """

    family: Family
    shape: tuple[int, ...] = ()
    is_symmetric: bool = False
    support: Support | None = None

    @property
    def entries(self) -> list[int]:
        """For each entry of the field's value, the component that gives the entry."""
        if self.family.is_tangent:
            return [0] * self.shape[0]
        if not self.is_symmetric:
            return list(range(math.prod(self.shape)))
        indices = range(self.shape[0])
        return [_index_in_triangle(i, j) for i in indices for j in indices]

    @property
    def size(self) -> int:
        """The number of components."""
        return max(self.entries) + 1


def _index_in_triangle(i: int, j: int) -> int:
    """The position of the entry (i, j) of a symmetric matrix in its packed lower triangle."""
    row = max(i, j)
    column = min(i, j)
    return row * (row + 1) // 2 + column


class Space:
    """A space of functions, as a list of fields.

    Attributes:
        fields: The fields.
        spans: The range of the components of each field.
        families: The family of each component.
        supports: The support of each component.
        entries: For each entry of a function's value, the component that gives the entry.
    """

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = list(fields)
        self.spans: list[range] = []
        self.families: list[Family] = []
        self.supports: list[Support | None] = []
        self.entries: list[int] = []
        for field in fields:
            first = len(self.families)
            self.spans.append(range(first, first + field.size))
            self.families += [field.family] * field.size
            self.supports += [field.support] * field.size
            self.entries += [first + component for component in field.entries]

    @property
    def lifted(self) -> "Space":
        """The twin of a space on a submesh, which lives on the root; or else the space itself."""
        return self

    @property
    def is_plain(self) -> bool:
        """Whether every field has dofs of its own in every cell."""
        return not any(field.support or field.family.is_global for field in self.fields)

    def check_supports(self) -> None:
        """Refuse a field that cannot be read from the cells of the root. Collective."""
        for field in self.fields:
            if field.support and field.family.transformation is Transformation.OUTFLOWS:
                field.support.check_fluxes()

    def has_dofs_of(self, other: "Space") -> bool:
        """Whether two spaces of one mesh hold the same functions, numbered alike."""
        if self.spans != other.spans or self.supports != other.supports:
            return False
        return all(
            field.family.has_dofs_of(other_field.family) and field.shape == other_field.shape
            for field, other_field in zip(self.fields, other.fields, strict=True)
        )

    def vectors(self, dim: int) -> list[range]:
        """The components of each continuous field that may be a vector in `dim` dimensions.

        A space of exactly `dim` components of one family also counts as one vector.
        """
        if len(self.families) == dim and len(set(self.families)) == 1:
            spans = [range(dim)]
        else:
            fields = zip(self.fields, self.spans, strict=True)
            spans = [span for field, span in fields if field.shape == (dim,)]
        return [span for span in spans if self.families[span[0]].is_continuous]

    @property
    def has_tangent_fields(self) -> bool:
        """Whether any field is in H(div) or in H(curl)."""
        return any(family.is_tangent for family in self.families)

    @property
    def has_fluxes(self) -> bool:
        """Whether any field is in H(div)."""
        return any(family.transformation is Transformation.OUTFLOWS for family in self.families)


class Parameter:
    """A number, a vector or a tensor that is the same everywhere.

    Attributes:
        moves_mesh: Whether the position of a deformed mesh reads it.
    """

    moves_mesh = False

    @property
    @abc.abstractmethod
    def value(self) -> Array:
        """The present value."""

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """The entry of the value that each symbol names."""
        return [self.value.flat[symbol.component] for symbol in symbols]


class DiscreteFunction:
    """A function with known dofs."""

    space: Space

    @property
    @abc.abstractmethod
    def dofs(self) -> Array:
        """This rank's dofs, as the vector stores them."""

    @property
    @abc.abstractmethod
    def origin(self) -> tuple["DiscreteFunction", Sequence[int]]:
        """The whole function that this is a part of (or itself), and this part's components."""

    @property
    def lifted(self) -> "DiscreteFunction":
        """The function with the very same dofs in the `lifted` space."""
        return self

    @property
    def families(self) -> Sequence[Family]:
        """The family of each component."""
        return self.space.families

    @abc.abstractmethod
    def gather(self, batch: Batch, component: int) -> Array:
        """The dofs of one component in each cell of a batch, with stored moments."""

    @abc.abstractmethod
    def update_halo(self) -> None:
        """Fetch the dofs in the neighbouring cells of other ranks, for `gather`. Collective."""

    @abc.abstractmethod
    def count(self) -> int:
        """A number that is higher for a function that was made later."""

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """Evaluate, for each symbol, the projection of a derivative of one component."""
        components = {symbol.component for symbol in symbols}
        dofs = {component: points.batch.dofs(self, component) for component in components}

        samples = []
        for symbol in symbols:
            basis = points.basis(self.space.families[symbol.component])
            tabulation = basis(symbol.derivative or VALUE)
            samples.append(tabulation.evaluate(dofs[symbol.component]))
        return samples


@dataclass(frozen=True)
class Argument:
    """The test function (number 0) or the trial function (number 1)."""

    number: int
    space: Space

    @property
    def name(self) -> str:
        """The word for the argument in a message."""
        return ("test", "trial")[self.number]

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """Refuse. An integrand is split into its coefficients before it is evaluated."""
        raise FormError("a test or trial function has no values.")


def family_of(symbol: Symbol) -> Family | None:
    """The family of a function's or an argument's symbol; None for a constant or the geometry."""
    source = symbol.source
    if isinstance(source, DiscreteFunction | Argument):
        return source.space.families[symbol.component]
    return None


def support_of(symbol: Symbol) -> Support | None:
    """The support of a function's or an argument's symbol, if it has one."""
    source = symbol.source
    if isinstance(source, DiscreteFunction | Argument):
        return source.space.supports[symbol.component]
    return None


def function_name(symbol: Symbol) -> str:
    """The words for a function's or an argument's symbol in a message."""
    source = symbol.source
    if isinstance(source, Argument):
        return f"the {source.name} function"
    return f"the function {str(source)!r}"


def is_variable(source: object) -> TypeGuard[DiscreteFunction | Parameter]:
    """Whether a source is a function or a constant, whose values may change between assemblies."""
    return isinstance(source, DiscreteFunction | Parameter)
