"""What the rest of the package may ask of a kind of element.

A cell's dofs go round its boundary, each vertex followed by the side that starts there, and end
with its moments.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from vem_petsc.element import local
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.derivatives import Derivative
from vem_petsc.element.families.mappings import IDENTITY, PullBack, Transformation
from vem_petsc.element.gaps import Flux, FluxSymbols
from vem_petsc.element.local import Tabulation, Tabulator, Terms
from vem_petsc.element.projectors import Element
from vem_petsc.element.traces import Trace
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Projection:
    """How far the gradients of functions of one order are projected.

    Attributes:
        order: The order k.
        gradient_degree: The degree ℓ of the projected gradient, or None if each form chooses it.
    """

    order: int
    gradient_degree: int | None

    @property
    def least_gradient_degree(self) -> int:
        """ℓ where the coefficients are smooth."""
        return self.order - 1 if self.gradient_degree is None else self.gradient_degree


class Points(Protocol):
    """Points in a batch of cells, as a family sees them.

    Attributes:
        shapes: The cells.
        relative: The points, in each cell's frame.
    """

    shapes: Shapes
    relative: Array

    def element(self, projection: Projection) -> Element:
        """The polynomials and the projectors on these cells."""

    def table(self, element: Element, rows: int) -> Array:
        """The first `rows` polynomials of an element at the points."""

    def basis(self, family: "Family", in_matrix: bool = False) -> Tabulator:
        """What stands for the derivatives of a family's functions at the points."""


