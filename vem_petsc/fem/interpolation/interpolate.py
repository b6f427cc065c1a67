"""Interpolation: compute the dofs of an expression, a Python function or another `Function`.

The source is sampled at the points of each batch's `Stencil`. The stencil turns those samples into
the dofs of each cell, and the cells' dofs are then averaged where the cells share them.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc.batches.batch import batches
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.batches.sizes import TANGENT
from vem_petsc.errors import FormError, format_point
from vem_petsc.fem.interpolation.averaging import averager
from vem_petsc.fem.interpolation.stencils import Samples, Stencil
from vem_petsc.fem.interpolation.submeshes import needs_root, stencils_in_root
from vem_petsc.fem.points.on_curves import evaluate_on_curve
from vem_petsc.fem.points.transfer import Transfer
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.expressions.sides import with_gaps
from vem_petsc.forms.expressions.translation import nodes_of
from vem_petsc.forms.fields import Argument
from vem_petsc.forms.lifting import lifted_expression
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import MPI
from vem_petsc.parallel.sampling import call_on_every_rank
from vem_petsc.symbolic.graph import ZERO
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, offsets_of

PointFunction = Callable[[Array], npt.ArrayLike]
"""A Python function that takes points (3, n), and returns a row for each entry of its value."""

Interpolable: TypeAlias = Expr | npt.ArrayLike | PointFunction | Transfer

_SampledStencils = Iterable[tuple[Stencil, Samples]]


def interpolate(
    dofs: Array,
    V: FunctionSpace,
    source: Interpolable,
    cells: npt.ArrayLike | None,
    is_local: bool = False,
) -> None:
    """Overwrite the `dofs` in some cells, or in all. Where cells disagree, a dof gets their mean.

    With `is_local`, the cells of other ranks are left out, and nothing communicates.
    """
    msh = V.mesh
    topology = msh.topology
    comm = MPI.COMM_SELF if is_local else msh.comm
    if not is_local:
        msh.geometry.follow_motion()
    with collective(comm):
        if cells is None:
            chosen = np.arange(len(topology.index_map(topology.dim)))
        else:
            # The kernels that gather a function's dofs take 64-bit cells.
            chosen = np.unique(checked_entities(topology, topology.dim, cells)).astype(np.int64)

    if isinstance(source, list | tuple):
        source = as_expression(source)
    if needs_root(V, source):
        source = lifted_expression(source) if isinstance(source, Expr) else source
        stencils = stencils_in_root(V, source, chosen)
        V = V.lifted
    else:
        stencils = _stencils(V, chosen)

    if isinstance(source, Transfer):
        sampled = _sample_other_mesh(V, source, stencils)
    elif callable(source) and not isinstance(source, Expr):
        sampled = _sample_function(comm, V, source, stencils)
    else:
        sampled = _sample_expression(V, source, stencils)

    sums_and_counts = np.zeros((len(dofs), 2))
    averagers = [averager(dofmap, sums_and_counts, V.mesh.topology) for dofmap in V.maps]
    with collective(comm):
        for stencil, samples in sampled:
            for component, family in enumerate(V.families):
                if family == stencil.family and V.supports[component] is stencil.support:
                    entries = [entry for entry, c in enumerate(V.entries) if c == component]
                    averagers[component].add(stencil.batch, stencil.dofs(samples, entries))
    for component_averager in averagers:
        component_averager.finish(is_local)

    if not is_local:
        sums_and_counts = combine(V.layout, sums_and_counts, np.add)
    sums, counts = sums_and_counts.T
    np.divide(sums, counts, out=dofs, where=counts > 0)


def from_other_mesh(V: FunctionSpace, dofs: Array, tolerance: float | None) -> Interpolable:
    """The source for a function whose mesh has another root."""
    if V.mesh.topology.dim == 2:
        return Transfer(V, dofs, tolerance)

    def values(x: Array) -> Array:
        table = evaluate_on_curve(V, dofs, x.T, tolerance)
        is_off = np.isnan(table[:, 0])
        with collective(V.mesh.comm):
            if is_off.any():
                raise FormError(
                    f"the point {format_point(x[: V.mesh.geometry.dim, is_off.argmax()])} is not "
                    "on the function's curve; give interpolate a tolerance."
                )
        return table.T.reshape(*V.value_shape, len(table))

    return values


def as_expression(value: Expr | npt.ArrayLike) -> Expr:
    """A number, an array, or nested lists of numbers and expressions, as one UFL expression."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)


