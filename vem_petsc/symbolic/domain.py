"""What UFL needs to know of our meshes and elements.

UFL sees a mesh of curved triangles, so that it takes no part of the geometry as constant.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import ufl
from ufl.algorithms.apply_derivatives import GradRuleset
from ufl.classes import CellNormal, Grad, SpatialCoordinate


class Placeholder(ufl.AbstractFiniteElement):
    """A finite element that is only a name, a degree, a shape, and the `parts` of `ufl.split`."""

    def __init__(
        self,
        family: str,
        degree: int,
        shape: tuple[int, ...] = (),
        is_continuous: bool = True,
        parts: Sequence["Placeholder"] = (),
    ) -> None:
        self.family_name = family
        self.degree = degree
        self._shape = shape
        self._is_continuous = is_continuous
        self._parts = list(parts)

    def __repr__(self) -> str:
        return f"Placeholder({self.family_name!r}, {self.degree}, {self._shape}, {self._parts})"

    def __str__(self) -> str:
        return f"{self.family_name}{self.degree}"

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    sobolev_space = property(lambda self: ufl.H1 if self._is_continuous else ufl.L2)
    pullback = property(lambda self: ufl.identity_pullback)
    embedded_superdegree = property(lambda self: self.degree)
    embedded_subdegree = property(lambda self: self.degree)
    cell = property(lambda self: ufl.triangle)
    reference_value_shape = property(lambda self: self._shape)
    sub_elements = property(lambda self: self._parts)


class Quantity(ufl.Coefficient):
    """A geometric quantity posing as a coefficient, so that UFL leaves its derivatives to us."""

    def __init__(self, domain: "Domain", name: str, size: int) -> None:
        super().__init__(ufl.FunctionSpace(domain, Placeholder(name, 2, (size,))))
        self.name = name


class Domain(ufl.Mesh):
    """The UFL domain of a mesh whose points have `dim` components.

    Attributes:
        mesh: The mesh, or None for the plane in which charts are written.
        quantities: Stand-ins for the "chart coordinate", "SpatialCoordinate" and "CellNormal".
        serials: Numbers its functions and constants, alike on ranks that make the same ones.
    """

    def __init__(self, dim: int, mesh: Any = None) -> None:
        super().__init__(Placeholder("Lagrange", 2, (dim,)))
        self.mesh = mesh
        self.serials = itertools.count()
        sizes = {"chart coordinate": 2, "SpatialCoordinate": dim, "CellNormal": 3}
        self.quantities = {name: Quantity(self, name, size) for name, size in sizes.items()}
        _keep_gradients_tangential()

    def ufl_cargo(self) -> Any:
        """The mesh."""
        return self.mesh


@functools.cache
def _keep_gradients_tangential() -> None:
    """Stop UFL from taking grad(x) as the identity on our surfaces; other domains keep its rule.

    `ufl.action`, `ufl.lhs` and others expand derivatives before we see the form.
    """
    dispatcher = vars(GradRuleset)["process"].dispatcher
    usual = {kind: dispatcher.dispatch(kind) for kind in (SpatialCoordinate, CellNormal)}

    def rule(ruleset: GradRuleset, terminal: Any) -> Any:
        domain = terminal.ufl_domains()[0]
        if isinstance(domain, Domain) and domain.geometric_dimension == 3:
            return Grad(domain.quantities[type(terminal).__name__])
        return usual[type(terminal)](ruleset, terminal)

    for kind in usual:
        dispatcher.register(kind, rule)
