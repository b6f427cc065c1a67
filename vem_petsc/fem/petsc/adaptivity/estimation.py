"""A hierarchical error estimate: the distance from a solution to that of the next higher order."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.points import CellPoints, ProjectionPoints
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.adaptivity.comparison import Comparison
from vem_petsc.fem.petsc.adaptivity.enrichment import Imposed, copy_traces, enriched, impose
from vem_petsc.fem.petsc.adaptivity.oscillation import data_oscillation
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.problems.nonlinear import NonlinearProblem
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.forms.energy import energy_of_difference
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import derivative
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.parallel.runtime import stage
from vem_petsc.utilities.arrays import Array

Stationary = Problem | NonlinearProblem


@dataclass(frozen=True)
class Estimate:
    """The estimated error of a solution.

    Attributes:
        indicators: The error in each cell.
        scale: The size of the solution. Rounding alone gives an error of about ε times this size.
    """

    indicators: Function
    scale: float


def estimate(problem: Stationary) -> Function:
    """Each cell's error in the problem's energy norm, as a ("DG", 0) function.

    A cell's error is the distance from the solution of order k + 1, in the norm that the form's
    diffusion and reaction define. Where the data varies too fast even for order k + 1, the error is
    the data oscillation instead. The whole solution's error is the 2-norm of the cells' errors.

    Args:
        problem: A `LinearProblem`, `JacobiProblem` or `NonlinearProblem` that has been solved.

    Raises:
        FormError: For a discontinuous field, a multiplier, a point source, or bounds.
    """
    check_estimable(problem)
    if not problem._is_solved:
        raise FormError("the problem has no solution to estimate; call its solve() first.")
    return estimate_error(problem).indicators


def check_estimable(problem: object) -> None:
    """Raise `TypeError` or `FormError` for a problem whose error cannot be estimated."""
    if not isinstance(problem, Stationary):
        raise TypeError(
            "the error can be estimated for a LinearProblem, a JacobiProblem or a "
            f"NonlinearProblem, but not for {type(problem).__name__}."
        )
    if any(problem._u.space.supports):
        raise FormError(
            "the error of a problem on a curve, or on several meshes, cannot be estimated. Give "
            "fem.mark indicators of your own."
        )
    for family in problem._u.space.families:
        if not family.is_continuous:
            raise FormError(
                f'the error of a field of ("{family.name}", {family.degree}) cannot be estimated; '
                'all fields must be of ("VEM", k). Give fem.mark indicators of your own.'
            )
    if isinstance(problem, NonlinearProblem) and problem._newton.has_bounds:
        raise FormError(
            f"the error of a problem with bounds (-snes_type {problem._snes.getType()}) cannot be "
            "estimated. Give fem.mark indicators of your own."
        )

    forms = [problem.a, problem.L] if isinstance(problem, Problem) else [problem.F]
    if any(integral.region.measure == "dP" for form in forms for integral in form.integrals):
        raise FormError(
            "the error of a problem with a point source (dP or point_measure) cannot be estimated: "
            "its solution has infinite energy. Spread the source over a small region."
        )

    operator = problem.a if isinstance(problem, Problem) else problem._equation.operators[0].form
    unmeasured = _components_without_energy(operator, problem._u)
    if unmeasured:
        raise FormError(
            f"the error cannot be estimated: component {min(unmeasured)} of the unknown has "
            "neither diffusion nor reaction to give it an energy norm, as with a pressure, or with "
            "pure advection without SUPG. Give fem.mark indicators of your own."
        )


def _components_without_energy(operator: Form, u: Function) -> set[int]:
    """The components of the unknown that do not occur in an operator's energy norm."""
    probe = Function(u.function_space)
    energy = energy_of_difference(operator, u, probe)
    components = set(range(len(probe.space.families)))
    for integrand in energy.integrands:
        components -= {item.component for item in integrand.operands if item.function is probe}
    return components


@stage("Estimate")
def estimate_error(problem: Stationary) -> Estimate:
    """The error of a problem that has been solved, and that `check_estimable` accepts."""
    problem._block_system.collect()
    u = problem._u
    better = Function(enriched(u.function_space))
    if isinstance(problem, Problem):
        comparison, imposed = _solve_linear(problem, better)
    else:
        comparison, imposed = _take_newton_step(problem, better)

    indicators = Function(functionspace(u.function_space.mesh, ("DG", 0)), name="error")
    # The distance is that between the projections Π⁰, except in elasticity. A nearly incompressible
    # body constrains the projected divergence, and not the divergence of Π⁰u.
    is_elastic = any(integrand.is_elastic for integrand in comparison.a.integrands)
    points = CellPoints if is_elastic else ProjectionPoints
    squared_distances = _in_cells(energy_of_difference(comparison.a, better, u), points)
    squared_oscillation = data_oscillation(comparison.a, comparison.L, imposed.remainders)
    indicators.x.array[:] = np.sqrt(np.maximum(squared_distances, squared_oscillation))
    return Estimate(indicators, comparison.size_of(better))


def _solve_linear(problem: Problem, better: Function) -> tuple[Comparison, Imposed]:
    """Put the solution of order k + 1 of a linear problem into `better`."""
    u = problem._u
    W = better.function_space
    copy_traces(u, better)
    imposed = impose(u.function_space, problem.bcs, better)

    a = problem.a.enriched(W)
    L = problem.L.enriched(W)
    comparison = Comparison(a, L, better, imposed.dofs, problem._null_source.stated)
    comparison.improve()
    return comparison, imposed


def _take_newton_step(problem: NonlinearProblem, better: Function) -> tuple[Comparison, Imposed]:
    """Like `_solve_linear`, for a nonlinear problem.

    One Newton step is enough, since it squares the error.
    """
    u = problem._u
    W = better.function_space
    better.interpolate(u)
    imposed = impose(u.function_space, problem.bcs, better)

    start = better.copy()
    step = Function(W)
    F = problem.F.enriched(W, (u, start))
    null_space = problem._equation.null_source.stated
    comparison = Comparison(derivative(F, start), F, step, imposed.dofs, null_space)
    comparison.improve()
    better.x.array[:] -= step.x.array
    return comparison, imposed


def _in_cells(functional: Form, inside: type[CellPoints]) -> Array:
    """Each cell's part of a nonnegative functional. An interior edge counts for its "+" cell."""
    parts = np.zeros(len(functional.mesh.geometry.cells))

    def add(tensors: Tensors) -> None:
        count = tensors.batch.count
        np.add.at(parts, tensors.batch.cells[:count], from_lanes(tensors.values)[:count, 0])

    assemble([(functional, add)], inside=inside)
    return parts.clip(0)
