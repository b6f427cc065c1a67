"""A terrain's height as a coefficient of forms."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import MeshError, format_point
from vem_petsc.fem.points.plan import has_plan
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.surface.spline import Spline


class _Elevation(ufl.Coefficient, DiscreteFunction):
    """A scalar coefficient that has no dofs, and whose values are those of a spline.

    A form reads a function, and its derivatives, from the function's `origin`. Here the origin is
    the spline, so the space only says that the coefficient is a scalar which varies within cells.
    """

    def __init__(self, spline: Spline, msh: Mesh) -> None:
        self.function_space = self.space = functionspace(msh, ("DG", 1))
        super().__init__(self.function_space)
        self._spline = spline

    def __str__(self) -> str:
        return "elevation"

    @property
    def origin(self) -> tuple[DiscreteFunction, Sequence[int]]:
        return cast(DiscreteFunction, self._spline), [0]


def elevation(spline: Spline, msh: Mesh) -> Expr:
    """The spline's height at the x and y of a mesh's points. Collective."""
    if not isinstance(msh, Mesh):
        raise TypeError(f"elevation takes a Mesh, not {type(msh).__name__}.")
    if not has_plan(msh.root.geometry):
        raise MeshError("the elevation needs a plane mesh that is not deformed, or a Monge chart.")

    with collective(msh.comm):
        points = msh.geometry.x[:, :2]
        (heights,) = spline.evaluate(points[:, 0], points[:, 1], [VALUE])
        is_beyond = np.isnan(heights)
        if is_beyond.any():
            raise MeshError(
                f"the mesh's point {format_point(points[is_beyond][0])} is beyond the terrain; "
                "mesh terrain.region, or a part of terrain.bounds."
            )
    return _Elevation(spline, msh.root)  # type: ignore[abstract]
