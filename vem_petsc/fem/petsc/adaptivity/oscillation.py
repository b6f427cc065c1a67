"""Data oscillation: the error from the part of the data that even the next order does not see.

A load or a boundary value may vary so fast that the solutions of two orders agree, and are both
wrong. Let p be the higher order. The part of the data that polynomials of degree p miss is taken to
be a wave with p half periods across each cell. The cell's diffusion and reaction give such a wave
an energy E. If the load does the work f on the wave, the squared error is f² / E.

For data that the mesh resolves, the result is of higher order than the error.
"""

from collections.abc import Iterator

import numpy as np

from vem_petsc.batches.batch import Batch, BatchCache
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.element.cell.basis import orthonormal_basis
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.derivatives import GRADIENT, VALUE, Derivative
from vem_petsc.element.families.dg import DG
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.blocks import is_constant
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.kernels import linalg
from vem_petsc.parallel.collective import collective
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_Terms = dict[tuple[int, tuple[Derivative, ...]], Node]
"""Coefficients, by their component and by the derivatives of the test and trial functions."""

_FURTHER_DEGREES = 2  # The quadrature resolves polynomials of so many degrees beyond p.
_SLOPES_ON_SQUARE = 24  # Σ |∇q|² of the two orthonormal linear polynomials q on the unit square.


def data_oscillation(a: Form, L: Form, remainders: Array) -> Array:
    """The square of the data oscillation in each cell. Collective.

    Args:
        a: The operator, on the space of the next order.
        L: The load, or the residual.
        remainders: (components, edges), the mean square of the part of the Dirichlet data that the
            space misses.
    """
    topology = a.mesh.topology
    cell_of_sides = topology.polygons.owners
    order = max(family.degree for family in a.families[0])
    with collective(a.mesh.comm):
        # Find the energies of two waves with a mean square of 1. One wave fills a cell. The other
        # lies on a side, and decays into the cell as a boundary layer.
        diffusion, reaction = _cell_coefficients(a)
        cell_energy = (np.pi * order) ** 2 * diffusion + reaction
        layer_energy = np.sqrt(diffusion * cell_energy)[:, cell_of_sides]

        in_cells = _squared_errors(_missed_in_cells(L, order), cell_energy)
        on_sides = _squared_errors(_missed_on_sides(L, order), layer_energy + _side_coefficients(a))
        on_sides += remainders[:, topology.side_edges] * layer_energy

    from_sides = np.bincount(cell_of_sides, on_sides.sum(axis=0), len(topology.polygons))
    return in_cells.sum(axis=0) + from_sides


def _squared_errors(squared_work: Array, energies: Array) -> Array:
    """The quotients f² / E, or 0 if E is 0 or the data is singular at a quadrature point."""
    is_known = (energies > 0) & np.isfinite(squared_work)
    return np.divide(squared_work, energies, out=np.zeros_like(squared_work), where=is_known)


def _cell_coefficients(a: Form) -> Array:
    """The diffusion and the integral of the reaction, as an array (2, components, cells).

    The diffusion is the energy of the linear polynomials, scaled so that a square cell with the
    diffusivity κ gets κ.
    """
    coefficients = np.zeros((2, len(a.families[0]), len(a.mesh.geometry.cells)))
    diffusion, reaction = coefficients
    for batch, terms, program in _batches(a, "dx", degree=1):
        relative, weights = batch.quadrature(2)
        points = CellPoints(batch, relative)
        slopes = _linear_slopes(points)
        for (component, (alpha, beta)), values in zip(terms, program(points), strict=True):
            if alpha in slopes and beta in slopes:
                factor = (slopes[alpha] * slopes[beta]).sum(axis=0) / _SLOPES_ON_SQUARE
                _add_sums(diffusion[component], batch, weights * values * factor)
            elif alpha == beta == VALUE:
                _add_sums(reaction[component], batch, weights * values)
    return _finite_magnitudes(coefficients)


def _missed_in_cells(L: Form, order: int) -> Array:
    """The squared work f² that the unresolved part of the load does, as (components, cells).

    The unresolved part is what the polynomials of degree `order` miss.
    """
    squared_work = np.zeros((len(L.families[0]), len(L.mesh.geometry.cells)))
    for batch, terms, program in _batches(L, "dx", order):
        relative, weights = batch.quadrature(2 * (order + _FURTHER_DEGREES))
        points = CellPoints(batch, relative)
        areas = weights.sum(axis=1, keepdims=True)
        mean_weights = weights / areas
        _, basis = orthonormal_basis(relative, mean_weights, order, batch.shapes.is_slim)

        for (component, (derivative,)), values in zip(terms, program(points), strict=True):
            moments = linalg.apply(basis, mean_weights * values)
            missed = values - np.einsum("gipl,gil->gpl", basis, moments)
            if derivative in GRADIENT:  # This term acts on the slope of the wave.
                steepness = (np.pi * order) ** 2 / _SLOPES_ON_SQUARE
                squared_slopes = (_linear_slopes(points)[derivative] ** 2).sum(axis=0)
                missed = missed * np.sqrt(steepness * squared_slopes)
            if derivative in (VALUE, *GRADIENT):
                _add_sums(squared_work[component], batch, areas * weights * missed**2)
    return squared_work


