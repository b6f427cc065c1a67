"""Find the functions that an operator does not see, on each connected piece of the mesh.

The candidates are a constant in each component but a flux, and the rotation of a vector in the
plane. A combination of them is a *mode* if it vanishes where there are Dirichlet conditions, and
the matrix or its transpose takes it to zero. The form's terms settle most cases, and products the
rest.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from vem_petsc.arrays import Array, rows_of
from vem_petsc.element.derivatives import GRADIENT, VALUE
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.assembly.operators import vector_sink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.linear.backward_error import scaled, times
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.fem.tessellation import bounds
from vem_petsc.forms.form import Form
from vem_petsc.forms.resolution import vanishes
from vem_petsc.forms.sweep import sweep
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.symbolic.calculus import along_axis
from vem_petsc.symbolic.graph import ZERO

_ROUNDING = 1e-12  # A product this small, relative to its terms, is zero.
_OPEN = 0.1  # A constant pressure pushes at least so hard on a boundary that is not held.
_FAINT = 1e-3  # The weight of a cell's moments in the size of its terms.
_DEPENDENT = 1e-8
_PROBES = 4  # Products with random vectors, which give the size of the terms in each row.
_LEFT, _RIGHT = 0, 1


@dataclass(frozen=True)
class Modes:
    """The modes of each *part*: a piece of the mesh, with components that depend on each other.

    Attributes:
        labels: The part of each owned dof.
        is_used: (parts, m), whether a part has each of the m modes; some parts have fewer.
        vectors: (m, owned dofs), the modes of all parts together.
        integrals: The same, times the mass matrix.
        is_left: Whether they are also, or only, those of the transposed operator.
        is_right: Whether they are those of the operator.
        is_exact: False if the matrix keeps them only up to the error of the method.
    """

    labels: Array
    is_used: Array
    vectors: Array
    integrals: Array
    is_left: bool
    is_right: bool
    is_exact: bool


def sums(comm: MPI.Comm, labels: Array, count: int, left: Array, right: Array) -> Array:
    """(count, m, n): the products of m and of n vectors, over the dofs of each label."""
    rows = [[np.bincount(labels, a * b, count) + 0.0 for b in right] for a in left]
    return reduce(comm, rows).transpose(2, 0, 1)


def find_modes(
    form: Form,
    properties: OperatorProperties,
    is_fixed: Array,
    matrix: Callable[[], PETSc.Mat],
    excluded: Array | bool = False,
) -> Modes | None:
    """The modes of an operator, if it has any.

    Args:
        form: The bilinear form.
        properties: What was noted during its last assembly.
        is_fixed: Whether each local dof has a Dirichlet condition.
        matrix: Gives its matrix, if products are needed.
        excluded: Like `properties.sees_constants`: where constants are known to be no modes.
    """
    is_alone = np.ones((len(form.families[0]), 1), bool)
    for integrand in form.integrands:
        for (v, u), terms in integrand.blocks.items():
            if v.component != u.component and (VALUE, VALUE) in terms:
                is_alone[[v.component, u.component]] = False  # Reactions may cancel.
    # A component's own reaction holds it, however weak that is.
    excluded = excluded | (properties.holds_constants & is_alone)
    excluded = excluded | np.array([family.has_fluxes for family in form.families[0]])[:, None]
    if reduce(form.mesh.comm, bool(np.all(excluded)), MPI.LAND):
        return None
    return _Search(form, is_fixed, matrix).run(properties, excluded)


class _Search:
    """The candidates of each part. Arrays (parts, m) say something of each."""

    def __init__(self, form: Form, is_fixed: Array, matrix: Callable[[], PETSc.Mat]) -> None:
        self._form, self._matrix = form, functools.cache(matrix)
        self._V = V = form.function_spaces[1]
        self._comm, size = V.mesh.comm, V.layout.size_local
        self._is_free, couplings = ~is_fixed[:size], Couplings.of([form])
        groups = couplings.groups(len(V.maps))
        self._num_pieces, self._pieces = _pieces(V, couplings, is_fixed)

        self._supports = [
            [[c] for c, own in enumerate(groups) if own == group] for group in np.unique(groups)
        ]
        for span in V.vectors(2) if couplings.is_elastic and V.mesh.geometry.dim == 2 else ():
            if groups[span[0]] == groups[span[1]]:
                self._supports[groups[span[0]]].append(list(span))
        self._shape = self._num_pieces * len(self._supports), max(map(len, self._supports))

        labels, components = np.zeros((2, len(V.layout)), np.int64)
        for c, each in enumerate(V.maps):
            labels[each.array] = (
                self._pieces[rows_of(each.offsets)] * len(self._supports) + groups[c]
            )
            components[each.array] = c
        self._labels, self._components = labels[:size], components[:size]
        self._candidates = self._spread(np.ones(size), self._interpolate)
        self._is_exact = np.ones(self._shape[0], bool)

    def run(self, properties: OperatorProperties, excluded: Array) -> Modes | None:
        """Find the left and the right modes, and in each part take the side that has more."""
        sees = self._on_parts(properties.sees_constants, False)
        is_out = self._on_parts(excluded, True)
        right = self._combinations(_RIGHT, sees[_RIGHT], is_out[_RIGHT])
        is_same = (
            reduce(self._comm, properties.is_symmetric, MPI.LAND) and (is_out == is_out[0]).all()
        )
        left = right if is_same else self._combinations(_LEFT, sees[_LEFT], is_out[_LEFT])
        counts = [each.any(axis=1).sum(axis=1) for each in (left, right)]
        weights = np.where((counts[0] > counts[1])[:, None, None], left, right)
        weights = weights[:, :, : np.max(counts)]
        if not weights.size:
            return None

        def holds(others: Array) -> bool:
            return np.allclose(others @ np.linalg.pinv(others) @ weights, weights, atol=1e-10)

        def combined(vectors: Array) -> Array:
            return np.array([self._sum(each, vectors) for each in weights.transpose(2, 0, 1)])

        is_used, V = weights.any(axis=1), self._V
        entries = np.reshape([1.0 - V.families[c].has_fluxes for c in V.entries], V.value_shape)
        ones = ufl.as_tensor(entries.tolist()) if V.value_shape else 1.0
        integrals = self._spread(self._integrate(ones), self._integrate)
        vectors = combined(self._candidates), combined(integrals)
        is_exact = bool(self._is_exact[is_used.any(axis=1)].all())
        return Modes(self._labels, is_used, *vectors, holds(left), holds(right), is_exact)

    def _combinations(self, side: int, sees: Array, is_out: Array) -> Array:
        """(parts, m, m): columns of weights that give modes, followed by columns of zeros."""
        defects, sizes = self._defects(side, sees, is_out)
        is_bad = np.stack([self._exceeds(*pair) for pair in zip(defects, sizes, strict=True)], 1)
        identity = np.eye(self._shape[1])
        found = [identity * (~is_bad & ~is_out)[:, None]]
        if ((is_mixed := is_bad & ~is_out).sum(axis=1) > 1).any():
            relative = scaled(defects, sizes.sum(axis=0))
            gram = sums(self._comm, self._labels, self._shape[0], relative, relative)
            norms = np.sqrt(np.where(is_mixed, np.einsum("pii->pi", gram), 1))
            is_kept = is_mixed[:, None] & is_mixed[:, :, None]
            gram = np.where(is_kept, gram / norms[:, None] / norms[:, :, None], identity)
            values, vectors = np.linalg.eigh(gram)
            vectors *= (np.abs(vectors) > _DEPENDENT) * (values < _DEPENDENT)[:, None]
            vectors /= norms[:, :, None]
            for weights in vectors.transpose(2, 0, 1):
                weights /= np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-300)
                weights[
                    self._exceeds(self._sum(weights, defects), self._sum(abs(weights), sizes))
                ] = 0
            found.append(vectors)
        columns = np.concatenate(found, axis=2)
        order = np.argsort(~columns.any(axis=1), axis=1, kind="stable")[:, None, : self._shape[1]]
        return np.take_along_axis(columns, order, axis=2)

    def _defects(self, side: int, sees: Array, is_out: Array) -> tuple[Array, Array]:
        """By how much each candidate misses each equation, and the size of the terms there."""
        defects = self._candidates * ~self._is_free
        sizes = np.ones_like(defects) * ~self._is_free
        is_held = np.stack([self._anywhere(each != 0) for each in defects], axis=1)
        is_needed = (sees & ~is_out).any(axis=1, keepdims=True) & ~is_out & (sees | is_held)
        random = np.random.default_rng(self._comm.rank)
        is_alone = (~is_out).sum(axis=1).max() == 1
        for slot in np.flatnonzero(is_needed.any(axis=0)).tolist():
            z = self._candidates[slot] * self._is_free * is_needed[self._labels, slot]
            product, size = times(self._matrix(), z, side == _LEFT) * self._is_free, 0 * z
            for _ in range(_PROBES):
                noise = random.uniform(-0.5, 0.5, len(z))
                probe = times(self._matrix(), z * (noise + np.copysign(0.5, noise)), side == _LEFT)
                size = np.maximum(size, np.abs(probe) * self._is_free)
                # A probe may nearly vanish in some row, which is of no account beside a clear miss.
                is_missed = self._anywhere(np.abs(product) > size / 2)
                if is_alone and is_missed[is_needed[:, slot]].all():
                    break
            is_pressure = self._find_pressures(side, slot, product, size) & ~is_held[:, slot]
            defects[slot] += product * ~is_pressure[self._labels]
            sizes[slot] += size
        return defects, sizes

    def _find_pressures(self, side: int, slot: int, product: Array, size: Array) -> Array:
        """The parts in which a candidate multiplies a divergence, and no boundary is open.

        On a curved surface, the projections leave the integral of a divergence a small error.
        """
        V = self._V
        is_divergence = [
            slot < len(own)
            and len(own[slot]) == 1
            and _is_divergence(self._form, side, own[slot][0])
            for own in self._supports
        ]
        is_found = np.tile(is_divergence, self._num_pieces)
        if not is_found.any():
            return is_found
        values = with_ghosts(V.layout, np.abs(np.stack([product, size], axis=1)))
        labels, ratios = with_ghosts(V.layout, self._labels), np.zeros(self._shape[0])
        for span in V.spans:
            largest = np.zeros((len(self._pieces), 2))
            for each in (V.maps[c] for c in span):
                if each.family.is_continuous:
                    # The moments would hide the boundary's nodes. But a continuous pressure on
                    # triangles acts on the moments alone, and leaves the nodes only rounding.
                    values[each.entity_dofs[2]] *= 0, _FAINT
                np.maximum.at(largest, rows_of(each.offsets), values[each.array])
            for each in (V.maps[c] for c in span):
                np.maximum.at(ratios, labels[each.array[each.offsets[:-1]]], scaled(*largest.T))
        ratios = reduce(self._comm, ratios, MPI.MAX)
        is_found &= ratios < _OPEN
        self._is_exact &= ~is_found | (ratios < _ROUNDING)
        return is_found

    def _on_parts(self, flags: Array, padding: bool) -> Array:
        """(2, parts, m), from flags (2, components, cells) that hold for a part if anywhere."""
        flags = np.broadcast_to(flags, (2, len(self._V.maps), len(self._pieces)))
        counts = [
            [np.bincount(self._pieces[f], minlength=self._num_pieces) for f in s] for s in flags
        ]
        found = reduce(self._comm, counts) > 0
        result = np.full((2, self._num_pieces, len(self._supports), self._shape[1]), padding)
        for group, supports in enumerate(self._supports):
            for slot, support in enumerate(supports):
                # The gradient of a rotation is seen too.
                is_seen = len(support) > 1 and not padding
                result[:, :, group, slot] = found[:, support].any(axis=1) | is_seen
        return result.reshape(2, *self._shape)

    def _spread(self, of_constants: Array, of_rotation: Callable[[Any], Array]) -> Array:
        """(m, owned dofs): a vector for each candidate, given that of the function 1."""
        vectors = np.zeros((self._shape[1], len(self._labels)))
        for supports in self._supports:
            for vector, support in zip(vectors, supports, strict=False):
                if len(support) == 1:
                    vector += of_constants * (self._components == support[0])
                else:
                    vector += of_rotation(_rotation(self._V, support))
        return vectors

    def _interpolate(self, expression: Any) -> Array:
        function = Function(self._V)
        function.interpolate(expression)
        return function.x.array[: len(self._labels)]

    def _integrate(self, expression: Any) -> Array:
        V, integrals = self._V, np.zeros(len(self._V.layout))
        load = Form(ufl.inner(expression, ufl.TestFunction(V)) * ufl.dx)
        sweep([(load, vector_sink(integrals, V))])
        return combine(V.layout, integrals, np.add)[: len(self._labels)]

    def _sum(self, weights: Array, vectors: Array) -> Array:
        return (weights[self._labels].T * vectors).sum(axis=0)

    def _exceeds(self, defects: Array, sizes: Array) -> Array:
        return self._anywhere(~(np.abs(defects) <= _ROUNDING * sizes))

    def _anywhere(self, flags: Array) -> Array:
        return reduce(self._comm, np.bincount(self._labels[flags], minlength=self._shape[0])) > 0


def _pieces(V: FunctionSpace, couplings: Couplings, is_fixed: Array) -> tuple[int, Array]:
    """The number of connected pieces of the mesh, and the piece of each cell.

    If only fluxes tie the cells together, an edge with a fixed flux separates them.
    """
    topology = V.mesh.topology
    if not V.has_fluxes or couplings.across or any(each.is_continuous for each in V.families):
        return topology.pieces
    is_open = np.zeros(len(topology.index_map(1)), bool)
    for each in (each for each in V.maps if each.family.has_fluxes):
        is_open[topology.links.edges[~is_fixed[each.entity_dofs[1]].all(axis=1)]] = True
    return topology.compartments(is_open)


def _rotation(V: FunctionSpace, components: Sequence[int]) -> Any:
    """The function of a space that turns these two components about the middle of the mesh."""
    low, high = bounds(V.mesh.comm, V.mesh.geometry.x[:, :2])
    x = (ufl.SpatialCoordinate(V.mesh) - ufl.as_vector((low + high) / 2)) / (high - low).max()
    values = dict(zip(components, (-x[1], x[0]), strict=True))
    return ufl.as_vector([values.get(component, 0.0) for component in V.entries])


def _is_divergence(form: Form, side: int, component: int) -> bool:
    """Whether a component's value multiplies a divergence of the other argument, and no more."""
    geometry, is_present = form.mesh.geometry, False
    for integral in (each for each in form.integrals if each.region.measure == "dx"):
        for chart, integrand in integral.integrands.items():
            for slots, terms in integrand.blocks.items():
                own = {key[1 - side]: c for key, c in terms.items() if key[side] == VALUE}
                if slots[side].component != component or not own:
                    continue
                fluxes = [own.get(axis, ZERO) for axis in GRADIENT]
                is_present |= fluxes != [ZERO, ZERO]
                rest = [-along_axis(axis)(flux) for axis, flux in enumerate(fluxes)]
                scale = [sign * flux / geometry.summary.size for flux in fluxes for sign in (1, -1)]
                if not vanishes(geometry, chart, [own.get(VALUE, ZERO), *rest, *scale]):
                    return False
    return is_present
