"""The dofs of a constant Dirichlet value for a tangent field, which differ from edge to edge."""

import numpy as np
import ufl

from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Constant
from vem_petsc.fem.interpolation.interpolate import interpolate
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.utilities.arrays import Array

_ROUNDING = 1e-12


def constant_flux_weights(value: Constant, V: FunctionSpace, dofs: Array) -> Array:
    """The matrix (dofs, entries) that takes a constant's entries to these dofs.

    A number stands for that multiple of the outward normal.
    """
    msh = V.mesh
    is_fixed = np.zeros(len(V.layout), bool)
    is_fixed[dofs] = True
    cells = np.concatenate([each.cells_with(is_fixed) for each in V.maps])
    units = list(np.eye(len(V.entries))) if value.ufl_shape else [ufl.FacetNormal(msh)]
    columns = np.zeros((len(units), len(V.layout)))
    for column, unit in zip(columns, units, strict=True):
        interpolate(column, V, unit, cells, is_local=True)
    return columns[:, dofs].T


def check_direction(value: Constant, V: FunctionSpace, dofs: Array) -> None:
    """Refuse a number other than zero, unless it is a flux out of the mesh at all these dofs."""
    if value.ufl_shape or not value.value.any():
        return
    if V.families[0].transformation is Transformation.CIRCULATIONS:
        raise FormError(
            "a number has no direction along an edge; give dirichletbc zero, a vector or a "
            "Function."
        )
    topology = V.mesh.topology
    outflows = V.maps[0].on_entities(topology, 1, np.flatnonzero(topology.is_exterior))
    if not np.isin(dofs, outflows).all():
        raise FormError(
            "a number is a flux out of the mesh, and has no direction inside it; there, "
            "give dirichletbc zero, a vector or a Function."
        )


def is_unseen(value: Constant, weights: Array) -> bool:
    """Whether a vector that is not zero gives zero at all the dofs that `weights` lead to."""
    if not value.ufl_shape or not value.value.any():
        return False
    normal = np.abs(weights @ value.value)
    size = np.abs(weights).sum(axis=1) * np.abs(value.value).max()
    return not (normal > _ROUNDING * size).any()
