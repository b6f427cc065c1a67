"""What is measured on the solution during explicit steps: the stable step, and the user's rates."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.element.cell.basis import dimension
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.forms.form import Form
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_SAFETY = 0.9  # The share of the limit of stability that a step takes.


class StableStep:
    """The longest step that the Courant-Friedrichs-Lewy condition allows.

    A cell allows the step r / (n c), where c is its mean wave speed, n is the number of its
    polynomials, and r is twice its area over its perimeter. For a triangle or a square, r is the
    inradius.

    Args:
        msh: The mesh.
        degree: The degree of the elements.
        wave_speed: The speed of the fastest wave, as an expression or a number.
        cfl: A factor for the step.
    """

    def __init__(self, msh: Mesh, degree: int, wave_speed: Expr | float, cfl: float) -> None:
        speed = ufl.as_ufl(wave_speed)
        if speed.ufl_shape:
            raise FormError("wave_speed must be a scalar, such as sqrt(dot(b, b)).")
        if not 0 < cfl < math.inf:
            raise ValueError(f"-ts_cfl must be positive and finite, not {cfl}.")

        v = ufl.TestFunction(functionspace(msh, ("DG", 0)))
        dx, ds, dS = (measure(domain=msh, degree=0) for measure in (ufl.dx, ufl.ds, ufl.dS))
        self._mesh = msh
        self._courant_number = _SAFETY * cfl / dimension(degree)
        self._areas = v * dx
        self._perimeters = v * ds + 2 * ufl.avg(v) * dS
        self._speeds = Form(abs(speed) * v * dx)
        self._rate_factors: Array | None = None

    def __call__(self) -> float:
        """The step for the present wave speed. It is infinite if nothing moves. Collective."""
        if self._rate_factors is None or self._mesh.geometry.is_moving:
            areas = _vector(Form(self._areas))
            self._rate_factors = _vector(Form(self._perimeters)) / (2 * areas**2)
        rates = _vector(self._speeds) * self._rate_factors
        rate = float(reduce(self._mesh.comm, rates.max(initial=0), MPI.MAX))
        return self._courant_number / rate if rate > 0 else math.inf


class Rates:
    """Evaluates some functionals many times, as the entries of one linear form.

    Args:
        msh: The mesh.
        functionals: UFL forms without arguments.
    """

    def __init__(self, msh: Mesh, functionals: Sequence[ufl.Form]) -> None:
        self._count = len(functionals)
        if not all(isinstance(form, ufl.Form) and not form.arguments() for form in functionals):
            raise FormError("rates must be a list of functionals, such as [u * ds].")

        v = ufl.TestFunction(functionspace(msh, ("DG", 0, (max(self._count, 1),))))
        integrals = []
        for i, functional in enumerate(functionals):
            for integral in functional.integrals():
                is_interior = integral.integral_type() == "interior_facet"
                test = ufl.avg(v[i]) if is_interior else v[i]
                integrals.append(integral.reconstruct(integrand=integral.integrand() * test))
        form = ufl.Form(integrals)
        self._form = Form(form) if form.arguments() else None  # The rates may all be zero.

    def __call__(self) -> Array:
        """This rank's share of each functional. Collective."""
        if self._form is None:
            return np.zeros(self._count)
        by_cell = _vector(self._form)
        return np.array([by_cell[i :: self._count].sum() for i in range(self._count)])


def _vector(form: Form) -> Array:
    array = np.zeros(len(form.function_spaces[0].layout))
    add_vector(form, array)
    return array