def _stencils(V: FunctionSpace, cells: Array) -> Iterator[Stencil]:
    """A stencil for each batch of the cells and each family. They are made one at a time."""
    families = dict.fromkeys(V.families)
    degree = max(family.degree for family in families)
    for batch in batches(V.mesh.geometry, cells, degree):
        for family in families:
            yield Stencil(batch, family)


def _check_shape(V: FunctionSpace, name: str, shape: tuple[int, ...]) -> None:
    if shape != V.value_shape:
        raise FormError(
            f"the {name} has shape {shape}, but must have the shape of the space: "
            f"{V.value_shape or 'a scalar'}."
        )


def _sample_expression(
    V: FunctionSpace, source: Expr | npt.ArrayLike, stencils: Iterator[Stencil]
) -> _SampledStencils:
    """Sample a UFL expression or some numbers, one batch at a time."""
    sample = expression_sampler(V, source)
    for stencil in stencils:
        yield stencil, sample(stencil)


class _Programs(NamedTuple):
    """The programs that evaluate an expression in one chart.

    Attributes:
        for_scalars: For the dofs of scalar families, at all points.
        on_sides: For the dofs of a tangent field on the sides, where the exact traces of fluxes are
            used.
        in_cells: For the moments of a tangent field.
    """

    for_scalars: Program
    on_sides: Program
    in_cells: Program

    @staticmethod
    def of(nodes: Array) -> "_Programs":
        """The programs for the entries of an expression."""
        plain = Program(nodes.flat)
        on_sides = Program(map(with_gaps, nodes.flat))
        # An expression with `FacetNormal` only gives dofs on sides, and is zero in cells.
        has_normal = TANGENT in plain.inputs
        in_cells = Program([ZERO] * nodes.size) if has_normal else plain
        return _Programs(plain, on_sides, in_cells)


def expression_sampler(
    V: FunctionSpace, source: Expr | npt.ArrayLike
) -> Callable[[Stencil], Samples]:
    """A function that samples an expression at the points of any stencil of a space."""
    expression = as_expression(source)
    _check_shape(V, "expression", expression.ufl_shape)
    may_use_normal = all(family.is_tangent or family.is_on_curve for family in V.families)
    programs_by_chart = [
        _Programs.of(nodes_of(expression, V.mesh, metric, on_sides=may_use_normal))
        for metric in V.mesh.geometry.metrics
    ]
    inputs = programs_by_chart[0].for_scalars.inputs
    if any(isinstance(leaf_source, Argument) for leaf_source in inputs):
        raise FormError("a test or trial function has no values to interpolate.")

    def sample(stencil: Stencil) -> Samples:
        programs = programs_by_chart[stencil.batch.chart]
        if not stencil.family.is_tangent:
            return [programs.for_scalars(points) for points in stencil.points]
        # The lowest order has no moments, and so no points in the cells.
        pairs = zip([programs.on_sides, programs.in_cells], stencil.points, strict=False)
        return [program(points) for program, points in pairs]

    return sample


