"""Function spaces."""

import functools
import itertools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl

from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.dofmap import (
    ComponentMap,
    DofMap,
    by_entity,
    interleave,
    joined,
    number_dofs,
)
from vem_petsc.fem.spaces.elements import (
    Description,
    UFLElement,
    describe,
    fields_of,
    parts_of,
    spelled,
)
from vem_petsc.fem.spaces.numbering import HaloNumbering, Numbering
from vem_petsc.forms.fields import Field, Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.parallel.index_map import IndexMap, from_owners
from vem_petsc.porting.advice import Unavailable
from vem_petsc.utilities.arrays import Array

_clones = itertools.count(1)


class FunctionSpace(ufl.FunctionSpace, Space):
    """A space of functions on a mesh. Make one with `functionspace`.

    Attributes:
        mesh: The mesh.
        dofmap: The numbering of the degrees of freedom. For vectors and tensors it counts blocks.
        value_shape: The shape of a function's value; a mixed space lays its parts end to end.
        num_sub_spaces: The number of its parts, or of its components.
    """

    component = Unavailable("use sub, collapse and dofmap")
    contains = Unavailable("use sub, collapse and dofmap")
    dofmaps = Unavailable("use sub, collapse and dofmap")

    def __init__(
        self,
        msh: Mesh,
        description: Description,
        parent: "tuple[FunctionSpace, int] | None" = None,
        lineage: int = 0,
    ) -> None:
        Space.__init__(self, list(fields_of(description)))
        self.mesh = msh
        self.description = description
        self.lineage = lineage
        self.num_sub_spaces = len(parts_of(description))
        if parent is None:
            self._whole, self.indices, self._path = None, range(len(self.families)), list[int]()
            nodes = {f: number_dofs(msh.topology, f) for f in dict.fromkeys(self.families)}
            self._nodes = [nodes[field.family] for field in self.fields]
            self.maps = interleave(self._nodes, [field.size for field in self.fields])
            for family in nodes:  # With these at hand, `dof_points` need not communicate.
                if len(family.inner_nodes):
                    _ghost_points(msh, family.inner_nodes)
        else:
            outer, position = parent
            before = parts_of(outer.description)[:position]
            first = sum(field.size for field in fields_of(before))
            self._whole = outer.whole
            self._path = [*outer._path, position]
            self.indices = outer.indices[first : first + len(self.families)]
            self.maps = outer.maps[first : first + len(self.families)]
        self.layout = self.maps[0].index_map
        # The label keeps UFL from taking spaces with different stabilisations or dofs as one.
        label = repr((self.whole.description, self._path, lineage))
        ufl.FunctionSpace.__init__(self, msh.ufl_domain(), UFLElement(description), label=label)

    def __repr__(self) -> str:
        size = f"{self.layout.size_global:,} dofs"
        size = size if self._whole is None else f"part {self._path} of a space with {size}"
        return f"<FunctionSpace {spelled(self.description)} on {self.mesh.name!r}: {size}>"

    @property
    def whole(self) -> "FunctionSpace":
        """The space of which this one is a part, or else itself. Its `layout` is shared."""
        return self if self._whole is None else self._whole

    @property
    def block_size(self) -> int:
        """The number of dofs at each node of a vector or a tensor that is no subspace, or 1."""
        is_blocked = self._whole is None and isinstance(self.description, Field)
        return len(self.maps) if is_blocked else 1

    @property
    def block_index_map(self) -> IndexMap:
        """How the whole space's blocks are spread over the ranks."""
        return self.whole._nodes[0].index_map if self.whole.block_size > 1 else self.layout

    @functools.cached_property
    def dofmap(self) -> DofMap:
        """The numbering of the degrees of freedom. For vectors and tensors it counts blocks."""
        is_blocked = self.block_size > 1
        columns = None
        if self.mesh.topology.sides in ((3, 3), (4, 4)):
            firsts = [self.maps[span[0]] for span in self.spans]
            sizes = [1] if is_blocked else [len(span) for span in self.spans]
            columns = by_entity(firsts, sizes, self.mesh.topology.sides[0])
        return DofMap(
            self.block_index_map,
            *joined(self._nodes if is_blocked else self.maps),
            bs=self.block_size,
            index_map_bs=self.whole.block_size,
            columns=columns,
        )

    @property
    def element(self) -> SimpleNamespace:
        """For DOLFINx's idiom `fem.Expression(e, V.element.interpolation_points)`.

        Polygons have no reference cell, so there are no such points.
        """
        return SimpleNamespace(
            interpolation_points=np.zeros((0, 2)),
            value_shape=self.value_shape,
            num_sub_elements=self.num_sub_spaces,
        )

    def sub(self, i: int) -> "FunctionSpace":
        """A part of a mixed space, or a component of a vector, whose dofs stay where they are."""
        if self.has_tangent_fields and not self.num_sub_spaces:
            what, known, other = self.families[0].transformation.words
            raise FormError(
                f"a {what} has no subspaces: only its {known} component has dofs on an edge, and a "
                f"{other} one cannot be prescribed. Give dirichletbc the whole {what}; for a "
                f'{other} value, add a term in ds or use ("VEM", k, shape). In a form, write u[i].'
            )
        if i not in range(self.num_sub_spaces):
            raise IndexError(f"the space has {self.num_sub_spaces} subspaces, and none is {i!r}.")
        return FunctionSpace(self.mesh, parts_of(self.description)[i], (self, i), self.lineage)

    def collapse(self) -> tuple["FunctionSpace", list[Array]]:
        """A subspace as a space of its own; and, in a list of one, where its dofs are in this."""
        V = FunctionSpace(self.mesh, self.description)
        return V, [V.places_in(self)]

    def places_in(self, other: "FunctionSpace") -> Array:
        """Each local dof's index in another space of the same functions; -1 for other subspaces."""
        places = np.full(len(self.layout), -1, np.int32)
        places[self.dofs] = other.dofs
        return places

    def clone(self) -> "FunctionSpace":
        """A space of the same functions, whose problems refuse this one's Dirichlet conditions."""
        return FunctionSpace(self.mesh, self.description, lineage=next(_clones))

    def tabulate_dof_coordinates(self) -> Array:
        """The point (dofs, 3) of each local dof, or block. A moment gets one inside its cell."""
        if self._whole is not None:
            raise ValueError("a subspace has no dofs of its own to tabulate; collapse it first.")
        return dof_points(self.mesh, self._nodes if self.block_size > 1 else self.maps)

    @property
    def dofs(self) -> Array:
        """Its local dofs, in an order that is the same for all spaces of these functions."""
        return np.concatenate([each.dofs for each in self.maps])

    def numbering(self, with_halo: bool = False) -> Numbering:
        """Its dofs in this rank's cells, and perhaps in the halo. Collective at first use."""
        return self._halo if with_halo else Numbering(self.maps)

    def ufl_function_space(self) -> "FunctionSpace":
        """The space itself, which is one of UFL's."""
        return self

    @functools.cached_property
    def _halo(self) -> Numbering:
        return HaloNumbering(self.maps, neighbours(self.mesh))


