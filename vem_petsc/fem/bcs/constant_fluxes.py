"""A constant Dirichlet value for a tangent field.

Such a field's dofs are flows through the edges, or circulations along them. So even for a constant
value they differ from edge to edge.
"""

import numpy as np
import ufl

from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Constant
from vem_petsc.fem.interpolation.interpolate import interpolate
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.utilities.arrays import Array

_ROUNDING = 1e-12  # A dof is a sum, and counts as zero below this fraction of its terms' size.


def constant_flux_weights(value: Constant, V: FunctionSpace, dofs: Array) -> Array:
    """The matrix (dofs, entries) that takes the entries of a constant to the given dofs.

    A scalar constant stands for that multiple of the outward normal.
    """
    is_fixed = np.zeros(len(V.layout), bool)
    is_fixed[dofs] = True
    cells = np.concatenate([dofmap.cells_with(is_fixed) for dofmap in V.maps])

    is_scalar = value.ufl_shape == ()
    unit_vectors = [ufl.FacetNormal(V.mesh)] if is_scalar else list(np.eye(len(V.entries)))
    columns = np.zeros((len(unit_vectors), len(V.layout)))
    for column, unit_vector in zip(columns, unit_vectors, strict=True):
        interpolate(column, V, unit_vector, cells, is_local=True)
    return columns[:, dofs].T


def check_direction(value: Constant, V: FunctionSpace, dofs: Array) -> None:
    """Refuse a nonzero scalar, unless all the dofs are fluxes through the mesh's boundary."""
    if V.mesh.geometry.embedding.is_moving and value.value.any():
        raise FormError(
            "on a moving mesh, the dofs of a constant flux change with the edges; give dirichletbc "
            "a Function, and interpolate the constant into it after each move."
        )
    is_scalar = value.ufl_shape == ()
    if not is_scalar or not value.value.any():
        return
    if V.families[0].transformation is Transformation.CIRCULATIONS:
        raise FormError(
            "a number has no direction along an edge; give dirichletbc zero, a vector or a "
            "Function."
        )

    topology = V.mesh.topology
    boundary_dofs = V.maps[0].on_entities(topology, 1, np.flatnonzero(topology.is_exterior))
    if not np.isin(dofs, boundary_dofs).all():
        raise FormError(
            "a number is a flux out of the mesh, and has no direction inside it; there, "
            "give dirichletbc zero, a vector or a Function."
        )


def is_unseen(value: Constant, weights: Array) -> bool:
    """Whether a nonzero vector gives only zero dofs, as a flux parallel to the edges does.

    `weights` is the result of `constant_flux_weights`.
    """
    is_scalar = value.ufl_shape == ()
    if is_scalar or not value.value.any():
        return False
    dofs = np.abs(weights @ value.value)
    bounds = np.abs(weights).sum(axis=1) * np.abs(value.value).max()
    return not (dofs > _ROUNDING * bounds).any()
