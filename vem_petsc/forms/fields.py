"""What a form needs of the user's spaces, functions and constants, which `fem` provides."""

import abc
from dataclasses import dataclass

from vem_petsc.arrays import Array
from vem_petsc.element.families.family import Family
from vem_petsc.element.projectors import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms.batches import Batch
from vem_petsc.forms.points import CellPoints
from vem_petsc.symbolic.graph import Source, Symbol


class Space:
    """A space of functions of one family."""

    family: Family


class Parameter:
    """A number, a vector or a tensor that is the same everywhere."""

    @property
    @abc.abstractmethod
    def value(self) -> Array:
        """Its present value."""

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """Some of its components, for a form."""
        return [self.value.flat[symbol.component] for symbol in symbols]


class Field:
    """A function with known dofs."""

    family: Family

    @property
    @abc.abstractmethod
    def dofs(self) -> Array:
        """This rank's, as they are stored."""

    @abc.abstractmethod
    def gather(self, batch: Batch) -> Array:
        """The element's dofs in each cell of a batch."""

    @abc.abstractmethod
    def count(self) -> int:
        """A number that is higher for a function that was made later."""

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """What stands for some of its derivatives in a form."""
        basis, dofs = points.basis(self.family), self.gather(points.batch)
        return [basis(symbol.derivative or VALUE).evaluate(dofs) for symbol in symbols]


@dataclass(frozen=True)
class Argument:
    """The test function (number 0) or the trial function (1)."""

    number: int
    family: Family

    def sample(self, points: CellPoints, symbols: list[Symbol]) -> list[Array]:
        """It has no values: an integrand is split into its coefficients before it is evaluated."""
        raise FormError("a test or trial function has no values.")


def family_of(source: Source) -> Family | None:
    """The family of a function or an argument; None for a constant or the geometry."""
    return source.family if isinstance(source, Field | Argument) else None
