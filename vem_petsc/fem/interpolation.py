"""The degrees of freedom of a given function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.arrays import Array
from vem_petsc.element.cell.basis import orthonormal_basis
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.element.kernels import linalg
from vem_petsc.errors import FormError
from vem_petsc.fem.dofmap import moment_scale
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.batches import Batch, batches
from vem_petsc.forms.expression import Argument, scalar_node
from vem_petsc.forms.points import CellPoints, SidePoints
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import combine
from vem_petsc.symbolic.program import Program

Sampler = Callable[[CellPoints], Array]


def interpolate(dofs: Array, V: FunctionSpace, given: Any, cells: npt.ArrayLike | None) -> None:
    """Overwrite the `dofs` of some cells. Where cells disagree on a node, it gets their mean."""
    msh, dofmap = V.mesh, V.dofmap
    sums = np.zeros((len(dofs), 2))
    with collective(msh.comm):
        sample = sampler(msh, given)
        chosen = np.arange(len(msh.geometry.cells))
        if cells is not None:
            chosen = np.unique(checked_entities(msh, 2, cells))
        for batch in batches(msh.geometry, chosen, V.scheme.degree):
            parts = []
            if V.scheme.degree:
                parts.append(sample(SidePoints(batch, lobatto(V.scheme.degree)[:-1])))
            if dofmap.num_moments:
                parts.append(_moments(batch, V.scheme.degree, sample))
            values = linalg.from_lanes(np.concatenate(parts, axis=1))[: batch.count].ravel()
            indices = dofmap.of(batch)[: batch.count].ravel()
            np.add.at(sums[:, 0], indices, values)
            np.add.at(sums[:, 1], indices, 1.0)
    totals, counts = combine(dofmap.index_map, sums, np.add).T
    np.divide(totals, counts, out=dofs, where=counts > 0)


def sampler(msh: Mesh, given: Any) -> Sampler:
    """The values at points of a UFL expression, a number, or a function of points (3, n)."""
    programs = []
    if isinstance(given, ufl.core.expr.Expr) or not callable(given):
        programs = [Program([scalar_node(given, msh, metric)]) for metric in msh.geometry.metrics]
        if any(isinstance(source, Argument) for source in programs[0].inputs):
            raise FormError("a test or trial function has no values to interpolate.")

    def sample(points: CellPoints) -> Array:
        shape = points.coordinates.shape[1:]
        if programs:
            values = programs[points.batch.chart](points)[0]
        else:
            x = points.metric.locate(points).reshape(3, -1)
            values = np.asarray(given(x))
            is_real = values.dtype.kind in "biuf"
            if values.shape not in ((), x.shape[1:], (1, x.shape[1])) or not is_real:
                raise ValueError(
                    f"the function got points of shape {x.shape} and must return a real number "
                    f"for each, not {values.dtype} of shape {values.shape}."
                )
            values = values.reshape(shape if values.ndim else ())
        values = np.ascontiguousarray(np.broadcast_to(values, shape), float)
        points.require_finite(values, "the interpolated function")
        return values

    return sample


def _moments(batch: Batch, degree: int, sample: Sampler) -> Array:
    """The stored moments. Those of a constant are exact, since it is taken out first."""
    points, weights = batch.shapes.quadrature(2 * max(degree, 1))
    weights /= weights.sum(axis=1, keepdims=True)
    table = orthonormal_basis(points, weights, max(degree - 2, 0))[1]
    values = sample(CellPoints(batch, points))
    moments = linalg.apply(table, weights * (values - values[:, :1]))
    moments[:, 1:] = moments[:, :1] + moment_scale(degree) * moments[:, 1:]
    return moments + values[:, :1]
