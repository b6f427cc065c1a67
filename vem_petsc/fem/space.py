"""Function spaces."""

import numbers
from types import SimpleNamespace

import numpy as np
import ufl

from vem_petsc.arrays import Array
from vem_petsc.element.families.dg import DG
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.vem import VEM
from vem_petsc.element.stabilization import STABILIZATIONS
from vem_petsc.fem.dofmap import number_dofs
from vem_petsc.forms.fields import Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.symbolic.domain import Placeholder

MAX_DEGREE = 12
_DISCONTINUOUS = DG.name, "DQ", "Discontinuous Lagrange"


class FunctionSpace(ufl.FunctionSpace, Space):
    """A space of scalar functions on a mesh. Make one with `functionspace`.

    Attributes:
        mesh: The mesh.
        dofmap: The numbering of the degrees of freedom.
    """

    def __init__(self, msh: Mesh, family: Family) -> None:
        element = Placeholder(family.name, family.degree, is_continuous=family.is_continuous)
        # The label keeps UFL from taking spaces with different stabilisations as one.
        super().__init__(msh.ufl_domain(), element, label=repr(family))
        self.mesh, self.family = msh, family
        self.dofmap, self.entity_dofs = number_dofs(msh.topology, family)

    @property
    def element(self) -> SimpleNamespace:
        """For DOLFINx's idiom `fem.Expression(e, V.element.interpolation_points)`.

        Polygons have no reference cell, so there are no such points.
        """
        return SimpleNamespace(interpolation_points=np.zeros((0, 2)))

    def tabulate_dof_coordinates(self) -> Array:
        """The point (dofs, 3) of each local dof. A moment gets a point inside its cell."""
        topology, geometry = self.mesh.topology, self.mesh.geometry
        polygons, sides = geometry.cells.polygons, topology.edge_sides
        on_vertices, on_edges, in_cells = self.entity_dofs
        x = np.empty((len(self.dofmap.index_map), 3))
        x[on_vertices] = geometry.x[:, None]
        if len(t := self.family.nodes[1:-1]):
            points = polygons.trace(sides, np.where(topology.is_reversed[sides, None], 1 - t, t))[0]
            x[on_edges] = geometry.locate(polygons.owners[sides], points)
        x[in_cells] = geometry.locate(np.arange(len(polygons)), geometry.inner_points())[:, None]
        return with_ghosts(self.dofmap.index_map, x)


def functionspace(
    msh: Mesh,
    element: tuple[str, int],
    *,
    stabilization: str = "d-recipe",
    gradient_degree: int | None = None,
    value_degree: int | None = None,
) -> FunctionSpace:
    """Make a space.

    Args:
        msh: The mesh.
        element: ("VEM", k) for virtual elements of order k, or ("DG", k) for the chart's
            polynomials of degree k in each cell. The further arguments are for virtual elements.
        stabilization: "d-recipe" or "dofi-dofi".
        gradient_degree: The degree ℓ ≥ k - 1 of the projected gradient. By default each form
            chooses it.
        value_degree: The degree of the projected value in bilinear forms; k by default.
    """
    is_pair = isinstance(element, tuple | list) and len(element) == 2
    if not is_pair or element[0] not in (VEM.name, *_DISCONTINUOUS):
        raise ValueError(f'the element must be ("VEM", k) or ("DG", k), not {element!r}.')
    name, degree = element
    if name in _DISCONTINUOUS:
        degree = 0 if degree == 0 else _in_range("the degree", degree, 0, MAX_DEGREE)
        return FunctionSpace(msh, DG(degree))
    if stabilization not in STABILIZATIONS:
        raise ValueError(f"stabilization must be one of {STABILIZATIONS}, not {stabilization!r}.")
    k = _in_range("the order", degree, 1, MAX_DEGREE)
    if gradient_degree is not None:
        gradient_degree = _in_range("gradient_degree", gradient_degree, k - 1, k + 8)
    value_degree = k if value_degree is None else _in_range("value_degree", value_degree, 0, k)
    return FunctionSpace(msh, VEM(k, stabilization, gradient_degree, value_degree))


def same_dofs(V: FunctionSpace, W: FunctionSpace) -> bool:
    """Whether two spaces hold the same functions, whatever their projections and stabilisation."""
    return V.mesh is W.mesh and V.family.has_dofs_of(W.family)


def _in_range(name: str, value: int, low: int, high: int) -> int:
    if not isinstance(value, numbers.Integral) or not low <= value <= high:
        raise ValueError(f"{name} must be an integer from {low} to {high}, not {value!r}.")
    return int(value)
