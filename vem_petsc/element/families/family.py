"""The interface through which the rest of the package uses any kind of element.

The dofs of a cell are ordered round its boundary: those of each vertex, and then those of the side
that starts at that vertex. The moments inside the cell come last.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeVar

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

_Counts = TypeVar("_Counts", int, Array)


@dataclass(frozen=True)
class Projection:
    """The degree to which the gradients of functions of one order are projected.

    Attributes:
        order: The order k.
        gradient_degree: The degree ℓ of the projected gradient, or None if each form chooses it.
    """

    order: int
    gradient_degree: int | None

    @property
    def least_gradient_degree(self) -> int:
        """The degree ℓ that a form uses in cells where its coefficients are smooth."""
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
        """The values (rows, points) of an element's first `rows` polynomials."""

    def orthonormal_under(self, element: Element) -> Sequence[Array]:
        """The coefficients for `Tabulation.orthonormal_under` of an element's tables."""

    def basis(self, family: "Family", in_matrix: bool = False) -> Tabulator:
        """The projections of a family's functions and of their derivatives, at the points."""


@dataclass(frozen=True)
class Family(abc.ABC):
    """A kind of element, of one degree. The defaults suit an element without stabilisation.

    Attributes:
        name: The name by which users ask for the family.
        pull_back: The map of the family's functions from a cell's chart to the surface.
        transformation: How the dofs on a cell's side follow from those of the edge.
        flux_symbols: The names by which a form reads the `flux`. Only virtual families have them.
        mass_share: A factor on the stabilisation of terms that pair two undifferentiated fluxes.
            A form takes the least factor among its families.
        is_on_curve: Whether the functions live on a submesh of edges.
        is_global: Whether all cells share one dof.
        degree: The order, as users give it.
    """

    name: ClassVar[str]
    pull_back: ClassVar[PullBack] = IDENTITY
    transformation: ClassVar[Transformation] = Transformation.VALUES
    flux_symbols: ClassVar[FluxSymbols | None] = None
    mass_share: ClassVar[float] = 1.0
    is_on_curve: ClassVar[bool] = False
    is_global: ClassVar[bool] = False
    degree: int

    @property
    def is_tangent(self) -> bool:
        """Whether the functions are vectors that are tangent to the surface, and not scalars."""
        return self.pull_back is not IDENTITY

    # The degrees of freedom.

    @property
    @abc.abstractmethod
    def nodes(self) -> Array:
        """The parameters at which a side has dofs. They include 0 and 1 if vertices have dofs."""

    @property
    @abc.abstractmethod
    def dof_counts(self) -> tuple[int, int, int]:
        """How many dofs sit on a vertex, inside an edge, and inside a cell."""

    @property
    def is_continuous(self) -> bool:
        """Whether neighbouring cells share their values on an edge."""
        on_vertex, _, _ = self.dof_counts
        return on_vertex > 0

    @property
    def has_trace(self) -> bool:
        """Whether a function is a known polynomial on an edge, which both its cells see alike."""
        return self.is_continuous or self.is_on_curve

    @property
    def inner_nodes(self) -> Array:
        """The nodes inside an edge."""
        return self.nodes[1:-1] if self.is_continuous else self.nodes

    def num_dofs(self, num_sides: _Counts) -> _Counts:
        """How many dofs a cell has, or each of some cells."""
        on_vertex, on_edge, in_cell = self.dof_counts
        return (on_vertex + on_edge) * num_sides + in_cell

    def side_places(self, num_sides: Array, sides: Array) -> Array:
        """The positions (n, nodes) of one side's dofs among those of its cell, for n cells."""
        on_vertex, on_edge, _ = self.dof_counts
        per_side = on_vertex + on_edge
        places = per_side * sides[:, None] + np.arange(len(self.nodes))
        return places % (per_side * num_sides[:, None])  # The last side ends at the first vertex.

    def along_sides(self, dofs: Array, is_reversed: Array) -> Array:
        """Put the inner dofs (sides, n) of edges in their sides' order, flipping reversed sides."""
        return np.where(is_reversed[:, None], dofs[:, ::-1], dofs)

    def has_dofs_of(self, other: "Family") -> bool:
        """Whether two families have the same functions and dofs, whatever their other settings."""
        return self.name == other.name and self.degree == other.degree

    def enriched(self) -> "Family":
        """The family of the next degree, with the same settings."""
        return dataclasses.replace(self, degree=self.degree + 1)

    def moment_scale(self, is_thin: bool) -> int:
        """The factor c in the stored moments m₀ + c mᵢ of a global vector; see `scalar`."""
        return 1

    def from_stored(self, dofs: Array, shapes: Shapes) -> None:
        """Convert a cell's dofs in place, from the stored moments to the element's moments."""
        return

    def to_stored(self, tensors: Array, shapes: Shapes, axis: int) -> None:
        """Change the basis along one axis of element tensors to the stored moments, in place."""
        return

    @abc.abstractmethod
    def sampling(self, shapes: Shapes) -> tuple[Array, int]:
        """Where a function must be sampled to interpolate it.

        Returns:
            The parameters of the points on each side, and the degree of a quadrature rule inside
            the cells. That rule is used only if cells have moments.
        """

    @abc.abstractmethod
    def interpolant(
        self, points: Sequence[Points], samples: Sequence[Array], weights: Array
    ) -> Array:
        """The dofs of a function's interpolant, with stored moments; see `scalar`.

        Args:
            points: The points of `sampling`: first those on the sides, and then those inside the
                cells. A set that the family does not need is left out.
            samples: The function's values at each set of points, as parts of the `pull_back`.
            weights: The weights of the quadrature rule inside the cells.
        """

    # The polynomials that replace the functions in a form.

    @property
    def polynomial_degree(self) -> int:
        """The degree of the polynomial that replaces a function's values."""
        return self.degree

    @property
    def projection(self) -> Projection | None:
        """How gradients are projected, or None if they are known exactly."""
        return None

    @abc.abstractmethod
    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """The projection of a derivative, at points inside the cells.

        `in_matrix` asks for the projection that bilinear forms use; see `is_lowered`.
        """

    def on_sides(
        self, points: Points, derivative: Derivative, sides: Array, t: Array
    ) -> Tabulation | Trace:
        """A derivative at the parameters `t` of some `sides` of each cell; see `Trace`.

        A continuous family also gives the derivative `ALONG_SIDE`.
        """
        return self.inside(points, derivative, False)

    def of_polynomial(self, points: Points, derivative: Derivative) -> Tabulation:
        """A derivative of the projected value, as opposed to a projection of the derivative."""
        return self.inside(points, derivative, False)

    def flux(self, points: Points) -> Flux:
        """The flux of a family that has `flux_symbols`; see `element.gaps`."""
        raise NotImplementedError

    def value_gap(self, points: Points, part: Derivative) -> Array:
        """One part of v - Πv (dofs, points) on the sides, at the points of `Flux.rule`."""
        return self.flux(points).component_gaps[self.pull_back.parts.index(part)]

    # The stabilisation of diffusion and reaction. All other terms are left to `gap_terms`.

    def stabilizes(self, other: "Family") -> bool:
        """Whether this family stabilises its test functions against trial functions of `other`."""
        return False

    def for_eigenvalues(self) -> "Family":
        """The variant of this family whose mass matrix gives no spurious eigenmodes."""
        return self

    @property
    def is_lowered(self) -> bool:
        """Whether bilinear forms project the values to a lower degree than other forms do."""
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
        """Add the matrix of a cell integral whose test function is of this family.

        Args:
            matrix: The element matrices, which must start as zeros.
            points: The quadrature points.
            terms: The terms of the integrand.
            stabilized: The terms from which the weights of the stabilisation are computed. There
                are none unless this family `stabilizes` the trial function's family.
            trial: The family of the trial function.
            symmetric: Whether only the upper triangle need be complete. The caller then mirrors it.
        """
        test_basis = points.basis(self, in_matrix=True)
        trial_basis = points.basis(trial, in_matrix=True)
        local.add_consistency(matrix, terms, test_basis, trial_basis, symmetric)

    def add_stabilization(
        self, vector: Array, points: Points, stabilized: Terms, dofs: Array
    ) -> None:
        """Add to a vector the stabilisation of `add_matrix`, applied to a function's `dofs`."""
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
        """Add the part of the derivative of `add_stabilization` that comes from the weights.

        `slopes[α]` holds the derivatives of the terms `stabilized` by ∂^α u, where u is a function
        of the family `unknown`.
        """
        return
