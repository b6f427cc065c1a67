"""Data oscillation: the error from the part of the data that even the next order does not see.

A load or a boundary value may vary so fast that the solutions of two orders agree, and are both
wrong. What polynomials of the higher order p miss of it is taken as a wave with p half periods in
each cell, whose energy follows from the cell's diffusion and reaction. For resolved data the result
is of higher order than the error.
"""

from collections.abc import Iterator

import numpy as np

from vem_petsc.batches.batch import Batch, BatchCache
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.element.cell.basis import orthonormal_basis
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.derivatives import GRADIENT, VALUE, Derivative
from vem_petsc.element.families.dg import DG
from vem_petsc.forms.fields import Parameter
from vem_petsc.forms.form import Form
from vem_petsc.kernels import linalg
from vem_petsc.parallel.collective import collective
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_Terms = dict[tuple[int, tuple[Derivative, ...]], Node]
"""Coefficients, keyed by their component and by the derivatives of their arguments."""

_FURTHER_DEGREES = 2  # The quadrature resolves polynomials of so many degrees beyond p.
_OF_SQUARE = 24  # Σ |∇q|² of the two orthonormal linear polynomials q on the unit square.


def data_oscillation(a: Form, L: Form, remainders: Array) -> Array:
    """The square of that error in each cell. Collective.

    Args:
        a: The operator, on the space of the next order.
        L: The load, or the residual.
        remainders: (components, edges), the mean square of what is missed of the Dirichlet data.
    """
    topology = a.mesh.topology
    owners = topology.polygons.owners
    order = max(family.degree for family in a.families[0])
    with collective(a.mesh.comm):
        diffusion, reaction = _cell_energies(a)
        wave = (np.pi * order) ** 2 * diffusion + reaction
        # A wave on a side decays into the cell, and has this energy for a mean square of 1.
        layer = np.sqrt(diffusion * wave)[:, owners]
        in_cells = _quotients(_cell_misses(L, order), wave)
        on_sides = _quotients(_side_misses(L, order), layer + _side_energies(a))
        on_sides += remainders[:, topology.side_edges] * layer
    return in_cells.sum(axis=0) + np.bincount(owners, on_sides.sum(axis=0), len(topology.polygons))


def _quotients(misses: Array, energies: Array) -> Array:
    """Zero where there is no energy, or where the data is singular at one of the new points."""
    is_known = (energies > 0) & np.isfinite(misses)
    return np.divide(misses, energies, out=np.zeros_like(misses), where=is_known)


def _cell_energies(a: Form) -> Array:
    """(2, components, cells): the diffusion, which in a square is κ, and ∫ of the reaction."""
    energies = np.zeros((2, len(a.families[0]), len(a.mesh.geometry.cells)))
    for batch, terms, program in _visits(a, "dx", 1):
        relative, weights = batch.quadrature(2)
        points = CellPoints(batch, relative)
        slopes = _slopes(points)
        for (component, (alpha, beta)), values in zip(terms, program(points), strict=True):
            if alpha in slopes and beta in slopes:
                factor = (slopes[alpha] * slopes[beta]).sum(axis=0) / _OF_SQUARE
                _add(energies[0, component], batch, weights * values * factor)
            elif alpha == beta == VALUE:
                _add(energies[1, component], batch, weights * values)
    return np.abs(np.nan_to_num(energies, posinf=0, neginf=0))


def _cell_misses(L: Form, order: int) -> Array:
    """(components, cells): the square of the load on a wave with a mean square of 1."""
    misses = np.zeros((len(L.families[0]), len(L.mesh.geometry.cells)))
    for batch, terms, program in _visits(L, "dx", order):
        relative, weights = batch.quadrature(2 * (order + _FURTHER_DEGREES))
        points = CellPoints(batch, relative)
        areas = weights.sum(axis=1, keepdims=True)
        shares = weights / areas
        _, table = orthonormal_basis(relative, shares, order, batch.shapes.is_slim)
        for (component, (alpha,)), values in zip(terms, program(points), strict=True):
            rest = values - np.einsum("gipl,gil->gpl", table, linalg.apply(table, shares * values))
            if alpha in GRADIENT:
                steepness = (np.pi * order) ** 2 / _OF_SQUARE
                rest = rest * np.sqrt(steepness * (_slopes(points)[alpha] ** 2).sum(axis=0))
            if alpha in (VALUE, *GRADIENT):
                _add(misses[component], batch, areas * weights * rest**2)
    return misses


