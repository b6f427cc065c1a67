"""The degrees of freedom of a given function."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.element.kernels import linalg
from vem_petsc.errors import FormError
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.batches import Batch, batches
from vem_petsc.forms.expression import scalar_node
from vem_petsc.forms.fields import Argument
from vem_petsc.forms.points import CellPoints, SidePoints
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.sampling import call_on_every_rank
from vem_petsc.symbolic.program import Program


class _Stencil:
    """The points whose values give the dofs of a batch of cells.

    Attributes:
        points: The nodes on the sides, and then the quadrature points, where a space has each.
    """

    def __init__(self, batch: Batch, V: FunctionSpace) -> None:
        self.batch, self._family, self._weights = batch, V.family, None
        self.points: list[CellPoints] = []
        if len(V.family.nodes):
            self.points.append(SidePoints(batch, V.family.nodes[:-1]))
        if V.family.moment_degree >= 0:
            inner, weights = batch.shapes.quadrature(2 * max(V.family.degree, 1))
            self._weights = weights / weights.sum(axis=1, keepdims=True)
            self.points.append(CellPoints(batch, inner))

    def dofs(self, samples: list[Array]) -> Array:
        """(cells, dofs), from the values at each set of `points`."""
        parts = []
        for points, values in zip(self.points, samples, strict=True):
            shape = points.coordinates.shape[1:]
            parts.append(np.ascontiguousarray(np.broadcast_to(values, shape), float))
            points.require_finite(parts[-1], "the interpolated function")
        if self._weights is not None:
            quadrature = self.points[-1].relative, self._weights
            parts[-1] = self._family.moments(self.batch.shapes, *quadrature, parts[-1])
        return linalg.from_lanes(np.concatenate(parts, axis=1))[: self.batch.count]


_Samples = Iterable[tuple[_Stencil, list[Array]]]


def interpolate(dofs: Array, V: FunctionSpace, given: Any, cells: npt.ArrayLike | None) -> None:
    """Overwrite the `dofs` of some cells. Where cells disagree on a node, it gets their mean."""
    msh, dofmap = V.mesh, V.dofmap
    with collective(msh.comm):
        chosen = np.arange(len(msh.geometry.cells))
        if cells is not None:
            chosen = np.unique(checked_entities(msh, 2, cells))
    stencils = (_Stencil(batch, V) for batch in batches(msh.geometry, chosen, V.family.degree))
    is_expression = isinstance(given, ufl.core.expr.Expr) or not callable(given)
    samples = (_sample_expression if is_expression else _sample_function)(msh, given, stencils)

    sums = np.zeros((len(dofs), 2))
    with collective(msh.comm):
        for stencil, values in samples:
            indices = dofmap.of(stencil.batch)[: stencil.batch.count].ravel()
            np.add.at(sums[:, 0], indices, stencil.dofs(values).ravel())
            np.add.at(sums[:, 1], indices, 1.0)
    totals, counts = combine(dofmap.index_map, sums, np.add).T
    np.divide(totals, counts, out=dofs, where=counts > 0)


def _sample_expression(msh: Mesh, given: Any, stencils: Iterator[_Stencil]) -> _Samples:
    """The values of a UFL expression or a number, computed for one batch at a time."""
    programs = [Program([scalar_node(given, msh, metric)]) for metric in msh.geometry.metrics]
    if any(isinstance(source, Argument) for source in programs[0].inputs):
        raise FormError("a test or trial function has no values to interpolate.")
    for stencil in stencils:
        yield stencil, [programs[stencil.batch.chart](points)[0] for points in stencil.points]


def _sample_function(
    msh: Mesh, function: Callable[[Array], Any], stencils: Iterator[_Stencil]
) -> _Samples:
    """The values of a Python function, from one call with all this rank's points. Collective."""
    with collective(msh.comm):
        kept = list(stencils)
        sets = [points for stencil in kept for points in stencil.points]
        offsets = offsets_of([points.coordinates[0].size for points in sets])
        x = np.empty((3, offsets[-1]))
        for points, share in zip(sets, np.split(x, offsets[1:], axis=1), strict=False):
            share[:] = points.metric.locate(points).reshape(3, -1)
    values = call_on_every_rank(msh.comm, function, x)
    with collective(msh.comm):
        is_real = values.dtype.kind in "biuf"
        if x.size and not (is_real and values.shape in ((), x.shape[1:], (1, x.shape[1]))):
            raise ValueError(
                f"the function got points of shape {x.shape} and must return a real number "
                f"for each, not {values.dtype} of shape {values.shape}."
            )
    flat = np.broadcast_to(values.ravel(), x.shape[1]) if x.size else np.zeros(0)
    shares = iter(np.split(flat, offsets[1:-1]))
    return (
        (stencil, [next(shares).reshape(points.coordinates.shape[1:]) for points in stencil.points])
        for stencil in kept
    )
