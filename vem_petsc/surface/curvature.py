"""The curvature of a surface, as UFL expressions."""

from typing import TYPE_CHECKING

import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError

if TYPE_CHECKING:
    from vem_petsc.mesh.mesh import Mesh


def shape_operator(msh: "Mesh") -> Expr:
    """The tangential gradient of `CellNormal`, a symmetric 3 × 3 matrix.

    Its eigenvalues are the two principal curvatures, and 0 along the normal. It is the curvature
    within the cells, and has no part for the creases between them.
    """
    if msh.geometry.is_intrinsic:
        raise FormError("a surface that has only a metric has only a Gaussian curvature.")
    if msh.geometry.dim == 2:
        raise FormError("a plane mesh has no normal, and so no curvature.")
    if any(metric.is_faceted for metric in msh.geometry.metrics):
        raise FormError(
            "the faces of this mesh are flat, so all its curvature is in the edges. Make the mesh "
            "with smooth=True, and deform it only by functions of order 2 or more."
        )
    return ufl.grad(ufl.CellNormal(msh))


def mean_curvature(msh: "Mesh") -> Expr:
    """The mean of the two principal curvatures. It is 1 / R on a sphere with the outward normal."""
    return ufl.tr(shape_operator(msh)) / 2


def gaussian_curvature(msh: "Mesh") -> Expr:
    """The product of the two principal curvatures. It follows from the metric alone."""
    if msh.geometry.is_intrinsic:
        return -ufl.div(msh.ufl_domain().quantities["frame divergence"])
    S = shape_operator(msh)
    return (ufl.tr(S) ** 2 - ufl.tr(S * S)) / 2
