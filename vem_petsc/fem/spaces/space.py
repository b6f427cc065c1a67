"""Function spaces and their subspaces."""

import dataclasses
import functools
import itertools
from types import SimpleNamespace

import numpy as np
import ufl

from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.coordinates import dof_points, fetch_ghost_points
from vem_petsc.fem.spaces.dofmap import (
    ComponentMap,
    DofMap,
    dolfinx_order,
    interleave,
    joined,
)
from vem_petsc.fem.spaces.elements import (
    Description,
    ElementLike,
    Scheme,
    UFLElement,
    changed,
    describe,
    fields_of,
    on_mesh_of_dimension,
    parts_of,
    spelled,
)
from vem_petsc.fem.spaces.numbering import HaloNumbering, Numbering
from vem_petsc.fem.spaces.supported import lifted_map, number_nodes
from vem_petsc.forms.fields import Field, Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.porting.advice import Unavailable
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

_lineages = itertools.count(1)  # Each clone gets a new number. All other spaces have 0.


class FunctionSpace(ufl.FunctionSpace, Space):
    """A space of functions on a mesh. Make one with `functionspace`.

    Attributes:
        mesh: The mesh.
        dofmap: The numbering of the degrees of freedom. For vectors and tensors it counts blocks.
        value_shape: The shape of a function's value; a mixed space lays its parts end to end.
        num_sub_spaces: The number of parts of a mixed space, or of components of a field.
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
        original: "FunctionSpace | None" = None,
    ) -> None:
        Space.__init__(self, list(fields_of(description)))
        self.mesh = msh
        self.description = description
        self.lineage = lineage
        self._original = original  # The space on a submesh, of which this is the lifted twin.
        self._halo_numberings: Cache[Numbering] = Cache(1)
        self.num_sub_spaces = len(parts_of(description))

        # A subspace stores its whole space, and the indices of the `sub` calls that made it.
        self._whole: FunctionSpace | None = None
        self._path: list[int] = []

        # For each component, `indices` has its number in the whole space, and `maps` has its dofs.
        self.maps: list[ComponentMap]
        num_components = len(self.families)
        if parent is None:
            self.indices = range(num_components)
            if original is None:
                self._number_dofs()
            else:
                self._lift_dofs(original)
        else:
            outer, position = parent
            earlier_parts = parts_of(outer.description)[:position]
            first = sum(field.size for field in fields_of(earlier_parts))
            self._whole = outer.whole
            self._path = [*outer._path, position]
            self.indices = outer.indices[first : first + num_components]
            self.maps = outer.maps[first : first + num_components]
        self.layout = self.maps[0].index_map

        # Without the label, UFL would take spaces with different stabilisations or dofs as equal.
        label = repr((self.whole.description, self._path, lineage))
        ufl.FunctionSpace.__init__(
            self, msh.ufl_domain(), UFLElement(description, msh.ufl_cell()), label=label
        )

    def _number_dofs(self) -> None:
        """Number the dofs of a whole space. Collective."""
        scalars = [Field(field.family, support=field.support) for field in self.fields]
        nodes = {field: number_nodes(self.mesh, field) for field in dict.fromkeys(scalars)}
        self._nodes = [nodes[field] for field in scalars]
        self.maps = interleave(self._nodes, [field.size for field in self.fields])

        for field in nodes:
            if len(field.family.inner_nodes):
                fetch_ghost_points(_polygonal_mesh(self.mesh, field), field.family.inner_nodes)

    def _lift_dofs(self, original: "FunctionSpace") -> None:
        """Take the dofs of a whole space on a submesh."""
        support = original.mesh.support
        assert support is not None
        self._nodes = [lifted_map(dofmap, support) for dofmap in original._nodes]
        self.maps = [lifted_map(dofmap, support) for dofmap in original.maps]

    @property
    def lifted(self) -> "FunctionSpace":
        """The twin of a space on a submesh, which lives on the root; or else the space itself.

        :meta private:
        """
        return self if self.mesh.support is None else self._twin

    @property
    def original(self) -> "FunctionSpace":
        """The inverse of `lifted`, for a whole space.

        :meta private:
        """
        return self._original or self

    @functools.cached_property
    def _twin(self) -> "FunctionSpace":
        if self._whole is not None:
            return functools.reduce(FunctionSpace.sub, self._path, self._whole.lifted)

        def supported(field: Field) -> Field:
            support = None if field.family.is_global else self.mesh.support
            return dataclasses.replace(field, support=support)

        description = changed(self.description, supported)
        return FunctionSpace(self.mesh.root, description, lineage=self.lineage, original=self)

    def __repr__(self) -> str:
        size = f"{self.layout.size_global:,} dofs"
        if self._whole is not None:
            size = f"part {self._path} of a space with {size}"
        return f"<FunctionSpace {spelled(self.description)} on {self.mesh.name!r}: {size}>"

    @property
    def whole(self) -> "FunctionSpace":
        """The outermost space that this subspace was taken from, or self if it is no subspace.

        A subspace has the same `layout` of dofs as its whole space.
        """
        return self if self._whole is None else self._whole

    @property
    def block_size(self) -> int:
        """The number of dofs at each node of a vector or a tensor space.

        It is 1 for a scalar space, a mixed space and a subspace.
        """
        is_blocked = self._whole is None and isinstance(self.description, Field)
        return len(self.maps) if is_blocked else 1

    @property
    def block_index_map(self) -> IndexMap:
        """How the whole space's blocks are spread over the ranks."""
        if self.whole.block_size > 1:
            return self.whole._nodes[0].index_map
        return self.layout

    @functools.cached_property
    def dofmap(self) -> DofMap:
        """The numbering of the degrees of freedom. For vectors and tensors it counts blocks."""
        is_blocked = self.block_size > 1
        offsets, array = joined(self._nodes if is_blocked else self.maps)

        # DOLFINx has an order for a cell's dofs only if all cells are triangles or quadrilaterals.
        columns = None
        topology = self.mesh.topology
        has_order = self.is_plain and topology.dim == 2
        if has_order and topology.sides in ((3, 3), (4, 4)):
            first_components = [self.maps[span[0]] for span in self.spans]
            sizes = [1] if is_blocked else [len(span) for span in self.spans]
            columns = dolfinx_order(first_components, sizes, topology.sides[0])

        return DofMap(
            self.block_index_map,
            offsets,
            array,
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
        """A part of a mixed space, or a component of a vector. Its dofs keep their numbers."""
        if self.has_tangent_fields and not self.num_sub_spaces:
            field, known, other = self.families[0].transformation.words
            raise FormError(
                f"a {field} has no subspaces: only its {known} component has dofs on an edge, and "
                f"a {other} one cannot be prescribed. Give dirichletbc the whole {field}; for a "
                f'{other} value, add a term in ds or use ("VEM", k, shape). In a form, write u[i].'
            )
        if i not in range(self.num_sub_spaces):
            raise IndexError(f"the space has {self.num_sub_spaces} subspaces, and none is {i!r}.")
        return FunctionSpace(self.mesh, parts_of(self.description)[i], (self, i), self.lineage)

    def collapse(self) -> tuple["FunctionSpace", list[Array]]:
        """Make a subspace into a space of its own.

        Returns:
            The new space, and a list of one array, which maps each new dof to the old dof.
        """
        V = FunctionSpace(self.mesh, self.description)
        return V, [V.places_in(self)]

    def places_in(self, other: "FunctionSpace") -> Array:
        """For each local dof, its index in another space that holds the same functions.

        The dofs of the whole space that are not in this subspace get -1.
        """
        places = np.full(len(self.layout), -1, np.int32)
        places[self.dofs] = other.dofs
        return places

    def clone(self) -> "FunctionSpace":
        """A separate space of the same functions.

        A problem on either of the two spaces refuses Dirichlet conditions made on the other.
        """
        return FunctionSpace(self.mesh, self.description, lineage=next(_lineages))

    def tabulate_dof_coordinates(self) -> Array:
        """The point (dofs, 3) of each local dof or block. A moment gets a point in its cell."""
        if self._whole is not None:
            raise ValueError("a subspace has no dofs of its own to tabulate; collapse it first.")
        return dof_points(self.mesh, self._nodes if self.block_size > 1 else self.maps)

    @property
    def dofs(self) -> Array:
        """The local dofs, in an order that is the same for all spaces of these functions."""
        return np.concatenate([dofmap.dofs for dofmap in self.maps])

    def numbering(self, with_halo: bool = False) -> Numbering:
        """The dofs in this rank's cells, and optionally in the halo.

        The first call with the halo is collective, and so is the first after the halo has grown.
        """
        if not with_halo:
            return Numbering(self.maps)
        adjacency = neighbours(self.mesh)
        version = len(adjacency.shipments)
        return self._halo_numberings.get(version, lambda: HaloNumbering(self.maps, adjacency))

    def ufl_function_space(self) -> "FunctionSpace":
        """The space itself, since it is a UFL function space."""
        return self


def _polygonal_mesh(msh: Mesh, field: Field) -> Mesh:
    """The mesh of polygons whose edges have a field's nodes."""
    if field.family.is_on_curve:
        return msh.root
    return msh if field.support is None else field.support.mesh


def functionspace(
    msh: Mesh,
    element: ElementLike,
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
            vectors in H(div), and ("VEM-N", k) for those in H(curl). ("Real", 0) is one number for
            the whole mesh. A list makes a mixed space.
            Lagrange, Raviart-Thomas and Nédélec elements, by DOLFINx's names or from Basix, stand
            for the virtual elements of their order. The further arguments are for ("VEM", k).
        stabilization: "d-recipe" or "dofi-dofi".
        gradient_degree: The degree ℓ ≥ k - 1 of the projected gradient. By default each form
            chooses it.
        value_degree: The degree of the projected value in bilinear forms; k by default.
    """
    scheme = Scheme(stabilization, gradient_degree, value_degree)
    description = describe(element, msh.geometry.dim, scheme)
    dim = msh.topology.dim
    return FunctionSpace(msh, changed(description, lambda field: on_mesh_of_dimension(field, dim)))


def same_dofs(V: FunctionSpace, W: FunctionSpace) -> bool:
    """Whether two spaces hold the same functions, whatever their projections and stabilisation."""
    return same_layout(V, W) and V.indices == W.indices


def same_layout(V: FunctionSpace, W: FunctionSpace) -> bool:
    """Whether the whole spaces of two spaces or subspaces have the same dofs."""
    if V.mesh is not W.mesh:
        V, W = V.lifted, W.lifted
    return V.mesh is W.mesh and V.whole.has_dofs_of(W.whole)


def check_whole(V: FunctionSpace) -> None:
    """Refuse a subspace as the space of a problem: the other dofs would have no equation."""
    if V.whole is not V:
        raise FormError("a problem cannot be solved in a subspace; use V.collapse()[0].")
