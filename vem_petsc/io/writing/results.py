"""Turn functions and tags into the arrays that ParaView takes."""

import math

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.utilities.arrays import Array


def split_mixed(u: Function) -> list[Function]:
    """The fields of a mixed function, however deeply they are nested; or else `[u]`."""
    is_mixed = isinstance(u.function_space.description, tuple)
    if not is_mixed:
        return [u]
    return [field for part in u.split() for field in split_mixed(part)]


def is_continuous(u: Function) -> bool:
    """Whether a function that is not mixed has values at the vertices."""
    return u.space.families[0].is_continuous


def as_paraview_rows(values: Array) -> Array:
    """Flatten values (n, *shape) to rows, and pad plane vectors and tensors to three dimensions."""
    if values.shape[1:] == (2,):
        values = np.pad(values, [(0, 0), (0, 1)])
    elif values.shape[1:] == (2, 2):
        values = np.pad(values, [(0, 0), (0, 1), (0, 1)])

    if values.ndim > 2:
        return values.reshape(len(values), math.prod(values.shape[1:]))
    return values


def entity_values(u: Function, dim: int) -> Array:
    """A function's values at the vertices (`dim` 0), or its means in the cells.

    Either one is the first dof of its entity.
    """
    V = u.function_space
    columns = []
    for component in V.entries:
        dofmap = V.maps[component]
        first_dofs = dofmap.array if dofmap.family.is_global else dofmap.entity_dofs[dim][:, 0]
        columns.append(u.x.array[first_dofs])
    values = np.stack(columns, axis=1)
    return as_paraview_rows(values.reshape(len(values), *V.value_shape))


def cell_values(field: Function | MeshTags) -> Array:
    """A discontinuous function's mean in each cell; or each cell's tag, with NaN for none."""
    if isinstance(field, MeshTags):
        values = np.full(len(field.topology.index_map(field.dim)), np.nan)
        values[field.indices] = field.values
        return values

    msh = field.function_space.mesh
    dim = msh.topology.dim
    if dim == 2 and not field.space.has_tangent_fields:
        return entity_values(field, 2)

    # The dofs of a tangent field, or of a function on a curve, are not its means.
    means = Function(functionspace(msh, ("DG", 0, field.ufl_shape)))
    means.interpolate(field)
    return entity_values(means, dim)
