"""Interpolation: compute the dofs of an expression, a Python function or another `Function`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.batches.batch import batches
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.batches.sizes import TANGENT
from vem_petsc.errors import FormError
from vem_petsc.fem.interpolation.stencils import Stencil, collector
from vem_petsc.fem.points.transfer import Transfer
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.expressions.sides import on_sides
from vem_petsc.forms.expressions.translation import nodes_of
from vem_petsc.forms.fields import Argument, DiscreteFunction
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import MPI
from vem_petsc.parallel.sampling import call_on_every_rank
from vem_petsc.symbolic.graph import ZERO
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, offsets_of

_Samples = Iterable[tuple[Stencil, list[Any]]]
"""For each stencil and each set of its points, the values of every entry."""


def interpolate(
    dofs: Array, V: FunctionSpace, given: Any, cells: npt.ArrayLike | None, is_local: bool = False
) -> None:
    """Overwrite the `dofs` of some cells. Where cells disagree on a node, it gets their mean.

    If it `is_local`, the cells of other ranks are left out, and nothing communicates.
    """
    msh = V.mesh
    families = dict.fromkeys(V.families)
    comm = MPI.COMM_SELF if is_local else msh.comm
    with collective(comm):
        chosen = np.arange(len(msh.geometry.cells))
        if cells is not None:
            chosen = np.unique(checked_entities(msh.topology, 2, cells))
    every = batches(msh.geometry, chosen, max(family.degree for family in families))
    stencils = (Stencil(batch, family) for batch in every for family in families)
    if isinstance(given, Transfer):
        samples = _sample_other_mesh(V, given, stencils)
    elif isinstance(given, ufl.core.expr.Expr) or not callable(given):
        samples = _sample_expression(V, given, stencils)
    else:
        samples = _sample_function(comm, V, given, stencils)

    sums = np.zeros((len(dofs), 2))
    shared = [collector(each, sums, msh.topology) for each in V.maps]
    with collective(comm):
        for stencil, values in samples:
            for component, family in enumerate(V.families):
                if family == stencil.family:
                    entries = [entry for entry, c in enumerate(V.entries) if c == component]
                    shared[component].add(stencil.batch, stencil.dofs(values, entries))
    for each in shared:
        each.finish(is_local)
    totals, counts = (sums if is_local else combine(V.layout, sums, np.add)).T
    np.divide(totals, counts, out=dofs, where=counts > 0)


def is_formula(given: Any) -> bool:
    """Whether what is interpolated is known everywhere, and reads the dofs of no function."""
    if not isinstance(given, ufl.core.expr.Expr):
        return callable(given)
    terminals = ufl.corealg.traversal.traverse_unique_terminals(given)
    return not any(isinstance(each, DiscreteFunction) for each in terminals)


def as_expression(given: Any) -> Any:
    """A number, an array, or nested lists of numbers and expressions, as one UFL expression."""
    given = given.tolist() if hasattr(given, "tolist") else given
    return ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)


def _check_shape(V: FunctionSpace, name: str, shape: tuple[int, ...]) -> None:
    if shape != V.value_shape:
        raise FormError(
            f"the {name} has shape {shape}, but must have the shape of the space: "
            f"{V.value_shape or 'a scalar'}."
        )


def _sample_expression(V: FunctionSpace, given: Any, stencils: Iterator[Stencil]) -> _Samples:
    """The values of a UFL expression or of numbers, computed for one batch at a time."""
    sample = expression_sampler(V, given)
    for stencil in stencils:
        yield stencil, sample(stencil)


def expression_sampler(V: FunctionSpace, given: Any) -> Callable[[Stencil], list[Any]]:
    """A function that gives the values of every entry at each set of a stencil's points."""
    expression = as_expression(given)
    _check_shape(V, "expression", expression.ufl_shape)
    is_tangent = all(family.is_tangent for family in V.families)
    metrics = V.mesh.geometry.metrics
    programs = [_programs(nodes_of(expression, V.mesh, each, is_tangent)) for each in metrics]
    if any(isinstance(source, Argument) for source in programs[0][0].inputs):
        raise FormError("a test or trial function has no values to interpolate.")

    def sample(stencil: Stencil) -> list[Any]:
        plain, around, inside = programs[stencil.batch.chart]
        chosen = (around, inside) if stencil.family.is_tangent else (plain, plain)
        return [each(points) for each, points in zip(chosen, stencil.points, strict=False)]

    return sample


