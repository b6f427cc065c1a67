"""What UFL needs to know of our meshes and elements.

UFL is told that every mesh consists of curved triangles, so that it takes no geometric quantity
to be constant on a cell.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import ufl
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra
from ufl.algorithms.apply_derivatives import GradRuleset
from ufl.classes import CellNormal, Grad, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.domain import extract_domains
from ufl.pullback import AbstractPullback
from ufl.sobolevspace import SobolevSpace

from vem_petsc.errors import FormError

if TYPE_CHECKING:
    from vem_petsc.mesh.mesh import Mesh


class Placeholder(ufl.AbstractFiniteElement):
    """A finite element that has no basis functions, and only tells UFL a name, degree and shape.

    A mixed element also has `parts`, into which `ufl.split` divides a function.
    """

    def __init__(
        self,
        family: str,
        degree: int,
        shape: tuple[int, ...] = (),
        is_continuous: bool = True,
        parts: Sequence["Placeholder"] = (),
        cell: ufl.Cell = ufl.triangle,
    ) -> None:
        self.family_name = family
        self.degree = degree
        self._shape = shape
        self._is_continuous = is_continuous
        self._parts = list(parts)
        self._cell = cell

    def __repr__(self) -> str:
        return f"Placeholder({self.family_name!r}, {self.degree}, {self._shape}, {self._parts})"

    def __str__(self) -> str:
        return f"{self.family_name}{self.degree}"

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    @property
    def sobolev_space(self) -> SobolevSpace:
        return ufl.H1 if self._is_continuous else ufl.L2

    @property
    def pullback(self) -> AbstractPullback:
        return ufl.identity_pullback

    @property
    def embedded_superdegree(self) -> int:
        return self.degree

    @property
    def embedded_subdegree(self) -> int:
        return self.degree

    @property
    def cell(self) -> ufl.Cell:
        return self._cell

    @property
    def reference_value_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def sub_elements(self) -> list["Placeholder"]:
        return self._parts


class Quantity(ufl.Coefficient):
    """A geometric vector, disguised as a coefficient so that UFL leaves its derivatives to us."""

    def __init__(self, domain: "Domain", name: str, size: int) -> None:
        cell = domain.ufl_cell()
        super().__init__(ufl.FunctionSpace(domain, Placeholder(name, 2, (size,), cell=cell)))
        self.name = name


class Domain(ufl.Mesh):
    """The UFL domain of a mesh whose points have `dim` components.

    Attributes:
        mesh: The mesh. It is None for the domains in which charts and level sets are written.
        is_intrinsic: Whether the surface has only a metric.
        is_curve: Whether the mesh is a submesh of edges.
        has_submeshes: Whether `mesh.create_submesh` has made another mesh from this one.
        has_deformation: Whether `mesh.deform` has made another mesh from this one.
        quantities: A `Quantity` for the "chart coordinate", "SpatialCoordinate", "CellNormal" and
            "frame divergence".
        serials: A counter that numbers the mesh's functions and constants. If all ranks create the
            same functions and constants, the numbers agree between ranks.
    """

    def __init__(
        self,
        dim: int,
        mesh: "Mesh | None" = None,
        is_intrinsic: bool = False,
        is_curve: bool = False,
    ) -> None:
        cell = ufl.interval if is_curve else ufl.triangle
        super().__init__(Placeholder("Lagrange", 2, (dim,), cell=cell))
        self.is_curve = is_curve
        self.has_submeshes = False
        self.mesh = mesh
        self.is_intrinsic = is_intrinsic
        self.has_deformation = False
        self.serials = itertools.count()

        sizes = {
            "chart coordinate": 2,
            "SpatialCoordinate": dim,
            "CellNormal": 3,
            "frame divergence": dim,
        }
        self.quantities = {name: Quantity(self, name, size) for name, size in sizes.items()}
        _keep_gradients_tangential()
        if is_intrinsic:
            _complete_divergences()

    @property
    def is_plane(self) -> bool:
        """Whether grad(x) is the identity in every integral. Along a curve it is not."""
        is_special = self.is_intrinsic or self.is_curve or self.has_submeshes
        return self.geometric_dimension == 2 and not is_special

    def ufl_cargo(self) -> "Mesh | None":
        """The mesh."""
        return self.mesh


@functools.cache
def _keep_gradients_tangential() -> None:
    """Stop UFL from taking grad(x) as the identity on our surfaces. Other domains are unaffected.

    This must be a rule within UFL, because `ufl.action`, `ufl.lhs` and others expand derivatives
    before the form reaches us. The rule is registered once.
    """
    dispatcher = vars(GradRuleset)["process"].dispatcher
    usual_rules = {kind: dispatcher.dispatch(kind) for kind in (SpatialCoordinate, CellNormal)}

    def rule(ruleset: GradRuleset, terminal: SpatialCoordinate | CellNormal) -> Expr:
        domain = terminal.ufl_domains()[0]
        if isinstance(domain, Domain) and not domain.is_plane:
            return Grad(domain.quantities[type(terminal).__name__])
        return usual_rules[type(terminal)](ruleset, terminal)

    for kind in usual_rules:
        dispatcher.register(kind, rule)


@functools.cache
def _complete_divergences() -> None:
    """Add the frame's own divergence to UFL's div and curl, on surfaces that have only a metric.

    Other domains are unaffected. As above, this must be a rule within UFL. It is registered once,
    when the first such mesh is made.
    """

    def completed(lower: Callable[..., Expr], is_curl: bool) -> Callable[..., Expr]:
        def rule(self: LowerCompoundAlgebra, operator: Expr, w: Expr) -> Expr:
            usual = lower(self, operator, w)
            domains = [d for d in extract_domains(w) if isinstance(d, Domain) and d.is_intrinsic]
            if not domains or not w.ufl_shape:
                return usual
            if w.ufl_shape != (2,):
                raise FormError(
                    "on a surface that has only a metric, div and curl take a vector of two "
                    f"entries, not the shape {w.ufl_shape}."
                )
            first, second = (w[1], -w[0]) if is_curl else (w[0], w[1])
            gamma = domains[0].quantities["frame divergence"]
            return usual + first * gamma[0] + second * gamma[1]

        return rule

    for name in "div", "nabla_div", "curl":
        usual_rule = getattr(LowerCompoundAlgebra, name)
        setattr(LowerCompoundAlgebra, name, completed(usual_rule, is_curl=name == "curl"))