def _side_energies(a: Form) -> Array:
    """(components, sides): the integral of a Robin coefficient, or of a penalty."""
    energies = np.zeros((len(a.families[0]), len(a.mesh.topology.side_edges)))
    t, weights = gauss(2)
    for component, sides, values in _side_values(a, t):
        energies[component, sides] += values @ weights
    return np.abs(np.nan_to_num(energies, posinf=0, neginf=0))


def _side_misses(L: Form, order: int) -> Array:
    """(components, sides): as `_cell_misses`, for the load on the boundary."""
    misses = np.zeros((len(L.families[0]), len(L.mesh.topology.side_edges)))
    t, weights = gauss(order + 1 + _FURTHER_DEGREES)
    legendre = np.polynomial.legendre.legvander(2 * t - 1, len(t) - 1)
    higher = (legendre * np.sqrt(2 * np.arange(len(t)) + 1))[:, order + 1 :]
    for component, sides, values in _side_values(L, t):
        misses[component, sides] += (((values * weights) @ higher) ** 2).sum(axis=1)
    return misses


def _side_values(form: Form, t: Array) -> Iterator[tuple[int, Array, Array]]:
    """For each term in `ds` without derivatives: its component, its sides and its values."""
    offsets = form.mesh.topology.polygons.offsets
    for batch, terms, program in _visits(form, "ds", 1):
        points = SidePoints(batch, t)
        sides = (offsets[batch.cells, None] + batch.sides)[: batch.count].ravel()
        for (component, derivatives), values in zip(terms, program(points), strict=True):
            if set(derivatives) == {VALUE}:
                rows = linalg.from_lanes(np.broadcast_to(values, points.relative.shape[1:]))
                yield component, sides, rows[: batch.count].reshape(-1, len(t))


def _visits(form: Form, measure: str, degree: int) -> Iterator[tuple[Batch, _Terms, Program]]:
    """The batches of a measure, with a matrix's diagonal blocks or with a load's varying terms."""
    cache = BatchCache(form.mesh.geometry)
    for integral in form.integrals:
        if integral.region.measure != measure:
            continue
        by_chart = {
            chart: {
                (slots[0].component, derivatives): node
                for slots, terms in integrand.blocks.items()
                for derivatives, node in terms.items()
                if (slots[0] == slots[1] if form.rank == 2 else _varies(node))
            }
            for chart, integrand in integral.integrands.items()
        }
        programs = {chart: Program(terms.values()) for chart, terms in by_chart.items()}
        if any(by_chart.values()):
            for visit in integral.region.visits(cache, degree, CellPoints):
                yield visit.batches[0], by_chart[visit.chart], programs[visit.chart]


def _varies(node: Node) -> bool:
    return not all(isinstance(symbol.source, Parameter) for symbol in node.symbols)


def _slopes(points: CellPoints) -> dict[Derivative, Array]:
    """Each derivative of the two orthonormal linear polynomials, (2, ...), at some points."""
    basis = points.basis(DG(1))
    units = [linalg.to_lanes(np.tile(row, (len(points.batch.cells), 1))) for row in np.eye(3)[1:]]
    return {each: np.stack([basis(each).evaluate(unit) for unit in units]) for each in GRADIENT}


def _add(totals: Array, batch: Batch, values: Array) -> None:
    """Add the sum over each cell's points."""
    totals[batch.cells[: batch.count]] += linalg.from_lanes(values)[: batch.count].sum(axis=1)