def _programs(nodes: Array) -> tuple[Program, Program, Program]:
    """The programs that evaluate an expression: for scalars, and for vectors on sides and in cells.

    An expression that contains `FacetNormal` only gives dofs on sides, and is zero in cells.
    """
    plain = Program(nodes.flat)
    around = Program(map(on_sides, nodes.flat))
    return plain, around, Program([ZERO] * nodes.size) if TANGENT in plain.inputs else plain


class _AllPoints:
    """The points of all of a rank's stencils in one array, for what is evaluated in one call."""

    def __init__(self, comm: MPI.Comm, stencils: Iterator[Stencil]) -> None:
        with collective(comm):
            self._comm = comm
            self._stencils = list(stencils)
        self._sets = [points for stencil in self._stencils for points in stencil.points]
        self._offsets = offsets_of([points.coordinates[0].size for points in self._sets])

    def __call__(self, describe: Callable[[CellPoints], Array], width: int, kind: type) -> Array:
        """An array (width, points) of what `describe` gives, with broadcasting, for each set."""
        rows: Array = np.empty((width, self._offsets[-1]), kind)
        with collective(self._comm):
            for points, share in zip(self._sets, self._shares(rows), strict=False):
                shape = width, *points.coordinates.shape[1:]
                share[:] = np.broadcast_to(describe(points), shape).reshape(width, -1)
        return rows

    def in_space(self) -> Array:
        """Their coordinates (3, points) in space."""
        return self(lambda points: points.metric.locate(points), 3, float)

    def samples(self, values: Array) -> _Samples:
        """The values (entries, points), stencil by stencil."""
        shares = iter(self._shares(values))
        for each in self._stencils:
            yield each, [next(shares).reshape(-1, *p.coordinates.shape[1:]) for p in each.points]

    def _shares(self, rows: Array) -> list[Array]:
        return np.split(rows, self._offsets[1:-1], axis=1)


def _sample_function(
    comm: MPI.Comm, V: FunctionSpace, function: Callable[[Array], Any], stencils: Iterator[Stencil]
) -> _Samples:
    """The values of a Python function, from one call with all this rank's points. Collective."""
    size = len(V.entries)
    points = _AllPoints(comm, stencils)
    x = points.in_space()
    values = call_on_every_rank(comm, function, x)
    count = x.shape[1]
    if reduce(comm, bool(np.iscomplexobj(values) and values.imag.any()), MPI.LOR):
        warn(comm, "the function has complex values, and only their real parts are interpolated.")
    values = values.real if np.iscomplexobj(values) else values
    with collective(comm):
        shapes = V.value_shape, (*V.value_shape, count), (size, count)
        if count and not (values.dtype.kind in "biuf" and values.shape in shapes):
            wanted = f"reals of shape {shapes[2]}" if V.value_shape else "a real number for each"
            raise ValueError(
                f"the function got points of shape {x.shape} and must return {wanted}, not "
                f"{values.dtype} of shape {values.shape}."
            )
    return points.samples(np.broadcast_to(values.reshape(size, -1), (size, count))) if count else ()


def _sample_other_mesh(V: FunctionSpace, given: Transfer, stencils: Iterator[Stencil]) -> _Samples:
    """The values of a function on another mesh. Collective."""
    _check_shape(V, "function", given.space.value_shape)
    given.check_ranks(V.mesh)
    points = _AllPoints(V.mesh.comm, stencils)
    if not given.is_coarser_than(V.mesh):
        return points.samples(given.in_space(points.in_space().T).T)
    (cells,) = points(lambda p: p.batch.spread(p.batch.cells[:, None]), 1, np.int64)
    (is_node,) = points(lambda p: np.array(isinstance(p, SidePoints)), 1, bool)
    relative = points(lambda p: p.batch.frames.to_chart(p.relative), 2, float)
    return points.samples(given.in_refined(V.mesh, cells, relative.T, is_node).T)
