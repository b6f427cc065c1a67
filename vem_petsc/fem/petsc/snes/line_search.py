"""A backtracking line search whose merit function does not depend on the units of the fields."""

import numpy as np

from vem_petsc.fem.petsc.backward_error import largest, norms, scaled
from vem_petsc.fem.petsc.snes.convergence import NEAR, ConvergenceTest
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.
_MAX_TRIALS = 40
_SHORT = 1e-3
_FIRST_RISE = 4.0  # From a guess such as zero, the residual often rises before it falls fast.


def search_line(
    snes: PETSc.SNES, x: Array, step: Array, test: ConvergenceTest, equation: Equation
) -> Array:
    """The part of Newton's step to x - step that lowers the scaled residual.

    If no part does, as where the Jacobian is singular, the longest one with a finite residual is
    taken. A step that brings new dofs to their bounds changes the equations, so the residual says
    nothing of it. If F is the derivative of an energy, such a step must lower that instead.
    """
    comm = equation.comm
    bounds = equation.bounds
    properties = equation.tangent.properties
    has_energy = properties.is_symmetric and not properties.may_be_negative
    forces = equation.forces
    sizes, units, size = test.scales(x - step)
    sizes = np.where(equation.is_active, np.inf, sizes)  # The step has not solved these rows.
    (merit,) = norms(comm, scaled(snes.getFunction()[0].array_r, sizes))
    trial = snes.getSolution().duplicate()
    residual = snes.getSolution().duplicate()
    length = 1.0
    longest = None
    is_forced = False
    for _ in range(_MAX_TRIALS):
        part = length * step if bounds is None else bounds.shortened(x, length * step)
        trial.array[:] = x - part
        snes.computeFunction(trial, residual)
        (value,) = norms(comm, scaled(residual.array_r, sizes))
        if not np.isfinite(value):
            length /= 2 if length > 0.1 else 10
            continue
        longest = part if longest is None else longest
        # Near the solution, the merit may see only rounding.
        is_near = value <= NEAR * size and value <= 100 * merit
        if bounds is not None and reduce(comm, (part != length * step).any(), MPI.LOR):
            # The trapezoidal rule gives the work of the forces along the step.
            if is_near or not has_energy or reduce(comm, part @ (forces + equation.forces)) > 0:
                return part
            length /= 2
            continue
        is_first = snes.its == 0 and length == 1
        if (
            value <= (_FIRST_RISE if is_first else 1 - _ARMIJO * length) * merit
            or is_near
            or is_forced
        ):
            return part
        if value < 2 * merit and length < _SHORT:  # The step leads uphill.
            break
        # The least of the parabola through what is known of the merit's square.
        with np.errstate(all="ignore"):
            best = length**2 / ((value / merit) ** 2 - 1 + 2 * length)
        length = float(np.clip(np.nan_to_num(best), length / 10, length / 2))
        if length < _SHORT:
            # Such steps would creep along a narrow valley. One of the size of x gets out of it.
            reach = float(scaled(largest(comm, x / units), largest(comm, step / units)))
            if is_forced := length < reach < 1:
                length = reach
    return step if longest is None else longest
