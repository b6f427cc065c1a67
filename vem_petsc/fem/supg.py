"""The parameter of the streamline-upwind Petrov-Galerkin method."""

from typing import Any

import ufl

from vem_petsc.errors import FormError
from vem_petsc.fem.interpolation.interpolate import as_expression
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.symbolic.domain import Quantity

_TINY = 1e-200  # Keeps τ finite where nothing moves, diffuses or reacts.


def supg_parameter(
    V: FunctionSpace, velocity: Any, diffusivity: Any = 0.0, reaction: Any = 0.0
) -> Any:
    """The τ of the term τ (w·∇u - div(κ∇u) + γu - f) w·∇v, as a UFL expression.

    On a square of side h it tends to h / (2k|w|) where advection dominates, to h² / (12k⁴κ)
    where diffusion does, and to `1 / |γ|` where reaction does. In general the cell is measured on
    the surface, and for the first limit along the flow.

    Args:
        V: The space, which gives the mesh and the order k; a mixed one, that of its first field.
        velocity: w, a vector in space. Only its tangential part counts.
        diffusivity: κ, a scalar or a matrix.
        reaction: γ. For a time step, 2 / dt may be added.
    """
    if not isinstance(V, FunctionSpace) or not V.families[0].is_continuous:
        raise TypeError('supg_parameter(V, velocity, ...) needs a ("VEM", k) space first.')
    k = V.families[0].degree
    dim = V.mesh.geometry.dim
    w, kappa, gamma = (as_expression(each) for each in (velocity, diffusivity, reaction))
    expectations: list[tuple[str, Any, list[tuple]]] = [
        ("velocity", w, [(dim,)]),
        ("diffusivity", kappa, [(), (dim, dim)]),
        ("reaction", gamma, [()]),
    ]
    for name, given, shapes in expectations:
        if given.ufl_shape not in shapes:
            expected = " or ".join(map(str, shapes))
            raise FormError(f"the {name} must have shape {expected}, not {given.ufl_shape}.")

    entries = Quantity(V.mesh.ufl_domain(), "cell metric", dim * dim)
    H = ufl.as_matrix([[entries[dim * i + j] for j in range(dim)] for i in range(dim)])
    advection_squared = 4 * k**2 * ufl.dot(w, H * w)
    diffusion = 6 * k**4 * ufl.tr(kappa * H)
    return 1 / ufl.sqrt(abs(advection_squared) + diffusion**2 + gamma**2 + _TINY)
