"""What a form needs of the user's spaces, functions and constants, which `fem` provides.

A space has one *field* or several, such as a velocity and a pressure. A field has one scalar
*component* or several, all of one family. A tangent field, such as a flux, is a vector with one
component only. Forms number the components of all the fields of a space consecutively.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass

from vem_petsc.batches.batch import Batch
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.symbolic.graph import Symbol
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Field:
    """A scalar, a vector or a tensor of one family. A symmetric tensor keeps its lower triangle."""

    family: Family
    shape: tuple[int, ...] = ()
    is_symmetric: bool = False

    @property
    def entries(self) -> list[int]:
        """The component that gives each entry of its value, row by row."""
        if self.family.is_tangent:
            return [0] * self.shape[0]
        if not self.is_symmetric:
            return list(range(math.prod(self.shape)))
        rows = range(self.shape[0])
        return [max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for i in rows for j in rows]

    @property
    def size(self) -> int:
        """The number of its components."""
        return max(self.entries) + 1


class Space:
    """A space of functions with some fields.

    Attributes:
        fields: The fields.
        spans: The components of each.
        families: The family of each component.
        entries: The component that gives each entry of a function's flattened value.
    """

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = list(fields)
        self.spans = list[range]()
        self.families = list[Family]()
        self.entries = list[int]()
        for field in fields:
            first = len(self.families)
            self.spans.append(range(first, first + field.size))
            self.families += [field.family] * field.size
            self.entries += [first + entry for entry in field.entries]

    def has_dofs_of(self, other: "Space") -> bool:
        """Whether two spaces of one mesh hold the same functions, numbered alike."""
        return self.spans == other.spans and all(
            mine.family.has_dofs_of(theirs.family) and mine.shape == theirs.shape
            for mine, theirs in zip(self.fields, other.fields, strict=True)
        )

    def vectors(self, dim: int) -> list[range]:
        """The components of each continuous field that may be a vector in space.

        A space of exactly `dim` components of one family counts as one vector too.
        """
        if len(self.families) == dim and len(set(self.families)) == 1:
            spans = [range(dim)]
        else:
            spans = [s for f, s in zip(self.fields, self.spans, strict=True) if f.shape == (dim,)]
        return [span for span in spans if self.families[span[0]].is_continuous]

    @property
    def has_tangent_fields(self) -> bool:
        """Whether any of its fields is a flux or a circulation."""
        return any(family.is_tangent for family in self.families)

    @property
    def has_fluxes(self) -> bool:
        """Whether any of its fields is a flux."""
        return any(family.transformation is Transformation.OUTFLOWS for family in self.families)


class Parameter:
    """A number, a vector or a tensor that is the same everywhere."""

    @property
    @abc.abstractmethod
    def value(self) -> Array:
        """Its present value."""

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """Some of its components, for a form."""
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
        """The function of which this one is a part or the whole, and its components there."""

    @abc.abstractmethod
    def gather(self, batch: Batch, component: int) -> Array:
        """The element's dofs of one component in each cell of a batch."""

    @abc.abstractmethod
    def update_halo(self) -> None:
        """Fetch its dofs in the cells beyond this rank's, so that `gather` reaches them."""

    @abc.abstractmethod
    def count(self) -> int:
        """A number that is higher for a function that was made later."""

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """What stands for some derivatives of its components in a form."""
        dofs = {c: points.batch.dofs(self, c) for c in {symbol.component for symbol in symbols}}
        families = self.space.families
        return [
            points.basis(families[s.component])(s.derivative or VALUE).evaluate(dofs[s.component])
            for s in symbols
        ]


@dataclass(frozen=True)
class Argument:
    """The test function (number 0) or the trial function (1)."""

    number: int
    space: Space

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """It has no values: an integrand is split into its coefficients before it is evaluated."""
        raise FormError("a test or trial function has no values.")


def family_of(symbol: Symbol) -> Family | None:
    """The family of a function's or an argument's symbol; None for a constant or the geometry."""
    source = symbol.source
    if isinstance(source, DiscreteFunction | Argument):
        return source.space.families[symbol.component]
    return None
