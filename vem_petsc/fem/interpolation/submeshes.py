"""Choose the stencils for an interpolation that involves submeshes. They all lie in the root."""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import has_exact_type
from ufl.core.expr import Expr

from vem_petsc.batches.batch import Batch, batches, plan_batches
from vem_petsc.errors import FormError
from vem_petsc.fem.interpolation.stencils import SideStencil, Stencil
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.expressions.translation import nodes_of
from vem_petsc.forms.fields import DiscreteFunction, Field
from vem_petsc.forms.lifting import host_of
from vem_petsc.forms.placement import Reads, check_reached
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.symbolic.graph import Node
from vem_petsc.utilities.arrays import Array


def needs_root(V: FunctionSpace, source: object) -> bool:
    """Whether an interpolation involves a curve or several meshes, and so is done on their root."""
    if not V.mesh.root.ufl_domain().has_submeshes:
        return False
    meshes = {V.mesh, *(function.function_space.mesh for function in _functions_in(source))}
    return host_of(meshes) is not V.mesh or len(meshes) > 1 or any(V.supports)


def stencils_in_root(V: FunctionSpace, source: object, cells: Array) -> Iterator[Stencil]:
    """The stencils of the lifted space, for some cells of the space's own mesh. Collective.

    A function as the (lifted) source fills the dofs that lie in its support. An expression must
    have values at all the dofs.
    """
    root = V.mesh.root
    V.lifted.check_supports()
    is_partial = isinstance(source, DiscreteFunction)
    nodes: list[Node] = []
    if isinstance(source, Expr):
        nodes += list(nodes_of(source, root, root.geometry.metrics[0], on_sides=True).flat)
    reads = Reads.of_nodes(nodes)
    reads_curve = any(support.dim == 1 for support in reads.names)
    is_allowed = reads.allowed_sides(root)
    is_chosen = _sides_of(V.mesh, cells)

    plans = []
    for field in dict.fromkeys(Field(f.family, support=f.support) for f in V.lifted.fields):
        family = field.family
        is_wanted = is_chosen if field.support is None else is_chosen & field.support.has_side
        is_on_sides = family.is_on_curve or (is_partial and reads_curve and family.is_continuous)
        sides = np.flatnonzero(is_wanted & is_allowed)
        if is_on_sides:
            _check_sides(root, is_wanted, sides, source, reads)
        elif reads_curve or not is_partial:
            reads.check_cells(root, np.unique(root.topology.polygons.owners[is_wanted]))
        if (
            is_partial
            and anywhere(root.comm, is_wanted.any())
            and not anywhere(root.comm, len(sides) > 0)
        ):
            raise FormError(f"the function {str(source)!r} has no values on this submesh.")
        plans.append(_stencils(root, field, sides, is_on_sides))
    return (stencil for plan in plans for stencil in plan)


def _functions_in(source: object) -> list[ufl.Coefficient]:
    coefficients = extract_coefficients(source) if isinstance(source, Expr) else ()
    return [function for function in coefficients if isinstance(function, DiscreteFunction)]


def _sides_of(msh: Mesh, cells: Array) -> Array:
    """A mask of the root's sides that belong to some cells of a mesh. A curve's cells are edges."""
    topology = msh.root.topology
    dim = msh.topology.dim
    in_root = cells if msh.support is None else msh.support.entities[dim][cells]
    is_chosen = marked_anywhere(topology.index_map(dim), in_root)
    return is_chosen[topology.polygons.owners if dim == 2 else topology.side_edges]


def _check_sides(root: Mesh, is_wanted: Array, sides: Array, source: object, reads: Reads) -> None:
    """Refuse an expression that lacks a value on some wanted edge, or has two opposite ones."""
    if isinstance(source, DiscreteFunction) or not isinstance(source, Expr):
        return
    topology = root.topology
    edges = topology.side_edges[sides]
    is_edge_wanted = marked_anywhere(topology.index_map(1), topology.side_edges[is_wanted])
    check_reached(root, 1, is_edge_wanted, edges, reads)
    is_interior = not topology.is_exterior[edges].all()
    if has_exact_type(source, ufl.FacetNormal) and anywhere(root.comm, is_interior):
        raise FormError(
            "FacetNormal has two values on an interior edge, and cannot be interpolated."
        )


def _stencils(root: Mesh, field: Field, sides: Array, is_on_sides: bool) -> Iterator[Stencil]:
    """The stencils on some sides, or in their cells."""
    geometry = root.geometry
    polygons = root.topology.polygons
    cells = polygons.owners[sides]
    degree = max(field.family.degree, 1)
    if not is_on_sides:
        for batch in batches(geometry, np.unique(cells), degree):
            yield Stencil(batch, field.family, field.support)
        return

    positions = sides - polygons.offsets[cells]
    for rows in plan_batches(geometry, cells, degree):
        batch = Batch(geometry, cells[rows], positions[rows, None])
        yield SideStencil(batch, field.family, field.support)
