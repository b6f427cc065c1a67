"""The element tensors of an integrand on a batch of cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element import local, traces
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.families.family import Family
from vem_petsc.element.kernels import linalg
from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.batches import Batch
from vem_petsc.forms.degrees import Degrees
from vem_petsc.forms.integrand import Integrand
from vem_petsc.forms.jacobian import JacobianIntegrand, WeightDerivative
from vem_petsc.forms.points import CellPoints, SidePoints
from vem_petsc.symbolic.graph import Node

_SYMMETRY_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Tensors:
    """A number, a vector or a matrix for each cell of a batch.

    Attributes:
        batch: The cells.
        values: The tensors, in lanes.
        terms: The coefficients that gave them, times the quadrature weights.
        is_symmetric: Whether they are symmetric matrices.
    """

    batch: Batch
    values: Array
    terms: local.Terms
    is_symmetric: bool = False


def integrate(
    integrand: Integrand,
    families: Sequence[Family],
    degrees: Degrees,
    batch: Batch,
    inside: type[CellPoints] = CellPoints,
) -> Tensors:
    """Integrate over the cells of a batch, or over its sides if it has chosen any."""
    if batch.sides is None:
        for degree, gradient_degree in degrees.gradients.items():
            batch.element(degree, gradient_degree)  # Its quadrature may serve ours.
        relative, weights = batch.quadrature(degrees.quadrature)
        points = inside(batch, relative, degrees.gradients)
    else:
        t, weights = gauss(batch.shapes.gauss_count(degrees.quadrature))
        points = SidePoints(batch, t, degrees.gradients)
        weights = np.tile(weights, batch.sides.shape[1])[:, None]
        weights = np.broadcast_to(weights, points.relative.shape[1:])

    with np.errstate(all="ignore"):
        outputs = zip(integrand.program.outputs, integrand.program(points), strict=True)
        weighted = {
            n: np.multiply(v, weights, out=linalg.empty(*weights.shape[:2])) for n, v in outputs
        }
        terms = {key: weighted[node] for key, node in integrand.coefficients.items()}
        is_symmetric = len(families) == 2 and families[0] == families[1] and _is_symmetric(terms)
        if len(families) == 0:
            values = terms[()].sum(axis=1)
        elif len(families) == 1:
            values = _vector(points, terms, families[0])
            for function, operator in integrand.operators.items() if batch.sides is None else ():
                frozen = {key: weighted[node] for key, node in operator.items()}
                families[0].add_action(values, points, frozen, function.gather(batch))
        else:
            values = _matrix(points, terms, families[0], families[1], is_symmetric)
            if isinstance(integrand, JacobianIntegrand) and batch.sides is None:
                for change in integrand.weight_derivatives:
                    _add_weight_derivative(values, points, change, weighted, families[0])
                    is_symmetric = False
        is_finite = np.isfinite(values.sum())

    if not is_finite:
        for coefficient in weighted.values():
            points.require_finite(coefficient, "a coefficient of the form")
        place = format_point(points.metric.locate(points)[:, 0, 0, 0])
        raise FormError(f"an integral overflows, or a cell is too thin, near x = {place}.")
    return Tensors(batch, values, terms, is_symmetric)


def _is_symmetric(terms: local.Terms) -> bool:
    for (alpha, beta), value in terms.items():
        mirror = terms.get((beta, alpha), 0.0)
        if mirror is not value and (alpha < beta or (beta, alpha) not in terms):
            scale = np.abs(terms.get((alpha, alpha), value))
            if (np.abs(value - mirror) > _SYMMETRY_TOLERANCE * scale).any():
                return False
    return True


def _vector(points: CellPoints, terms: local.Terms, family: Family) -> Array:
    size, basis = family.num_dofs(points.batch.shapes.num_sides), points.basis(family)
    vector = linalg.zeros(points.relative.shape[1], size)
    for (derivative,), coefficient in terms.items():
        vector += basis(derivative).integrate(coefficient)
    return vector


def _matrix(
    points: CellPoints, terms: local.Terms, test: Family, trial: Family, is_symmetric: bool
) -> Array:
    sizes = (each.num_dofs(points.batch.shapes.num_sides) for each in (test, trial))
    matrix = linalg.cell_matrices(points.batch.count, *sizes)
    if points.batch.sides is None:
        test.add_matrix(matrix, points, terms, trial, is_symmetric)
    else:
        traces.add_boundary_terms(matrix, terms, points.basis(test), points.basis(trial))
    return matrix


def _add_weight_derivative(
    matrix: Array,
    points: CellPoints,
    change: WeightDerivative,
    weighted: dict[Node, Array],
    family: Family,
) -> None:
    """Add what a Jacobian gains because the weights of the stabilisation depend on the unknown."""
    terms = {key: weighted[node] for key, node in change.terms.items()}
    slopes = {  # These are second derivatives of the user's form, which need not have any.
        gamma: {key: np.nan_to_num(weighted[n], posinf=0, neginf=0) for key, n in slope.items()}
        for gamma, slope in change.slopes.items()
    }
    family.add_weight_derivative(matrix, points, terms, slopes, change.operand.gather(points.batch))
