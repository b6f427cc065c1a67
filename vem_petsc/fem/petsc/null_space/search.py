"""Find the combinations of candidates that some forms annihilate, on each piece of the mesh.

A combination is a null vector if it vanishes where there are Dirichlet conditions, and if its
defect (see `proof`) in every form vanishes to rounding. The cheap tests come first, and most
problems end there: a reaction term, then the Dirichlet conditions, then a sample of the cells.

A *piece* is a part of the mesh that the forms do not couple to the rest. For m candidates,
combinations are stored as *weights* (pieces, m, m). Each column holds the weights of the candidates
in one combination, and the columns that a piece does not need are zero.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.petsc.backward_error import scaled
from vem_petsc.fem.petsc.null_space.any_state import AnyState
from vem_petsc.fem.petsc.null_space.candidates import Candidate, candidates_of, integrals
from vem_petsc.fem.petsc.null_space.proof import ROUNDING, Argument, Defect
from vem_petsc.fem.petsc.null_space.vectors import NullVectors, Pieces
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import DiscreteFunction, Parameter, is_variable
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine, marked_anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, rows_of

# An eigenvalue of the defects' Gram matrix below this bound suggests a combination to be tested.
_DEPENDENT = 1e-8
# Each rank first tests a sample of its cells: this many, and all those on the boundary.
_SAMPLE_SIZE = 32


class _Proof(NamedTuple):
    """The weights of the left and the right null vectors, and the candidates (m, owned dofs)."""

    left: Array
    right: Array
    dofs: Array


class NullSpaceSearch:
    """The search for the common null space of some bilinear forms on one space.

    The search is repeated only if something that its last result depends on has changed.

    Args:
        forms: The forms.
        unknowns: Functions that the forms may read. A null vector must be null for all their
            values.
    """

    def __init__(self, forms: Sequence[Form], unknowns: Sequence[DiscreteFunction] = ()) -> None:
        inputs = [source for form in forms for source in form.inputs]
        read_unknowns = [u for u in unknowns if any(u is source for source in inputs)]
        self._forms = forms
        self._is_nonlinear = bool(read_unknowns)
        self._state = AnyState(read_unknowns)
        self._V = forms[0].function_spaces[1]
        self._comm = self._V.mesh.comm

        self._candidates: list[Candidate] = []
        # The defect in each form, by the argument and by the number of the candidate.
        self._defects: dict[tuple[Argument, int], list[Defect]] = {}
        self._tracker = ChangeTracker(self._comm)
        self._proof: _Proof | None = None
        self._vectors: NullVectors | None = None  # They are built from the proof when first wanted.

    def __call__(
        self, properties: Sequence[OperatorProperties], is_fixed: Array
    ) -> NullVectors | None:
        """The null vectors, if there are any. The arguments are those of `finds_any`."""
        if not self.finds_any(properties, is_fixed):
            return None
        if self._vectors is None:
            assert self._proof is not None
            self._vectors = self._null_vectors(*self._proof)
        return self._vectors

    def finds_any(self, properties: Sequence[OperatorProperties], is_fixed: Array) -> bool:
        """Whether there is a null vector.

        Args:
            properties: What was noted during the last assembly of each form.
            is_fixed: Whether each local dof has a Dirichlet condition.
        """
        is_held = np.any([*map(_held_by_reaction, self._forms, properties)], axis=0)
        if reduce(self._comm, bool(is_held.all()), MPI.LAND):
            return False

        # In a nonlinear form, terms that vanish at present may not vanish in the next state.
        is_active = np.any([noted.is_active for noted in properties], axis=0) | self._is_nonlinear
        is_symmetric = all(noted.is_symmetric for noted in properties) and not self._is_nonlinear

        facts = is_fixed, is_active, np.array(is_symmetric)
        if not self._tracker.is_current(*facts):
            self._proof = self._search(is_fixed, is_active, is_symmetric)
            self._vectors = None
            self._tracker.record(self._inputs_of_defects(), *facts)
        return self._proof is not None

    def _inputs_of_defects(self) -> list[DiscreteFunction | Parameter]:
        """The constants and functions that the defects made so far read, without repeats."""
        defects = [defect for in_forms in self._defects.values() for defect in in_forms]
        inputs = [source for defect in defects for source in defect.value.inputs]
        moving = filter(is_variable, self._V.mesh.geometry.embedding.motion.inputs)
        return list(dict.fromkeys([*inputs, *moving]))

    def _search(self, is_fixed: Array, is_active: Array, is_symmetric: bool) -> _Proof | None:
        V = self._V
        couplings = Couplings.of(self._forms)
        self._pieces = self._find_pieces(couplings, is_fixed, is_active)
        self._is_free = ~is_fixed[: V.layout.size_local]
        is_coupled = any(i != j for i, j in couplings.inside)
        candidates = candidates_of(V, with_rotations=is_coupled)
        if candidates != self._candidates:  # The centre of the rotations follows a moving mesh.
            self._defects.clear()
        self._candidates = candidates
        if not self._candidates:
            return None

        # At a dof with a Dirichlet condition, the defect of a candidate is its value.
        components = _components_of_dofs(V)
        dofs = np.array([z.dofs(V, components) for z in self._candidates])
        errors = [
            ROUNDING * z.magnitude * np.isin(components, z.components) for z in self._candidates
        ]
        self._dirichlet_defects = np.array([dofs, errors]) * ~self._is_free
        is_present = np.array([self._pieces.anywhere(z != 0) for z in dofs]).T
        values, rounding = self._dirichlet_defects
        allowed = _combinations(self._pieces, values, rounding, is_present)

        right = self._prove(Argument.TRIAL, allowed)
        left = right if is_symmetric else self._prove(Argument.TEST, allowed)
        return _Proof(left, right, dofs) if left.any() or right.any() else None

    def _null_vectors(self, left: Array, right: Array, dofs: Array) -> NullVectors:
        """Build the null vectors from the parts of a `_Proof`.

        With advection, a constant is a null vector on one side only. So each piece takes the side
        that has more null vectors.
        """
        num_left = left.any(axis=1).sum(axis=1)
        num_right = right.any(axis=1).sum(axis=1)
        weights = np.where((num_left > num_right)[:, None, None], left, right)
        weights = weights[:, :, : np.max([num_left, num_right])]

        loads = np.zeros_like(dofs)
        for i in np.flatnonzero(weights.any(axis=(0, 2))):
            loads[i] = integrals(self._V, self._candidates[i].expression(self._V))

        def combined(vectors: Array) -> Array:
            columns = weights.transpose(2, 0, 1)
            return np.array([self._pieces.combine(column, vectors) for column in columns])

        projected_on_left = left @ np.linalg.pinv(left) @ weights
        return NullVectors(
            self._pieces,
            is_used=weights.any(axis=1),
            vectors=combined(dofs) * self._is_free,
            integrals=combined(loads) * self._is_free,
            is_left=np.allclose(projected_on_left, weights, atol=1e-10),
        )

    def _prove(self, argument: Argument, weights: Array) -> Array:
        """The weights of the combinations without a defect. A sample of cells is tested first.

        Only the candidates that occur in the given `weights` are considered.
        """
        for cells in self._sample(), None:
            is_considered = weights.any(axis=2)
            if not is_considered.any():
                break
            is_counted = self._is_free & self._is_surrounded_by(cells)
            try:
                assembled = self._assemble(argument, is_considered, cells)
                form_defects = [defects * is_counted for defects in assembled]
            except FormError:  # A derivative of a coefficient is not finite, and proves nothing.
                return 0 * weights

            # All the defects must vanish at once, so they are laid end to end.
            defects, errors = np.concatenate([self._dirichlet_defects, *form_defects], axis=2)
            pieces = self._pieces.repeated(1 + len(form_defects))
            weights = _combinations(pieces, defects, errors, is_considered)
        return weights

    def _assemble(
        self, argument: Argument, is_considered: Array, cells: Array | None
    ) -> Iterator[Array]:
        """Yield the defects and their rounding (2, m, rows), for each form and random state."""
        numbers = np.flatnonzero(is_considered.any(axis=0)).tolist()
        by_candidate = [self._defects_of(argument, number) for number in numbers]
        for in_one_form in zip(*by_candidate, strict=True):
            inputs = (source for defect in in_one_form for source in defect.value.inputs)
            for _ in self._state.trials(inputs):
                vectors = np.zeros_like(self._dirichlet_defects)
                for number, defect in zip(numbers, in_one_form, strict=True):
                    vectors[:, number] = defect.assemble(cells)
                yield vectors

    def _defects_of(self, argument: Argument, number: int) -> list[Defect]:
        """The defect of one candidate in each form."""
        key = argument, number
        if key not in self._defects:
            z = self._candidates[number]
            self._defects[key] = [Defect.of(a, z, argument, self._state) for a in self._forms]
        return self._defects[key]

    def _sample(self) -> Array:
        """A mask of this rank's first few cells, and of those on the boundary."""
        topology = self._V.mesh.topology
        is_chosen = np.arange(len(topology.polygons)) < _SAMPLE_SIZE
        is_exterior_side = topology.is_exterior[topology.side_edges]
        is_chosen[topology.polygons.owners[is_exterior_side]] = True
        return is_chosen

    def _is_surrounded_by(self, cells: Array | None) -> Array | bool:
        """For each owned dof, whether all its cells are in a mask, so that its row is complete."""
        if cells is None:
            return True
        layout = self._V.layout
        outside = [dofmap.array[~cells[rows_of(dofmap.offsets)]] for dofmap in self._V.maps]
        return ~marked_anywhere(layout, np.concatenate(outside))[: layout.size_local]

    def _find_pieces(self, couplings: Couplings, is_fixed: Array, is_active: Array) -> Pieces:
        """Split the mesh into pieces that the forms do not couple to each other."""
        V = self._V
        count, of_cells = self._pieces_of_cells(couplings, is_fixed, is_active)
        labels = np.zeros(len(V.layout), np.int64)
        if count > 1:
            for dofmap in V.maps:
                np.maximum.at(labels, dofmap.array, of_cells[rows_of(dofmap.offsets)])
            labels = combine(V.layout, labels, np.maximum)
        return Pieces(self._comm, count, labels[: V.layout.size_local])

    def _pieces_of_cells(
        self, couplings: Couplings, is_fixed: Array, is_active: Array
    ) -> tuple[int, Array]:
        """The number of pieces, and the piece of each cell."""
        V = self._V
        topology = V.mesh.topology

        if any(family.is_global for family in V.families):  # A real unknown joins all pieces.
            return 1, np.zeros(len(topology.polygons), np.int64)

        # If only fluxes connect the cells, an edge whose fluxes are all fixed is a wall.
        fluxes = [m for m in V.maps if m.family.transformation is Transformation.OUTFLOWS]
        num_shared = sum(any(family.dof_counts[:2]) for family in V.families)
        if fluxes and len(fluxes) == num_shared and V.is_plain and not couplings.across:
            is_open = np.zeros(len(topology.index_map(1)), bool)
            for flux in fluxes:
                is_link_fixed = is_fixed[flux.entity_dofs[1]].all(axis=1)
                is_open[topology.links.edges[~is_link_fixed]] = True
            return topology.compartments(is_open)

        if reduce(self._comm, bool(is_active.all()), MPI.LAND) or couplings.across:
            return topology.pieces

        # Cells without terms are walls. They get the lowest label, so that they claim no dof.
        count, of_cells = topology.pieces_of(is_active)
        return count, np.where(is_active, of_cells, 0)


