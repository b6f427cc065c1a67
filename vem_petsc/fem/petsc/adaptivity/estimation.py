"""The error of a solution, as its distance from that of the next order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vem_petsc.batches.points import CellPoints, ProjectionPoints
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.adaptivity.comparison import Comparison
from vem_petsc.fem.petsc.adaptivity.enrichment import copy_traces, enriched, impose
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
    """The error of a solution.

    Attributes:
        indicators: The error in each cell.
        scale: The size of the solution. Rounding alone gives an error of about ε times this.
    """

    indicators: Function
    scale: float


def estimate(problem: Stationary) -> Function:
    """Each cell's error in the problem's energy norm, as a ("DG", 0) function.

    The root of the sum of their squares is the error of the whole solution. It is the distance from
    the solution of the next order, in the norm of the form's diffusion and reaction. Where the
    data varies too fast for that order too, it is the data oscillation instead.

    Args:
        problem: A `LinearProblem`, `JacobiProblem` or `NonlinearProblem` that has been solved.

    Raises:
        FormError: For a discontinuous field, a multiplier, a point source, or bounds.
    """
    check_estimable(problem)
    if not problem._is_solved:
        raise FormError("the problem has no solution to estimate; call its solve() first.")
    return estimate_error(problem).indicators


def check_estimable(problem: Any) -> None:
    """Refuse a problem whose error cannot be estimated."""
    if not isinstance(problem, Stationary):
        raise TypeError(
            "the error can be estimated for a LinearProblem, a JacobiProblem or a "
            f"NonlinearProblem, but not for {type(problem).__name__}."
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
    if any(each.region.measure == "dP" for form in forms for each in form.integrals):
        raise FormError(
            "the error of a problem with a point source (dP or point_measure) cannot be estimated: "
            "its solution has infinite energy. Spread the source over a small region."
        )
    operator = problem.a if isinstance(problem, Problem) else problem._residual.operators[0].form
    other = Function(problem._u.function_space)
    energy = energy_of_difference(operator, problem._u, other)
    seen = {c for each in energy.integrands for function, c in each.operands if function is other}
    for component in sorted({*range(len(other.space.families))} - seen):
        raise FormError(
            f"the error cannot be estimated: component {component} of the unknown has neither "
            "diffusion nor reaction to give it an energy norm, as with a pressure, or with pure "
            "advection without SUPG. Give fem.mark indicators of your own."
        )


@stage("Estimate")
def estimate_error(problem: Stationary) -> Estimate:
    """The error of a problem that is solved, and that `check_estimable` accepts."""
    problem._statement.collect()
    u = problem._u
    V = problem._u.function_space
    W = enriched(V)
    better = Function(W)
    if isinstance(problem, Problem):
        copy_traces(u, better)
        imposed = impose(V, problem.bcs, better)
        a = problem.a.enriched(W)
        L = problem.L.enriched(W)
        comparison = Comparison(a, L, better, imposed.dofs, problem._null_source.stated)
        comparison.improve()
    else:  # One step of Newton's method is enough, since it squares the error of u.
        better.interpolate(u)
        imposed = impose(V, problem.bcs, better)
        start = better.copy()
        step = Function(W)
        F = problem.F.enriched(W, (u, start))
        comparison = Comparison(
            derivative(F, start), F, step, imposed.dofs, problem._residual.null_source.stated
        )
        comparison.improve()
        better.x.array[:] -= step.x.array

    indicators = Function(functionspace(V.mesh, ("DG", 0)), name="error")
    # A nearly incompressible body constrains the projected divergence, and not that of Π⁰u.
    is_elastic = any(each.is_elastic for each in comparison.a.integrands)
    points = CellPoints if is_elastic else ProjectionPoints
    distances = _in_cells(energy_of_difference(comparison.a, better, u), points)
    unseen = data_oscillation(comparison.a, comparison.L, imposed.remainders)
    indicators.x.array[:] = np.sqrt(np.maximum(distances, unseen))
    return Estimate(indicators, comparison.size_of(better))


def _in_cells(functional: Form, inside: type[CellPoints]) -> Array:
    """Each cell's share. An interior edge counts for the cell on its "+" side."""
    shares = np.zeros(len(functional.mesh.geometry.cells))

    def add(tensors: Tensors) -> None:
        count = tensors.batch.count
        np.add.at(shares, tensors.batch.cells[:count], from_lanes(tensors.values)[:count, 0])

    assemble([(functional, add)], inside=inside)
    return shares.clip(0)
