"""The parameter of the streamline-upwind Petrov-Galerkin method."""

import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.fem.interpolation.interpolate import as_expression
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.symbolic.domain import Quantity

_TINY = 1e-200  # Keeps τ finite where nothing moves, diffuses or reacts.


def supg_parameter(
    V: FunctionSpace,
    velocity: Expr | npt.ArrayLike,
    diffusivity: Expr | npt.ArrayLike = 0.0,
    reaction: Expr | float = 0.0,
) -> Expr:
    """The τ of the term τ (w·∇u - div(κ∇u) + γu - f) w·∇v, as a UFL expression.

    On a square of side h, τ tends to h / (2k|w|) where advection dominates, to h² / (12k⁴κ) where
    diffusion does, and to `1 / |γ|` where reaction does. Any other cell is measured on the surface,
    and the first limit uses the cell's width along the flow.

    Args:
        V: The space, which gives the mesh and the order k. In a mixed space, the first field
            gives k.
        velocity: w, a vector in space. Only its tangential part counts.
        diffusivity: κ, a scalar or a matrix.
        reaction: γ. For a time step, 2 / dt may be added.
    """
    if not isinstance(V, FunctionSpace) or not V.families[0].is_continuous:
        raise TypeError('supg_parameter(V, velocity, ...) needs a ("VEM", k) space first.')
    k = V.families[0].degree
    dim = V.mesh.geometry.dim

    w = as_expression(velocity)
    kappa = as_expression(diffusivity)
    gamma = as_expression(reaction)
    _check_shape("velocity", w, (dim,))
    _check_shape("diffusivity", kappa, (), (dim, dim))
    _check_shape("reaction", gamma, ())

    # A vector b spans √(bᵀHb) widths of its cell, so H is I / h² on a square.
    entries = Quantity(V.mesh.ufl_domain(), "cell metric", dim * dim)
    H = ufl.as_matrix([[entries[dim * i + j] for j in range(dim)] for i in range(dim)])

    advection_squared = 4 * k**2 * ufl.dot(w, H * w)
    diffusion = 6 * k**4 * ufl.tr(kappa * H)
    return 1 / ufl.sqrt(abs(advection_squared) + diffusion**2 + gamma**2 + _TINY)


def _check_shape(name: str, expression: Expr, *allowed: tuple[int, ...]) -> None:
    if expression.ufl_shape not in allowed:
        expected = " or ".join(map(str, allowed))
        raise FormError(f"the {name} must have shape {expected}, not {expression.ufl_shape}.")
