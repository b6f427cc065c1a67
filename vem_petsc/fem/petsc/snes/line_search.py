"""A backtracking line search whose merit function does not depend on the units of the fields.

The merit function is the 2-norm of the residual, with each row divided by the size of its terms.
"""

import numpy as np

from vem_petsc.fem.petsc.backward_error import largest, norms, scaled
from vem_petsc.fem.petsc.snes.convergence import ACCEPTABLE_ERROR, ConvergenceTest
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_MAX_TRIALS = 40
_ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.
_SHORT = 1e-3  # A step below this share of Newton's step makes next to no progress.

# Factors by which the merit may rise.
_FIRST_RISE = 4.0  # From a guess such as zero, the residual often rises before it falls fast.
_ROUNDING_RISE = 100  # Near the solution, the merit may show nothing but rounding.


def search_line(
    snes: PETSc.SNES, x: Array, step: Array, test: ConvergenceTest, equation: Equation
) -> Array:
    """Shorten Newton's step from x to x - step until it lowers the merit, and return it.

    If no length lowers the merit, as where the Jacobian is singular, the longest step with a finite
    residual is taken. A step that brings new dofs to their bounds changes the equations, so the
    residual cannot judge that step. If F is the derivative of an energy, such a step must lower the
    energy instead.
    """
    comm = equation.comm
    bounds = equation.bounds
    properties = equation.tangent.properties
    has_energy = properties.is_symmetric and not properties.may_be_negative
    start_forces = equation.forces

    scales = test.scales(x - step)
    # The step has not solved the rows of the active set, so they do not count.
    row_sizes = np.where(equation.is_active, np.inf, scales.rows)
    (start_merit,) = norms(comm, scaled(snes.getFunction()[0].array_r, row_sizes))

    trial_x = snes.getSolution().duplicate()
    residual = snes.getSolution().duplicate()
    length = 1.0
    longest_finite = None
    is_escape = False
    for _ in range(_MAX_TRIALS):
        trial_step = length * step if bounds is None else bounds.shortened(x, length * step)
        trial_x.array[:] = x - trial_step
        snes.computeFunction(trial_x, residual)
        (merit,) = norms(comm, scaled(residual.array_r, row_sizes))
        if not np.isfinite(merit):
            length /= 2 if length > 0.1 else 10
            continue
        if longest_finite is None:
            longest_finite = trial_step

        is_small = merit <= ACCEPTABLE_ERROR * scales.solution
        is_near_solution = is_small and merit <= _ROUNDING_RISE * start_merit
        if bounds is not None and reduce(comm, (trial_step != length * step).any(), MPI.LOR):
            if is_near_solution or not has_energy:
                return trial_step
            # By the trapezoidal rule, this is twice the energy that the step releases.
            if reduce(comm, trial_step @ (start_forces + equation.forces)) > 0:
                return trial_step
            length /= 2
            continue

        is_very_first = snes.its == 0 and length == 1
        allowed_ratio = _FIRST_RISE if is_very_first else 1 - _ARMIJO * length
        if merit <= allowed_ratio * start_merit or is_near_solution or is_escape:
            return trial_step
        leads_uphill = length < _SHORT and merit < 2 * start_merit
        if leads_uphill:
            break

        length = _backtracked(length, merit, start_merit)
        if length < _SHORT:
            # Such short steps would creep along a narrow valley. A step as large as x leaves the
            # valley.
            x_size = largest(comm, x / scales.units)
            step_size = largest(comm, step / scales.units)
            escape_length = float(scaled(x_size, step_size))
            is_escape = length < escape_length < 1
            if is_escape:
                length = escape_length
    return step if longest_finite is None else longest_finite


def _backtracked(length: float, merit: float, start_merit: float) -> float:
    """The next length to try, between a tenth and a half of the last one.

    The length minimises a parabola. The parabola matches the squared merit in value and slope at
    the start, and in value at the last length.
    """
    with np.errstate(all="ignore"):
        best = length**2 / ((merit / start_merit) ** 2 - 1 + 2 * length)
    return float(np.clip(np.nan_to_num(best), length / 10, length / 2))
