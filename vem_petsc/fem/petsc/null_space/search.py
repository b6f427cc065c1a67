"""Find the combinations of candidates that some operators leave free, on each piece of the mesh.

A combination counts if it vanishes where there are Dirichlet conditions, and if its defect in each
form vanishes to rounding. The cheap tests come first, and most problems end there.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.assembly.snapshot import Snapshot
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.petsc.backward_error import scaled
from vem_petsc.fem.petsc.null_space.any_state import AnyState
from vem_petsc.fem.petsc.null_space.candidates import candidates_of, integrals
from vem_petsc.fem.petsc.null_space.proof import LEFT, RIGHT, ROUNDING, Defect
from vem_petsc.fem.petsc.null_space.vectors import NullVectors, Pieces
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine, marked_anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, rows_of

_DEPENDENT = 1e-8  # Below it, an eigenvalue of the defects' Gram matrix proposes a combination.
_SAMPLE = 32  # The cells on each rank, beside those on the boundary, that are looked at first.


class NullSpaceSearch:
    """The search in some bilinear forms on one space. It remembers its last result.

    Args:
        forms: The forms.
        unknowns: Functions that they read, for all of whose values a result must hold.
    """

    def __init__(self, forms: Sequence[Form], unknowns: Sequence[DiscreteFunction] = ()) -> None:
        self._forms = forms
        self._unknowns = [u for u in unknowns if any(u is each for a in forms for each in a.inputs)]
        self._state = AnyState(self._unknowns)
        self._V = forms[0].function_spaces[1]
        self._comm = self._V.mesh.comm
        self._defects: dict[tuple[int, int], list[Defect]] = {}
        self._last: tuple[Snapshot, NullVectors | None] | None = None

    def __call__(
        self, properties: Sequence[OperatorProperties], is_fixed: Array
    ) -> NullVectors | None:
        """The null vectors, if there are any.

        Args:
            properties: What was noted during the last assembly of each form.
            is_fixed: Whether each local dof has a Dirichlet condition.
        """
        is_held = np.any([*map(_held_by_reaction, self._forms, properties)], axis=0)
        if reduce(self._comm, bool(is_held.all()), MPI.LAND):
            return None
        # A cell whose terms vanish for the unknowns' present values may not be a wall for long.
        is_active = np.any([each.is_active for each in properties], axis=0) | bool(self._unknowns)
        is_symmetric = all(each.is_symmetric for each in properties) and not self._unknowns
        state = is_fixed, is_active, np.array(is_symmetric)
        if self._last is None or not self._last[0].is_current(*state):
            found = self._run(is_fixed, is_active, is_symmetric)
            defects = [defect for each in self._defects.values() for defect in each]
            inputs = dict.fromkeys(source for each in defects for source in each.value.inputs)
            self._last = Snapshot(self._comm, list(inputs), *state), found
        return self._last[1]

    def _run(self, is_fixed: Array, is_active: Array, is_symmetric: bool) -> NullVectors | None:
        V = self._V
        couplings = Couplings.of(self._forms)
        self._pieces = pieces = self._pieces_of(couplings, is_fixed, is_active)
        components = np.zeros(len(V.layout), np.int16)
        for component, each in enumerate(V.maps[1:], 1):
            components[each.dofs] = component
        components = components[: V.layout.size_local]
        self._is_free = ~is_fixed[: V.layout.size_local]
        is_coupled = any(i != j for i, j in couplings.inside)
        self._candidates = candidates = candidates_of(V, may_turn=is_coupled)
        if not candidates:
            return None
        dofs = np.array([each.dofs(V, components) for each in candidates])

        # On a Dirichlet condition, a candidate's defect is its value.
        errors = [ROUNDING * z.magnitude * np.isin(components, z.components) for z in candidates]
        self._on_conditions = np.array([dofs, errors]) * ~self._is_free
        is_open = np.array([pieces.anywhere(each != 0) for each in dofs]).T
        allowed = _combinations(pieces, self._on_conditions[0], self._on_conditions[1], is_open)
        right = self._proved(RIGHT, allowed)
        left = right if is_symmetric else self._proved(LEFT, allowed)

        # Advection leaves a constant free on one side alone. Each piece takes the side with more.
        counts = [each.any(axis=1).sum(axis=1) for each in (left, right)]
        weights = np.where((counts[0] > counts[1])[:, None, None], left, right)
        weights = weights[:, :, : np.max(counts)]
        if not weights.size:
            return None
        loads = np.zeros_like(dofs)
        for i in np.flatnonzero(weights.any(axis=(0, 2))):
            loads[i] = integrals(V, candidates[i].expression(V))

        def combined(vectors: Array) -> Array:
            return np.array([pieces.combine(each, vectors) for each in weights.transpose(2, 0, 1)])

        is_left = np.allclose(left @ np.linalg.pinv(left) @ weights, weights, atol=1e-10)
        vectors = combined(dofs) * self._is_free, combined(loads) * self._is_free
        return NullVectors(pieces, weights.any(axis=1), *vectors, is_left)

    def _proved(self, side: int, weights: Array) -> Array:
        """The combinations without a defect, of the candidates that have a weight so far."""
        for cells in self._sample(), None:
            is_open = weights.any(axis=2)
            if not is_open.any():
                break
            is_counted = self._is_free & self._is_complete(cells)
            try:
                found = [each * is_counted for each in self._assemble(side, is_open, cells)]
            except FormError:  # A derivative of a coefficient is not finite, and proves nothing.
                return 0 * weights
            defects, errors = np.concatenate([self._on_conditions, *found], axis=2)
            weights = _combinations(self._pieces.repeated(1 + len(found)), defects, errors, is_open)
        return weights

    def _assemble(self, side: int, is_open: Array, cells: Array | None) -> Iterator[Array]:
        """(2, candidates, rows): the defects and their rounding, in each form and each state."""
        numbers = np.flatnonzero(is_open.any(axis=0)).tolist()
        for defects in zip(*(self._defects_of(side, i) for i in numbers), strict=True):
            varies = any(self._state.is_read(each.value.inputs) for each in defects)
            for _ in self._state.trials() if varies else [None]:
                vectors = np.zeros_like(self._on_conditions)
                for i, defect in zip(numbers, defects, strict=True):
                    vectors[:, i] = defect.assemble(cells)
                yield vectors

    def _defects_of(self, side: int, number: int) -> list[Defect]:
        if (side, number) not in self._defects:
            candidate = self._candidates[number]
            found = [Defect.of(a, candidate, side, self._state) for a in self._forms]
            self._defects[side, number] = found
        return self._defects[side, number]

    def _sample(self) -> Array:
        """Whether each cell is among the first, or on the boundary."""
        topology = self._V.mesh.topology
        is_chosen = np.arange(len(topology.polygons)) < _SAMPLE
        is_chosen[topology.polygons.owners[topology.is_exterior[topology.side_edges]]] = True
        return is_chosen

    def _is_complete(self, cells: Array | None) -> Array | bool:
        """Whether all the cells of each owned dof are among some."""
        if cells is None:
            return True
        others = [each.array[~cells[rows_of(each.offsets)]] for each in self._V.maps]
        return ~marked_anywhere(self._V.layout, np.concatenate(others))[: len(self._is_free)]

    def _pieces_of(self, couplings: Couplings, is_fixed: Array, is_active: Array) -> Pieces:
        """The connected pieces. Cells without terms separate them, and so may fixed fluxes."""
        V = self._V
        topology = self._V.mesh.topology
        fluxes = [each for each in V.maps if each.family.transformation is Transformation.OUTFLOWS]
        num_shared = sum(any(family.dof_counts[:2]) for family in V.families)
        if fluxes and len(fluxes) == num_shared and not couplings.across:
            is_open = np.zeros(len(topology.index_map(1)), bool)
            for each in fluxes:
                is_open[topology.links.edges[~is_fixed[each.entity_dofs[1]].all(axis=1)]] = True
            count, of_cells = topology.compartments(is_open)
        elif reduce(self._comm, bool(is_active.all()), MPI.LAND) or couplings.across:
            count, of_cells = topology.pieces
        else:
            count, of_cells = topology.pieces_of(is_active)
            of_cells = np.where(is_active, of_cells, 0)
        labels = np.zeros(len(V.layout), np.int64)
        if count > 1:
            for each in V.maps:
                np.maximum.at(labels, each.array, of_cells[rows_of(each.offsets)])
            labels = combine(V.layout, labels, np.maximum)
        return Pieces(self._comm, count, labels[: V.layout.size_local])


def _held_by_reaction(a: Form, properties: OperatorProperties) -> Array:
    """(components, cells): where a reaction of its own holds a component, however weak it is."""
    is_held = properties.reaction != 0
    for integrand in a.integrands:
        for (v, u), terms in integrand.blocks.items():
            if v.component != u.component and (VALUE, VALUE) in terms:
                is_held[[v.component, u.component]] = False  # Reactions may cancel.
    is_held[[family.is_tangent for family in a.families[0]]] = True
    return is_held


def _combinations(pieces: Pieces, defects: Array, errors: Array, is_open: Array) -> Array:
    """(pieces, m, m): columns of weights under which the defects cancel, and then of zeros.

    Args:
        pieces: The piece of each row.
        defects: (m, rows), those of each candidate.
        errors: The same for the rounding that they may hold.
        is_open: (pieces, m), whether each candidate may take part.
    """

    def exceeds(defect: Array, error: Array) -> Array:
        return pieces.anywhere(~(np.abs(defect) <= error))

    fails = np.stack([exceeds(*pair) for pair in zip(defects, errors, strict=True)], axis=1)
    identity = np.eye(len(defects))
    found = [identity * (is_open & ~fails)[:, None]]
    is_mixed = is_open & fails
    if (is_mixed.sum(axis=1) > 1).any():
        relative = scaled(defects, (errors + ROUNDING * np.abs(defects)).sum(axis=0))
        gram = pieces.products(relative, relative)
        lengths = np.sqrt(np.where(is_mixed, np.einsum("pii->pi", gram), 1))
        gram /= lengths[:, None] * lengths[:, :, None]
        gram = np.where(is_mixed[:, None] & is_mixed[:, :, None], gram, identity)
        values, vectors = np.linalg.eigh(gram)
        vectors *= (np.abs(vectors) > ROUNDING) * (values < _DEPENDENT)[:, None]
        vectors /= lengths[:, :, None]
        for weights in vectors.transpose(2, 0, 1):
            weights /= np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-300)
            error = pieces.combine(np.abs(weights), errors)
            weights[exceeds(pieces.combine(weights, defects), error)] = 0
        found.append(vectors)
    columns = np.concatenate(found, axis=2)
    order = np.argsort(~columns.any(axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, order[:, None, : len(defects)], axis=2)
