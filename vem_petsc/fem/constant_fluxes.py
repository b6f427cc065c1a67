"""The dofs of a constant Dirichlet value for a tangent field, which differ from edge to edge."""

import numpy as np
import ufl

from vem_petsc.arrays import Array
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Constant
from vem_petsc.fem.interpolation import interpolate
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI

_ROUNDING = 1e-12


def constant_flux_weights(value: Constant, V: FunctionSpace, dofs: Array) -> Array:
    """The matrix (dofs, entries) that takes a constant's entries to these dofs. Collective.

    A number stands for that multiple of the outward normal.
    """
    msh, is_fixed = V.mesh, np.zeros(len(V.layout), bool)
    is_fixed[dofs] = True
    cells = np.concatenate([each.cells_with(is_fixed) for each in V.maps])
    units = list(np.eye(len(V.entries))) if value.ufl_shape else [ufl.FacetNormal(msh)]
    columns = np.zeros((len(units), len(V.layout)))
    for column, unit in zip(columns, units, strict=True):
        interpolate(column, V, unit, cells)
    weights = columns[:, dofs].T

    if not value.value.any():
        return weights
    tangent = next(family for family in V.families if family.is_tangent)
    what, known, other = tangent.transformation.words
    if not value.ufl_shape and tangent.transformation is Transformation.CIRCULATIONS:
        raise FormError(
            "a number has no direction along an edge; give dirichletbc zero, a vector or a "
            "Function."
        )
    if not value.ufl_shape:
        topology = msh.topology
        is_fixed[V.maps[0].on_entities(topology, 1, np.flatnonzero(topology.is_exterior))] = False
        if reduce(msh.comm, bool(is_fixed.any()), MPI.LOR):
            raise FormError(
                "a number is a flux out of the mesh, and has no direction inside it; there, "
                "give dirichletbc zero, a vector or a Function."
            )
        return weights
    normal, size = np.abs(weights @ value.value), np.abs(weights).sum(axis=1)
    is_seen = (normal > _ROUNDING * size * np.abs(value.value).max()).any()
    if reduce(msh.comm, len(dofs)) and not reduce(msh.comm, bool(is_seen), MPI.LOR):
        raise FormError(
            f"the Dirichlet value is {other} to all its edges, but a {what} has only its {known} "
            f"component there. For a wall, give 0; to prescribe a {other} value, add a term in "
            'ds, or use ("VEM", k, shape).'
        )
    return weights