@dataclass(frozen=True)
class Family(abc.ABC):
    """A kind of element, of one degree. The defaults suit one without stabilisation.

    Attributes:
        name: What users call it.
        pull_back: How its functions get from a cell's chart to the surface.
        transformation: How the dofs on a cell's side follow from those of the edge.
        flux_symbols: For a virtual family, how a form reads its `flux`.
        mass_share: The factor on the stabilisation of a flux's mass, in any form that has it.
        degree: Its order, as users give it.
    """

    name: ClassVar[str]
    pull_back: ClassVar[PullBack] = IDENTITY
    transformation: ClassVar[Transformation] = Transformation.VALUES
    flux_symbols: ClassVar[FluxSymbols | None] = None
    mass_share: ClassVar[float] = 1.0
    degree: int

    @property
    def is_tangent(self) -> bool:
        """Whether its functions are vectors that are tangent to the surface, and not scalars."""
        return self.pull_back is not IDENTITY

    # Its degrees of freedom.

    @property
    @abc.abstractmethod
    def nodes(self) -> Array:
        """The parameters of a side at which it has dofs, with both ends if vertices have any."""

    @property
    @abc.abstractmethod
    def dof_counts(self) -> tuple[int, int, int]:
        """How many dofs sit on a vertex, inside an edge, and inside a cell."""

    @property
    def is_continuous(self) -> bool:
        """Whether neighbouring cells share their values on an edge."""
        return self.dof_counts[0] > 0

    @property
    def inner_nodes(self) -> Array:
        """The nodes inside an edge."""
        return self.nodes[1:-1] if self.is_continuous else self.nodes

    def num_dofs(self, num_sides: int) -> int:
        """How many dofs a cell has."""
        on_vertex, on_edge, in_cell = self.dof_counts
        return (on_vertex + on_edge) * num_sides + in_cell

    def along_sides(self, dofs: Array, is_reversed: Array) -> Array:
        """The dofs (sides, n) inside edges, in the order of sides that may run against them."""
        return np.where(is_reversed[:, None], dofs[:, ::-1], dofs)

    def has_dofs_of(self, other: "Family") -> bool:
        """Whether two families hold the same functions, whatever their other settings."""
        return (self.name, self.degree) == (other.name, other.degree)

    def enriched(self) -> "Family":
        """The family of the next degree, with the same settings."""
        return dataclasses.replace(self, degree=self.degree + 1)

    def moment_scale(self, is_thin: bool) -> int:
        """The factor with which a vector stores the higher moments of a cell; see `scalar`."""
        return 1

    def from_stored(self, dofs: Array, shapes: Shapes) -> None:
        """Turn the moments that a vector stores into the element's own, in place."""
        return

    def to_stored(self, tensors: Array, shapes: Shapes, axis: int) -> None:
        """Change the basis along one axis of element tensors to the stored moments, in place."""
        return

    @abc.abstractmethod
    def sampling(self, shapes: Shapes) -> tuple[Array, int]:
        """Where to read a function for its dofs: parameters on sides, and a quadrature's degree.

        The quadrature is used only if cells have moments.
        """

    @abc.abstractmethod
    def interpolant(
        self, points: Sequence[Points], samples: Sequence[Array], weights: Array
    ) -> Array:
        """A function's dofs, with the moments as they are stored, from its values at those points.

        The `weights` are the quadrature's. The values are the parts of the `pull_back`.
        """

    # What stands for its functions in a form.

    @property
    def polynomial_degree(self) -> int:
        """The degree of the polynomials that stand for its values."""
        return self.degree

    @property
    def projection(self) -> Projection | None:
        """How its gradients are projected, or None if they are known exactly."""
        return None

    @abc.abstractmethod
    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """A derivative inside cells. `in_matrix` asks for a bilinear form's; see `is_lowered`."""

    def on_sides(
        self, points: Points, derivative: Derivative, sides: Array, t: Array
    ) -> Tabulation | Trace:
        """A derivative at the parameters `t` of some `sides` of each cell; see `Trace`.

        A continuous family also gives the derivative `ALONG_SIDE`.
        """
        return self.inside(points, derivative, False)

    def of_polynomial(self, points: Points, derivative: Derivative) -> Tabulation:
        """A derivative of the polynomial that stands for the values."""
        return self.inside(points, derivative, False)

    def flux(self, points: Points) -> Flux:
        """The flux of a family that has `flux_symbols`; see `element.gaps`."""
        raise NotImplementedError

    def value_gap(self, points: Points, part: Derivative) -> Array:
        """A part of the value on the sides less its projection, as in `Flux.component_gaps`."""
        return self.flux(points).component_gaps[self.pull_back.parts.index(part)]

    # The stabilisation of its own diffusion and reaction. Gaps stabilise all other terms.

    def stabilizes(self, other: "Family") -> bool:
        """Whether it stabilises the terms that pair its test function with one of `other`."""
        return False

    def for_eigenvalues(self) -> "Family":
        """The family whose mass matrix gives no spurious modes."""
        return self

    @property
    def is_lowered(self) -> bool:
        """Whether bilinear forms project its values to a lower degree than other forms do."""
        return False

    def add_matrix(
        self,
        matrix: Array,
        points: Points,
        terms: Terms,
        stabilized: Terms,
        trial: "Family",
        symmetric: bool,
    ) -> None:
        """Add a cell integral whose test function is of this family to a matrix of zeros.

        The weights of the stabilisation are computed from the terms `stabilized`, of which there
        are none unless this family `stabilizes` the trial function's. If the matrix is
        `symmetric`, only its upper triangle need be complete, and the caller mirrors it.
        """
        rows, columns = (points.basis(each, in_matrix=True) for each in (self, trial))
        local.add_consistency(matrix, terms, rows, columns, symmetric)

    def add_stabilization(
        self, vector: Array, points: Points, stabilized: Terms, dofs: Array
    ) -> None:
        """Add the stabilisation of `add_matrix`, applied to a function's `dofs`."""
        return

    def add_weight_derivative(
        self,
        matrix: Array,
        points: Points,
        stabilized: Terms,
        slopes: Mapping[Derivative, Terms],
        unknown: "Family",
        dofs: Array,
    ) -> None:
        """Add the derivative of `add_stabilization` through its weights alone.

        `slopes[γ]` are the derivatives of the terms `stabilized` by ∂^γ u, where u is a function
        of the family `unknown`.
        """
        return
