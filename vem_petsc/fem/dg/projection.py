"""The L² projection of an expression onto discontinuous elements."""

import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.dg.layout import check_discontinuous
from vem_petsc.fem.dg.mass import CellMass
from vem_petsc.fem.function import Function
from vem_petsc.forms.form import Form


class Projection:
    """Sets a DG function to the L² projection of an expression, whenever it is called.

    The projection keeps the expression's integral over each cell of the surface. A repeated call
    costs one assembly of a vector, so it suits every step of a transient problem.

    Args:
        expression: A UFL expression or a number. It may contain `u` itself.
        u: The function that receives the result.
        weight: A positive weight for the integrals.
        degree: The degree of the quadrature, which is at least twice that of `u`.
    """

    def __init__(
        self,
        expression: Expr | float,
        u: Function,
        *,
        weight: Expr | float = 1.0,
        degree: int | None = None,
    ) -> None:
        V = u.function_space
        check_discontinuous(V, "Projection")
        source = ufl.as_ufl(expression)
        if source.ufl_shape != u.ufl_shape:
            raise FormError(
                f"the expression has the shape {source.ufl_shape}, but u has {u.ufl_shape}."
            )
        least = 2 * max(family.degree for family in V.families)
        if degree is not None and degree < least:
            raise FormError(f"the degree must be at least {least}, not {degree}.")

        dx = ufl.dx(domain=V.mesh, degree=degree)
        v = ufl.TestFunction(V)
        mass = Form(weight * ufl.inner(ufl.TrialFunction(V), v) * dx)
        integrand = weight * ufl.inner(source, v)
        load = ufl.ZeroBaseForm((v,)) if isinstance(integrand, ufl.classes.Zero) else integrand * dx
        self._u = u
        self._load = Form(load)
        self._mass = CellMass(mass, "the weight of a projection must be positive.")
        self._tracker = ChangeTracker(V.mesh.comm)

    def __call__(self) -> Function:
        """Project the expression's present values, and return `u`. Collective."""
        self._mass.update()
        self._mass.solve(self._load, self._u.x.array)
        self._u.x.forget_norms()
        return self._u

    def update(self) -> bool:
        """Project only if a function or a constant in the expression has changed. Collective.

        Returns:
            Whether `u` was set.
        """
        if self._tracker.is_current():
            return False
        is_first = not self._tracker.has_record
        with self._tracker.updating(self._load.inputs):
            self()
        if is_first:  # Most data never change.
            self._mass.forget()
        return True