def _components_of_dofs(V: FunctionSpace) -> Array:
    """The component of each owned dof."""
    components = np.zeros(len(V.layout), np.int16)
    for component, dofmap in enumerate(V.maps[1:], start=1):
        components[dofmap.dofs] = component
    return components[: V.layout.size_local]


def _held_by_reaction(a: Form, properties: OperatorProperties) -> Array:
    """A mask (components, cells) of where a reaction, however weak, rules out a null vector."""
    is_held = properties.reaction != 0
    for integrand in a.integrands:
        for (test, trial), terms in integrand.blocks.items():
            if test.component != trial.component and (VALUE, VALUE) in terms:
                is_held[[test.component, trial.component]] = False  # Coupled reactions may cancel.
    has_no_candidates = [family.is_tangent for family in a.families[0]]
    is_held[has_no_candidates] = True
    return is_held


def _combinations(pieces: Pieces, defects: Array, errors: Array, is_considered: Array) -> Array:
    """The weights of the combinations whose defects cancel. Columns of zeros come last.

    Args:
        pieces: The piece of each row.
        defects: (m, rows), the defect of each candidate.
        errors: (m, rows), bounds on the rounding of the defects.
        is_considered: (pieces, m), whether each candidate may take part.
    """
    count = len(defects)
    pairs = zip(defects, errors, strict=True)
    fails_alone = np.stack([_is_nonzero(pieces, defect, error) for defect, error in pairs], axis=1)
    columns = np.eye(count) * (is_considered & ~fails_alone)[:, None]

    needs_partner = is_considered & fails_alone
    if (needs_partner.sum(axis=1) > 1).any():
        mixtures = _mixtures(pieces, defects, errors, needs_partner)
        columns = np.concatenate([columns, mixtures], axis=2)

    nonzero_first = np.argsort(~columns.any(axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, nonzero_first[:, None, :count], axis=2)


def _mixtures(pieces: Pieces, defects: Array, errors: Array, is_mixed: Array) -> Array:
    """The weights of the combinations of several candidates whose defects cancel.

    The eigenvectors of the defects' Gram matrix suggest combinations, and each is then tested row
    by row. `is_mixed` (pieces, m) marks the candidates that take part.
    """
    relative = scaled(defects, (errors + ROUNDING * np.abs(defects)).sum(axis=0))
    gram = pieces.products(relative, relative)
    lengths = np.sqrt(np.where(is_mixed, np.einsum("pii->pi", gram), 1))
    gram /= lengths[:, None] * lengths[:, :, None]
    gram = np.where(is_mixed[:, None] & is_mixed[:, :, None], gram, np.eye(len(defects)))

    eigenvalues, weights = np.linalg.eigh(gram)
    weights *= (np.abs(weights) > ROUNDING) * (eigenvalues < _DEPENDENT)[:, None]
    weights /= lengths[:, :, None]

    for column in weights.transpose(2, 0, 1):
        column /= np.maximum(np.abs(column).max(axis=1, keepdims=True), 1e-300)
        error = pieces.combine(np.abs(column), errors)
        column[_is_nonzero(pieces, pieces.combine(column, defects), error)] = 0
    return weights


def _is_nonzero(pieces: Pieces, defect: Array, error: Array) -> Array:
    """Whether a defect exceeds its rounding error, or is NaN, anywhere in each piece."""
    return pieces.anywhere(~(np.abs(defect) <= error))
