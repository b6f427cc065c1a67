"""The measure of area on a map, which is a surface's area as seen from above."""

import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.mesh.mesh import Mesh


class _MapArea(ufl.Measure):
    """`dx` times the cosine of the slope."""

    def reconstruct(self, *arguments: object, **keywords: object) -> "_MapArea":
        """UFL calls this to give a measure its tags and its metadata."""
        dx = super().reconstruct(*arguments, **keywords)
        return _MapArea(
            "dx", dx.ufl_domain(), dx.subdomain_id(), dx.metadata(), dx.subdomain_data()
        )

    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        cosine = abs(ufl.CellNormal(self.ufl_domain())[2])
        dx = super().reconstruct()
        return integrand * cosine * dx


def map_area(msh: Mesh) -> ufl.Measure:
    """The measure of area seen from above, as in `rain * v * fem.map_area(msh)`.

    Rain and recharge are given per area of the map, but on a terrain `dx` is the area of the slope.
    This measure is `dx` times the cosine of the slope, and on a plane mesh `dx` itself. Call it to
    give it tags or metadata, as in `fem.map_area(msh)(1, subdomain_data=tags, degree=4)`.
    """
    if not isinstance(msh, Mesh):
        raise TypeError(f"map_area takes a Mesh, not {type(msh).__name__}.")
    if msh.topology.dim == 1:
        raise FormError("a submesh of edges has no area; give map_area a mesh of polygons.")
    if msh.geometry.is_intrinsic:
        raise FormError("a surface that has only a metric cannot be seen from above; use dx.")
    if msh.geometry.dim == 2:
        return ufl.Measure("dx", domain=msh)
    return _MapArea("dx", domain=msh)