class _AllPoints:
    """The points of all of a rank's stencils, for a source that is evaluated in a single call."""

    def __init__(self, comm: MPI.Comm, stencils: Iterator[Stencil]) -> None:
        self._comm = comm
        with collective(comm):
            self._stencils = list(stencils)
        self._point_sets = [points for stencil in self._stencils for points in stencil.points]
        self._offsets = offsets_of([points.coordinates[0].size for points in self._point_sets])

    def collect(self, read: Callable[[CellPoints], Array], width: int, dtype: type) -> Array:
        """Join what `read` gives for each set of points into one array (width, points).

        The results of `read` are broadcast to the points. Collective.
        """
        table: Array = np.empty((width, self._offsets[-1]), dtype)
        with collective(self._comm):
            for points, columns in zip(self._point_sets, self._split(table), strict=False):
                shape = width, *points.coordinates.shape[1:]
                columns[:] = np.broadcast_to(read(points), shape).reshape(width, -1)
        return table

    def in_space(self) -> Array:
        """The coordinates (3, points) of the points in space. Collective."""
        return self.collect(lambda points: points.metric.locate(points), 3, float)

    def distribute(self, values: Array) -> _SampledStencils:
        """Hand the values (entries, points) back to the stencils."""
        parts = iter(self._split(values))
        for stencil in self._stencils:
            shapes = [points.coordinates.shape[1:] for points in stencil.points]
            yield stencil, [next(parts).reshape(-1, *shape) for shape in shapes]

    def _split(self, table: Array) -> list[Array]:
        """A view of the table's columns for each set of points."""
        return np.split(table, self._offsets[1:-1], axis=1)


def _sample_function(
    comm: MPI.Comm, V: FunctionSpace, function: PointFunction, stencils: Iterator[Stencil]
) -> _SampledStencils:
    """Sample a Python function, by one call with all of this rank's points. Collective."""
    points = _AllPoints(comm, stencils)
    x = points.in_space()
    values = call_on_every_rank(comm, function, x)

    has_imaginary_part = bool(np.iscomplexobj(values) and values.imag.any())
    if reduce(comm, has_imaginary_part, MPI.LOR):
        warn(comm, "the function has complex values, and only their real parts are interpolated.")
    if np.iscomplexobj(values):
        values = values.real

    num_points = x.shape[1]
    with collective(comm):
        if num_points:
            _check_values(V, x, values)
    if num_points == 0:
        return ()

    num_entries = len(V.entries)
    by_entry = values.reshape(num_entries, -1)
    return points.distribute(np.broadcast_to(by_entry, (num_entries, num_points)))


def _check_values(V: FunctionSpace, x: Array, values: Array) -> None:
    """Raise `ValueError` unless a Python function has returned real values for the points x."""
    num_points = x.shape[1]
    flat_shape = len(V.entries), num_points
    allowed_shapes = V.value_shape, (*V.value_shape, num_points), flat_shape
    is_real = values.dtype.kind in "biuf"
    if not is_real or values.shape not in allowed_shapes:
        wanted = f"reals of shape {flat_shape}" if V.value_shape else "a real number for each"
        raise ValueError(
            f"the function got points of shape {x.shape} and must return {wanted}, not "
            f"{values.dtype} of shape {values.shape}."
        )


def _sample_other_mesh(
    V: FunctionSpace, transfer: Transfer, stencils: Iterator[Stencil]
) -> _SampledStencils:
    """Sample a function on another mesh. Collective."""
    _check_shape(V, "function", transfer.space.value_shape)
    transfer.check_ranks(V.mesh)
    all_points = _AllPoints(V.mesh.comm, stencils)
    if not transfer.has_cells_of(V.mesh):
        values = transfer.in_space(all_points.in_space().T)
        return all_points.distribute(values.T)

    def cell_of(points: CellPoints) -> Array:
        return points.batch.spread(points.batch.cells[:, None])

    def is_on_side(points: CellPoints) -> Array:
        return np.array(isinstance(points, SidePoints))

    def in_chart(points: CellPoints) -> Array:
        return points.batch.frames.to_chart(points.relative)

    (cells,) = all_points.collect(cell_of, 1, np.int64)
    (is_node,) = all_points.collect(is_on_side, 1, bool)
    relative = all_points.collect(in_chart, 2, float)
    values = transfer.in_refined(V.mesh, cells, relative.T, is_node)
    return all_points.distribute(values.T)
