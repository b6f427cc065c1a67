"""The element tensors of an integrand on a batch of cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element import local, stabilization, traces
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.kernels import linalg
from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.batches import Batch
from vem_petsc.forms.integrand import Integrand
from vem_petsc.forms.jacobian import JacobianIntegrand, WeightDerivative
from vem_petsc.forms.points import CellPoints, SidePoints
from vem_petsc.forms.scheme import Scheme

_SYMMETRY_TOLERANCE = 1e-13


class SpectralScheme(Scheme):
    """A scheme whose matrices have only a `share` of the stabilisation of reaction."""

    share = 1e-7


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
    terms: dict[Any, Array]
    is_symmetric: bool = False


def integrate(
    integrand: Integrand, schemes: Sequence[Scheme], batch: Batch, inside: type = CellPoints
) -> Tensors:
    """Integrate over the cells of a batch, or over its sides if it has chosen any."""
    degrees = integrand.gradient_degrees
    if batch.sides is None:
        for degree, gradient_degree in degrees.items():
            batch.element(degree, gradient_degree)  # Its quadrature may serve ours.
        relative, weights = batch.quadrature(integrand.degree)
        points = inside(batch, relative, degrees)
    else:
        t, weights = gauss(batch.shapes.gauss_count(integrand.degree))
        points = SidePoints(batch, t, degrees)
        weights = np.tile(weights, batch.sides.shape[1])[:, None]
        weights = np.broadcast_to(weights, points.relative.shape[1:])

    with np.errstate(all="ignore"):
        outputs = zip(integrand.program.outputs, integrand.program(points), strict=True)
        weighted = {
            n: np.multiply(v, weights, out=linalg.empty(*weights.shape[:2])) for n, v in outputs
        }
        terms = {key: weighted[node] for key, node in integrand.coefficients.items()}
        is_symmetric = len(schemes) == 2 and schemes[0] == schemes[1] and _is_symmetric(terms)
        if len(schemes) == 0:
            values = terms[()].sum(axis=1)
        elif len(schemes) == 1:
            values = _vector(points, terms, schemes[0])
            for function, operator in integrand.operators.items() if batch.sides is None else ():
                frozen = {key: weighted[node] for key, node in operator.items()}
                _add_operator(values, points, frozen, schemes[0], function.gather(batch))
        else:
            values = _matrix(points, terms, schemes[0], schemes[1], is_symmetric)
            if isinstance(integrand, JacobianIntegrand) and batch.sides is None:
                for change in integrand.weight_derivatives:
                    _add_weight_derivative(values, points, change, weighted, schemes[0])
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


def _size(points: CellPoints, scheme: Scheme) -> int:
    return points.element(scheme).num_dofs if scheme.degree else 1


def _vector(points: CellPoints, terms: dict[Any, Array], scheme: Scheme) -> Array:
    vector, basis = (
        linalg.zeros(points.relative.shape[1], _size(points, scheme)),
        points.basis(scheme),
    )
    for (derivative,), coefficient in terms.items():
        vector += basis(derivative).integrate(coefficient)
    return vector


def _add_operator(
    vector: Array, points: CellPoints, terms: local.Terms, scheme: Scheme, dofs: Array
) -> None:
    """Add what the matrix of `terms` does to `dofs` beyond what a load would."""
    element, basis = points.element(scheme), points.basis(scheme)
    vector += stabilization.action(element, terms, basis, scheme.stabilization, dofs)
    if scheme.value_degree < scheme.degree:
        lowered = points.basis(scheme, scheme.value_degree)
        for (alpha, beta), coefficient in terms.items():
            vector += lowered(alpha).integrate(coefficient * lowered(beta).evaluate(dofs))
            vector -= basis(alpha).integrate(coefficient * basis(beta).evaluate(dofs))


def _add_weight_derivative(
    matrix: Array,
    points: CellPoints,
    change: WeightDerivative,
    weighted: dict[Any, Array],
    scheme: Scheme,
) -> None:
    """Add what a Jacobian gains because the weights of the stabilisation depend on the unknown."""
    terms = {key: weighted[node] for key, node in change.terms.items()}
    slopes = {  # These are second derivatives of the user's form, which need not have any.
        gamma: {key: np.nan_to_num(weighted[n], posinf=0, neginf=0) for key, n in slope.items()}
        for gamma, slope in change.slopes.items()
    }
    element, basis = points.element(scheme), points.basis(scheme)
    dofs = change.operand.gather(points.batch)
    stabilization.add_weight_derivative(
        matrix, element, terms, slopes, basis, scheme.stabilization, dofs
    )


def _matrix(
    points: CellPoints, terms: local.Terms, test: Scheme, trial: Scheme, is_symmetric: bool
) -> Array:
    rows, columns = (points.basis(scheme, scheme.value_degree) for scheme in (test, trial))
    matrix = linalg.cell_matrices(points.batch.count, _size(points, test), _size(points, trial))
    if points.batch.sides is not None:
        traces.add_boundary_terms(matrix, terms, rows, columns)
    elif test.degree == trial.degree > 0:
        share = test.share if isinstance(test, SpectralScheme) else 1.0
        stabilization.add_stabilized(
            matrix, points.element(test), terms, rows, test.stabilization, is_symmetric, share
        )
    else:
        local.add_consistency(matrix, terms, rows, columns, is_symmetric)
    return matrix