def _side_coefficients(a: Form) -> Array:
    """The integral (components, sides) of a Robin coefficient, or of a penalty, over each side."""
    integrals = np.zeros((len(a.families[0]), len(a.mesh.topology.side_edges)))
    t, weights = gauss(2)
    for component, sides, values in _side_values(a, t):
        integrals[component, sides] += values @ weights
    return _finite_magnitudes(integrals)


def _missed_on_sides(L: Form, order: int) -> Array:
    """Like `_missed_in_cells`, for the load on the boundary. The shape is (components, sides)."""
    squared_work = np.zeros((len(L.families[0]), len(L.mesh.topology.side_edges)))
    t, weights = gauss(order + 1 + _FURTHER_DEGREES)
    degrees = np.arange(len(t))
    legendre = np.polynomial.legendre.legvander(2 * t - 1, len(t) - 1) * np.sqrt(2 * degrees + 1)
    beyond_order = legendre[:, order + 1 :]
    for component, sides, values in _side_values(L, t):
        moments = (values * weights) @ beyond_order
        squared_work[component, sides] += (moments**2).sum(axis=1)
    return squared_work


def _side_values(form: Form, t: Array) -> Iterator[tuple[int, Array, Array]]:
    """Evaluate the terms in `ds` that have no derivatives, at the parameters t along each side.

    Yields:
        A term's component, some of its sides, and its values (sides, parameters) there.
    """
    offsets = form.mesh.topology.polygons.offsets
    for batch, terms, program in _batches(form, "ds", degree=1):
        points = SidePoints(batch, t)
        sides = (offsets[batch.cells, None] + batch.sides)[: batch.count].ravel()
        for (component, derivatives), values in zip(terms, program(points), strict=True):
            if set(derivatives) == {VALUE}:
                by_cell = linalg.from_lanes(np.broadcast_to(values, points.relative.shape[1:]))
                yield component, sides, by_cell[: batch.count].reshape(-1, len(t))


def _batches(form: Form, measure: str, degree: int) -> Iterator[tuple[Batch, _Terms, Program]]:
    """Yield the batches of a form's integrals with one measure.

    Each batch comes with its `_relevant_terms`, and with the program that evaluates those terms.
    """
    cache = BatchCache(form.mesh.geometry)
    for integral in form.integrals:
        if integral.region.measure != measure:
            continue
        by_chart = {
            chart: _relevant_terms(integrand, form.rank)
            for chart, integrand in integral.integrands.items()
        }
        programs = {chart: Program(terms.values()) for chart, terms in by_chart.items()}
        if any(by_chart.values()):
            for visit in integral.region.entity_batches(cache, degree, CellPoints):
                yield visit.batches[0], by_chart[visit.chart], programs[visit.chart]


def _relevant_terms(integrand: Integrand, rank: int) -> _Terms:
    """The terms of a bilinear form's diagonal blocks, or the terms of a load that vary in space."""
    relevant: _Terms = {}
    for slots, terms in integrand.blocks.items():
        for derivatives, node in terms.items():
            is_relevant = slots[0] == slots[1] if rank == 2 else not is_constant(node)
            if is_relevant:
                relevant[slots[0].component, derivatives] = node
    return relevant


def _linear_slopes(points: CellPoints) -> dict[Derivative, Array]:
    """For each first derivative, its values (2, ...) for the two orthonormal linear polynomials."""
    basis = points.basis(DG(1))
    num_cells = len(points.batch.cells)
    linears = [linalg.to_lanes(np.tile(unit, (num_cells, 1))) for unit in np.eye(3)[1:]]
    return {
        derivative: np.stack([basis(derivative).evaluate(linear) for linear in linears])
        for derivative in GRADIENT
    }


def _add_sums(totals: Array, batch: Batch, values: Array) -> None:
    """Add the sum of the values at each cell's points to that cell's total."""
    totals[batch.cells[: batch.count]] += linalg.from_lanes(values)[: batch.count].sum(axis=1)


def _finite_magnitudes(values: Array) -> Array:
    """The absolute values, with 0 in place of infinity and NaN."""
    return np.abs(np.nan_to_num(values, posinf=0, neginf=0))