def functionspace(
    msh: Mesh,
    element: Any,
    *,
    stabilization: str = "d-recipe",
    gradient_degree: int | None = None,
    value_degree: int | None = None,
) -> FunctionSpace:
    """Make a space.

    Args:
        msh: The mesh.
        element: ("VEM", k) for virtual elements of order k, or ("DG", k) for the chart's
            polynomials of degree k in each cell. A third entry is the shape of a vector or a
            tensor, and a fourth says whether that is symmetric. ("VEM-RT", k) is for tangent
            vectors whose fluxes are continuous. A list makes a mixed space. Lagrange and
            Raviart-Thomas elements, by DOLFINx's names or from Basix, stand for the virtual
            elements of their order. The further arguments are for ("VEM", k).
        stabilization: "d-recipe" or "dofi-dofi".
        gradient_degree: The degree ℓ ≥ k - 1 of the projected gradient. By default each form
            chooses it.
        value_degree: The degree of the projected value in bilinear forms; k by default.
    """
    degrees = {"gradient_degree": gradient_degree, "value_degree": value_degree}
    description = describe(element, msh.geometry.dim, stabilization=stabilization, **degrees)
    return FunctionSpace(msh, description)


def same_dofs(V: FunctionSpace, W: FunctionSpace) -> bool:
    """Whether two spaces hold the same functions, whatever their projections and stabilisation."""
    return same_layout(V, W) and V.indices == W.indices


def same_layout(V: FunctionSpace, W: FunctionSpace) -> bool:
    """Whether two spaces are, or are parts of, spaces with the same dofs."""
    return V.mesh is W.mesh and V.whole.has_dofs_of(W.whole)


def check_whole(V: FunctionSpace) -> None:
    """Refuse a subspace as the space of a problem, whose other dofs would have no equation."""
    if V.whole is not V:
        raise FormError("a problem cannot be solved in a subspace; use V.collapse()[0].")


def dof_points(msh: Mesh, maps: Sequence[ComponentMap]) -> Array:
    """The point of each local dof of a space. Those outside the given components get zeros.

    A shared dof has the same point on all ranks, to the last bit. Nothing communicates.
    """
    geometry = msh.geometry
    owned = np.arange(msh.topology.index_map(1).size_local)
    inner = geometry.locate(np.arange(len(geometry.cells)), geometry.inner_points())
    x = np.zeros((len(maps[0].index_map), 3))
    for each in maps:
        on_vertices, on_edges, in_cells = each.entity_dofs
        x[on_vertices] = geometry.x[:, None]
        x[in_cells] = inner[:, None]
        if len(t := each.family.inner_nodes):
            points = np.concatenate([_edge_points(msh, t, owned), _ghost_points(msh, t)])
            x[on_edges] = points[edges_of_rows(msh, each)]
    return x


def edges_of_rows(msh: Mesh, each: ComponentMap) -> Array | slice:
    """The edge of each row of a component's `entity_dofs[1]`."""
    links = msh.topology.links_of(each.family.transformation)
    return links.edges if links else slice(None)


def side_points(msh: Mesh, t: Array, sides: Array) -> Array:
    """(sides, t, 3), the points of some sides, at parameters that run along their edges."""
    polygons = msh.topology.polygons
    if len(sides) == 0 or len(t) == 0:
        return np.zeros((len(sides), len(t), 3))
    along_sides = np.where(msh.topology.is_reversed[sides, None], 1 - t, t)
    return msh.geometry.locate(polygons.owners[sides], polygons.trace(sides, along_sides)[0])


def _edge_points(msh: Mesh, t: Array, edges: Array) -> Array:
    return side_points(msh, t, msh.topology.edge_sides[edges])


def _ghost_points(msh: Mesh, t: Array) -> Array:
    """The points of the ghost edges, as their owners compute them. Collective at first use."""

    def fetch() -> Array:
        return from_owners(msh.topology.index_map(1), functools.partial(_edge_points, msh, t))

    return msh.geometry.kept((_ghost_points, t.tobytes()), fetch)
