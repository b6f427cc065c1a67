"""Functions and tags as the arrays that ParaView takes."""

import math
from typing import Any

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.utilities.arrays import Array


def unmixed(fields: list[Any]) -> list[Any]:
    """Some functions and tags, with each mixed function replaced by its fields."""
    found = []
    for each in fields:
        is_mixed = isinstance(each, Function) and isinstance(each.function_space.description, tuple)
        found += unmixed(list(each.split())) if is_mixed else [each]
    return found


def padded(values: Array) -> Array:
    """Values (n, *shape) as rows. ParaView takes vectors and tensors to be those of space."""
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values.reshape(len(values), math.prod(values.shape[1:])) if values.ndim > 2 else values


def on_entities(u: Function, dim: int) -> Array:
    """A function's first dof on each vertex or cell, which is its value or its mean."""
    V = u.function_space
    values = np.stack([u.x.array[V.maps[c].entity_dofs[dim][:, 0]] for c in V.entries], axis=1)
    return padded(values.reshape(len(values), *V.value_shape))


def in_cells(field: Function | MeshTags) -> Array:
    """A discontinuous function's mean in each cell; or the tags, with NaN for none."""
    if isinstance(field, Function):
        if field.space.has_tangent_fields:
            flux = field
            field = Function(functionspace(flux.function_space.mesh, ("DG", 0, flux.ufl_shape)))
            field.interpolate(flux)
        return on_entities(field, 2)
    values = np.full(len(field.topology.index_map(2)), np.nan)
    values[field.indices] = field.values
    return values
