"""The degrees of freedom of a given function."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.element.families.family import Family
from vem_petsc.element.kernels import linalg
from vem_petsc.errors import FormError
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.batches import Batch, batches
from vem_petsc.forms.expression import nodes_of
from vem_petsc.forms.fields import Argument
from vem_petsc.forms.points import CellPoints, SidePoints
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.sampling import call_on_every_rank
from vem_petsc.symbolic.program import Program


class _Stencil:
    """The points whose values give a family's dofs in a batch of cells.

    Attributes:
        points: The nodes on the sides, and then the quadrature points, where a family has each.
    """

    def __init__(self, batch: Batch, family: Family) -> None:
        self.batch, self.family, self._weights = batch, family, None
        self.points: list[CellPoints] = []
        if len(family.nodes):
            self.points.append(SidePoints(batch, family.nodes[:-1]))
        if family.moment_degree >= 0:
            inner, weights = batch.shapes.quadrature(2 * max(family.degree, 1))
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
            parts[-1] = self.family.moments(self.batch.shapes, *quadrature, parts[-1])
        return linalg.from_lanes(np.concatenate(parts, axis=1))[: self.batch.count]


_Samples = Iterable[tuple[_Stencil, list[Any]]]
"""For each stencil and each set of its points, the values of every entry."""


def interpolate(dofs: Array, V: FunctionSpace, given: Any, cells: npt.ArrayLike | None) -> None:
    """Overwrite the `dofs` of some cells. Where cells disagree on a node, it gets their mean."""
    msh, families = V.mesh, dict.fromkeys(V.families)
    with collective(msh.comm):
        chosen = np.arange(len(msh.geometry.cells))
        if cells is not None:
            chosen = np.unique(checked_entities(msh, 2, cells))
    every = batches(msh.geometry, chosen, max(family.degree for family in families))
    stencils = (_Stencil(batch, family) for batch in every for family in families)
    is_expression = isinstance(given, ufl.core.expr.Expr) or not callable(given)
    samples = (_sample_expression if is_expression else _sample_function)(V, given, stencils)

    sums = np.zeros((len(dofs), 2))
    with collective(msh.comm):
        for stencil, values in samples:
            for entry, dofmap in enumerate(V.maps[component] for component in V.entries):
                if dofmap.family == stencil.family:
                    indices = dofmap.of(stencil.batch)[: stencil.batch.count].ravel()
                    own = stencil.dofs([each[entry] for each in values])
                    np.add.at(sums[:, 0], indices, own.ravel())
                    np.add.at(sums[:, 1], indices, 1.0)
    totals, counts = combine(V.layout, sums, np.add).T
    np.divide(totals, counts, out=dofs, where=counts > 0)


def _sample_expression(V: FunctionSpace, given: Any, stencils: Iterator[_Stencil]) -> _Samples:
    """The values of a UFL expression or of numbers, computed for one batch at a time."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    expression = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    if expression.ufl_shape != V.value_shape:
        raise FormError(
            f"the expression has shape {expression.ufl_shape}, but must have the shape of the "
            f"space: {V.value_shape or 'a scalar'}."
        )
    programs = [Program(nodes_of(expression, V.mesh, m).flat) for m in V.mesh.geometry.metrics]
    if any(isinstance(source, Argument) for source in programs[0].inputs):
        raise FormError("a test or trial function has no values to interpolate.")
    for stencil in stencils:
        yield stencil, [programs[stencil.batch.chart](points) for points in stencil.points]


def _sample_function(
    V: FunctionSpace, function: Callable[[Array], Any], stencils: Iterator[_Stencil]
) -> _Samples:
    """The values of a Python function, from one call with all this rank's points. Collective."""
    comm, size = V.mesh.comm, len(V.entries)
    with collective(comm):
        kept = list(stencils)
        sets = [points for stencil in kept for points in stencil.points]
        offsets = offsets_of([points.coordinates[0].size for points in sets])
        x = np.empty((3, offsets[-1]))
        for points, share in zip(sets, np.split(x, offsets[1:], axis=1), strict=False):
            share[:] = points.metric.locate(points).reshape(3, -1)
    values, count = call_on_every_rank(comm, function, x), x.shape[1]
    with collective(comm):
        shapes = V.value_shape, (*V.value_shape, count), (size, count)
        if count and not (values.dtype.kind in "biuf" and values.shape in shapes):
            wanted = f"reals of shape {shapes[2]}" if V.value_shape else "a real number for each"
            raise ValueError(
                f"the function got points of shape {x.shape} and must return {wanted}, not "
                f"{values.dtype} of shape {values.shape}."
            )
    rows = (
        np.broadcast_to(values.reshape(size, -1), (size, count)) if count else np.zeros((size, 0))
    )
    shares = iter(np.split(rows, offsets[1:-1], axis=1))
    return (
        (stencil, [next(shares).reshape(size, *p.coordinates.shape[1:]) for p in stencil.points])
        for stencil in kept
    )
