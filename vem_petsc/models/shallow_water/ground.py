"""The surface that the water flows over, and how gravity acts on it.

Gravity either pulls against the normal, as on a map or a planet, or is one vector in space, as on a
terrain's own surface. In the second case a layer of depth h, measured along the normal, raises the
water's level by d = h cos θ, where θ is the slope's angle. With that *rise* d as the unknown, and
with the weight 1 / cos θ in every integral, both cases have the same equations.
"""

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc import FormError
from vem_petsc.mesh import Mesh
from vem_petsc.models.shallow_water.inputs import integral, require


class Ground:
    """A mesh with its gravity and its bed.

    Attributes:
        mesh: The mesh.
        dim: The number of a velocity's components.
        g: The strength of gravity.
        is_tilted: Whether gravity is a vector.
        normal: The unit normal on the water's side, with three components.
        weight: The depth over the rise, which is 1 / cos θ.
        datum: The mean elevation of the bed. Levels are measured from it, to keep their digits.
        elevation: The elevation of the bed above the datum.
    """

    def __init__(self, msh: Mesh, gravity: npt.ArrayLike, bed: Expr) -> None:
        if msh.topology.dim != 2 or msh.geometry.is_intrinsic or msh.geometry.is_moving:
            raise FormError("shallow water needs a still surface in space, or a plane mesh.")
        vector = _checked_gravity(gravity)

        self.mesh = msh
        self.dim = msh.geometry.dim
        self.g = float(np.linalg.norm(vector))
        self.is_tilted = vector.ndim == 1
        self.normal = ufl.CellNormal(msh) if self.dim == 3 else ufl.as_vector([0, 0, 1])
        self.weight = ufl.as_ufl(1.0)

        dx = ufl.dx(domain=msh)
        if self.is_tilted:
            up = ufl.as_vector((-vector / self.g).tolist())
            if integral(msh, ufl.dot(up, self.normal) * dx) < 0:
                self.normal = -self.normal
            cosine = ufl.dot(up, self.normal)
            message = (
                "gravity must press the water onto the surface, which is vertical or overhangs"
            )
            require(ufl.gt(cosine, 0), dx, message)
            self.weight = 1 / cosine
            bed = ufl.dot(up, in_space(ufl.SpatialCoordinate(msh))) + cosine * bed

        self.datum = integral(msh, bed * dx) / integral(msh, 1 * dx)
        self.elevation = bed - self.datum

    def tangential(self, vector: Expr) -> Expr:
        """The part of a vector that lies in the surface."""
        if self.dim == 2:
            return vector
        return vector - ufl.dot(vector, self.normal) * self.normal

    def turned(self, vector: Expr) -> Expr:
        """A tangent vector, turned by a right angle about the normal."""
        return ufl.perp(vector) if self.dim == 2 else ufl.cross(self.normal, vector)

    def centripetal(self, velocity: Expr) -> Expr | float:
        """The acceleration κ |u|² that keeps a flow on the surface. It is positive in a hollow."""
        if self.dim == 2:
            return 0.0
        return -ufl.dot(velocity, ufl.grad(self.normal) * velocity)


def in_space(vector: Expr) -> Expr:
    """A vector with three components."""
    if vector.ufl_shape == (3,):
        return vector
    return ufl.as_vector([vector[0], vector[1], 0])


def _checked_gravity(gravity: npt.ArrayLike) -> npt.NDArray[np.float64]:
    usage = "gravity must be a positive number, or three numbers such as (0, 0, -9.81)"
    if isinstance(gravity, Expr):
        if not isinstance(gravity, ufl.classes.ListTensor):
            raise TypeError(f"{usage}, and cannot vary.")
        gravity = [float(entry) for entry in gravity]

    vector = np.array(gravity, float)
    strength = vector if vector.ndim == 0 else np.linalg.norm(vector)
    if vector.shape not in ((), (3,)) or not 0 < strength < np.inf:
        raise FormError(f"{usage}, not {gravity}.")
    return vector
