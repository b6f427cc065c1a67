"""Static condensation: the moments are eliminated in each element matrix, before assembly.

Let B be the nodes on a cell's boundary, and I its moments, which are interior. An element matrix
gives

    E = A_II⁻¹ A_IB,    the extension from the nodes to the moments (up to its sign),
    L = A_II⁻ᵀ A_BIᵀ,   the same for the transposed matrix, and
    S = A_BB - A_BI E,  the Schur complement.

Only S is assembled. The whole matrix is the product [I Lᵀ; 0 I] [S 0; 0 A_II] [I 0; E I], whose
other factors are stored cell by cell.

The components of an elastic vector are interlaced in an element matrix, as they are in the space.
Beside a scalar, the space may have fields on curves and real unknowns. They count as nodes.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from vem_petsc.batches.batch import CellGroups
from vem_petsc.element.families.vem import VEM
from vem_petsc.fem.assembly.operators import renumbered_matrix
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.petsc.callbacks import weakly
from vem_petsc.fem.petsc.condensation.cell_blocks import CellBlocks
from vem_petsc.fem.petsc.condensation.reals import RealCouplings, add_cross
from vem_petsc.fem.petsc.condensation.reduction import Reduction, shell_matrix
from vem_petsc.fem.petsc.condensation.suitability import fields_in_cells
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.integration.loop import Sink
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels import linalg
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, offsets_of

# If the elimination makes entries grow by this factor, as it does near a resonance of a cell, it
# loses too many digits.
_MAX_GROWTH = 1e3


@dataclass(frozen=True)
class _Skeleton(VEM):
    """The nodes of a virtual element, without its moments."""

    @property
    def moment_degree(self) -> int:
        return -1


class Condensation(Reduction):
    """The reduction of a scalar or an elastic vector to its nodes.

    A rank's moments follow each other among its owned dofs. Without other fields they come last.
    """

    def __init__(self, V: FunctionSpace) -> None:
        (number,) = fields_in_cells(V)
        fields = list(V.fields)
        field = fields[number]
        fields[number] = dataclasses.replace(field, family=_Skeleton(**vars(field.family)))
        self._V = V
        self._span = V.spans[number]
        self._space_of_unknowns = FunctionSpace(
            V.mesh, tuple(fields) if len(fields) > 1 else fields[0]
        )
        self.numbering = Numbering(self._space_of_unknowns.maps)
        self._nodes = _interlaced_map([self.numbering.maps[c] for c in self._span])
        self.size = self._nodes.index_map.size_local
        self.can_pin = len(fields) == 1

        _, _, moments_per_component = field.family.dof_counts
        num_moments = field.size * moments_per_component
        num_cells = len(V.mesh.geometry.cells)
        first_moment = int(V.maps[self._span[0]].entity_dofs[2].min(initial=self.size))
        self._moments = slice(first_moment, first_moment + num_cells * num_moments)
        self._unknowns: slice | Array = slice(self.size)  # Their places among the owned dofs.
        if first_moment < self.size:
            self._unknowns = np.delete(np.arange(V.layout.size_local), self._moments)

        reals = [c for c, family in enumerate(V.families) if family.is_global]
        self._reals = RealCouplings(reals, num_cells, num_moments)
        self._real_dofs = [self.numbering.maps[c].dofs.item() for c in reals]
        self._num_components = field.size
        self._num_moments = num_moments
        self._A_II, self._A_II_inverse = np.empty((2, num_cells, num_moments, num_moments))
        self._E = CellBlocks(self._nodes, num_moments)
        self._L = self._E  # L gets storage of its own at the first unsymmetric element matrix.

        self._pairs: set[tuple[int, int]] = set()  # The components that S couples.
        self._batches: list[CellGroups] = []
        self._is_node_fixed = np.zeros(len(self.numbering.layout), bool)
        self._ghosted = Vector(self.numbering.layout)
        self._skips_moments = False

    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        reals = self._reals.components
        couplings.inside |= set(itertools.product(reals, reals))
        self._pairs = couplings.inside.copy()
        return renumbered_matrix(self._V, self.numbering, couplings)

    def kept(self, values: Array) -> Array:
        return np.delete(values, self._moments)

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        self._batches = []
        self._reals.clear()
        self._is_node_fixed = self.kept(is_fixed)
        self._is_sound = not is_fixed[self._moments].any()
        nodes = slice(-self._num_moments // self._num_components)
        waiting: list[Tensors] = []  # The blocks of one batch arrive one after another.

        def add_nodes(block: Tensors) -> None:
            rows, columns = (nodes if c in self._span else slice(None) for c in block.components)
            matrix(dataclasses.replace(block, values=block.values[:, rows, columns]))

        def add(tensors: Tensors) -> None:
            num_with_moments = sum(c in self._span for c in tensors.components)
            if tensors.measure != "dx" or num_with_moments < 2:
                if tensors.measure == "dx" and num_with_moments == 1:
                    self._reals.add(tensors)
                add_nodes(tensors)
                return
            waiting.append(tensors)
            if len(waiting) == self._num_components**2:
                whole, blocks = _interlaced_matrices(waiting, self._num_components)
                waiting.clear()
                self._eliminate(whole)
                for block in blocks:
                    add_nodes(block)

        return add

    def complete(self, matrix: MatrixSink) -> None:
        """Decouple the moments from fixed nodes, and eliminate them from the real unknowns."""
        for blocks in self._E, self._L:
            blocks.columns[self._is_node_fixed[self._nodes.array]] = 0
        if self._is_sound:
            self._reals.complete(self._A_II_inverse, self._is_node_fixed[self._real_dofs])
            for dof, (row, column) in zip(self._real_dofs, self._parts_of_reals(), strict=True):
                add_cross(matrix, dof, -row, -column)

    def is_sound(self) -> bool:
        return bool(reduce(self._V.mesh.comm, self._is_sound, MPI.LAND))

    def load(self, b: Array, transposed: bool = False) -> Array:
        """The condensed load b_B - Lᵀ b_I."""
        if self._skips_moments:
            return b[self._unknowns]
        return b[self._unknowns] - self._to_nodes(self._moments_of(b), transposed)

    def solution(self, x: Array, b: Array, transposed: bool = False) -> Array:
        """The nodes' values x, with the moments A_II⁻¹ b_I - E x."""
        if self._skips_moments:
            return self._joined(x, np.zeros(len(b) - len(x)))
        moments = _times_in_cells(self._A_II_inverse, self._moments_of(b), transposed)
        moments -= self._to_moments(x, transposed)
        return self._joined(x, moments.ravel())

    @contextlib.contextmanager
    def on_nodes(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> Iterator[PETSc.Vec]:
        """Yield the condensed load. The `with` block solves for x, whose moments are then filled.

        During the block, the operator and its preconditioner act on the nodes alone, and give zero
        moments. That spares each iteration several products with E and L, which at high orders are
        as large as S.
        """
        load = b.duplicate()
        load.zeroEntries()
        load.array[self._unknowns] = self.load(b.array_r, transposed)

        self._skips_moments = True
        try:
            yield load
        finally:
            self._skips_moments = False

        with np.errstate(all="ignore"):
            x.array[:] = self.solution(x.array_r[self._unknowns], b.array_r, transposed)

    def row_sizes(self, of_unknowns: Array) -> Array:
        n = self._num_components
        moments = self._num_moments // n
        A_II = self._A_II.reshape(-1, moments, n, moments, n)
        of_moments = np.zeros((len(of_unknowns), self._A_II[..., 0].size))
        of_moments[self._span] = np.abs(np.einsum("cmimj->jcmi", A_II)).reshape(n, -1)
        for component, column in zip(self._reals.components, self._reals.columns, strict=True):
            of_moments[component] = np.abs(column).ravel()
        return self._joined(of_unknowns, of_moments)

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        self._S = S
        self._work_vectors = S.createVecs()
        context = SimpleNamespace(
            mult=weakly(self._mult), multTranspose=weakly(self._mult_transpose)
        )
        return shell_matrix(self._V, context)

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        """The whole matrix: S, plus the parts that the elimination took from the cell matrices."""
        V = self._V
        pairs = self._pairs | set(itertools.product(self._span, self._span))
        A = super().zero_matrix(Couplings(inside=pairs, diffusing=set(self._span)))
        is_moment_fixed = np.zeros(V.layout.size_local - self.size, bool)
        is_fixed = self._joined(self._is_node_fixed, is_moment_fixed)
        sink = MatrixSink(A, [V.numbering()] * 2, [is_fixed] * 2)
        dofmap = _interlaced_map([V.maps[c] for c in self._span])
        for cells in self._batches:
            dofs = dofmap.of(cells)[: cells.count]
            sink.add(self._eliminated_part(cells), dofs, dofs)
        reals = self._reals
        for real, (row, column) in enumerate(self._parts_of_reals()):
            whole_row = self._joined(row, reals.rows[real].ravel())
            whole_column = self._joined(column, reals.columns[real].ravel())
            add_cross(sink, V.maps[reals.components[real]].dofs.item(), whole_row, whole_column)
        sink.finish(None)

        self._add_embedded(S, A)
        return A

    def _add_embedded(self, S: PETSc.Mat, A: PETSc.Mat) -> None:
        """Add S to the nodes' rows and columns of the whole matrix."""
        comm = self._V.mesh.comm
        num_moments = self._V.layout.size_local - self.size
        indptr, columns, values = S.getValuesCSR()
        lengths = self._joined(np.diff(indptr), np.zeros(num_moments, int))

        # A column moves on by the moments that the ranks put before it.
        gaps = comm.allgather(self.numbering.layout.local_range[0] + self._moments.start)
        shifts = rank_offsets(comm, num_moments)[np.searchsorted(gaps, columns, "right")]
        indices = (array.astype(PETSc.IntType) for array in (offsets_of(lengths), columns + shifts))
        A.setValuesCSR(*indices, values, PETSc.InsertMode.ADD_VALUES)
        A.assemble()

    def _parts_of_reals(self) -> Iterator[tuple[Array, Array]]:
        """What the elimination takes from each real unknown's row and column, by local nodes."""
        reals = self._reals
        for R, C, among_reals in zip(reals.rows, reals.columns, reals.corner(), strict=True):
            row, column = np.zeros((2, len(self.numbering.layout)))
            self._E.add_transposed(R, row)
            self._L.add_transposed(C, column)
            row[self._real_dofs] = among_reals
            yield row, column

    def _joined(self, of_nodes: Array, of_moments: Array) -> Array:
        """An array (..., dofs), made of its entries for the nodes and those for the moments."""
        before, after = np.split(of_nodes, [self._moments.start], axis=-1)
        return np.concatenate([before, of_moments, after], axis=-1)

    def _eliminate(self, tensors: Tensors) -> None:
        """Overwrite A_BB with S in a batch of element matrices, and store the other factors."""
        A = tensors.values
        B = slice(-self._num_moments)
        I = slice(-self._num_moments, None)
        cells = CellGroups(tensors.batch.cells[: tensors.batch.count])

        # The solve turns three copies into the LU factors, E and the inverse.
        A_II = linalg.in_lanes(A[:, I, I])
        factors = linalg.in_lanes(A_II)
        E = linalg.in_lanes(A[:, I, B])
        inverse = linalg.zeros(*A_II.shape[:-1])
        linalg.diagonal(inverse)[...] = 1
        with np.errstate(all="ignore"):
            linalg.solve(factors, E, inverse)
            inverse_pivots = linalg.diagonal(factors)
            ratios = inverse_pivots * linalg.diagonal(A_II)
        self._is_sound &= bool(1 / _MAX_GROWTH < ratios.min() <= ratios.max() < _MAX_GROWTH**2)
        self._is_sound &= bool(-_MAX_GROWTH < E.min() <= E.max() < _MAX_GROWTH)

        self._batches.append(cells)
        self._A_II[cells.cells] = linalg.from_lanes(A_II)
        self._A_II_inverse[cells.cells] = linalg.from_lanes(inverse)
        self._E.set(cells, E)

        if not tensors.is_symmetric and self._L is self._E:
            self._L = CellBlocks(self._nodes, self._num_moments)
            self._L.columns[:] = self._E.columns
        if self._L is not self._E:
            L = linalg.in_lanes(linalg.transpose(A[:, B, I]))
            linalg.solve(linalg.in_lanes(linalg.transpose(A_II)), L)
            self._L.set(cells, L)

        linalg.subtract_product(A[:, B, B], A[:, B, I], E, tensors.is_symmetric)
        if tensors.is_symmetric:
            linalg.mirror(A[:, B, B])

    def _eliminated_part(self, cells: CellGroups) -> Array:
        """The element matrices minus their Schur complements: [A_BI E, A_BI; A_IB, A_II]."""
        A_II = linalg.to_lanes(self._A_II[cells.cells])
        E = self._E.get(cells)
        A_IB = linalg.product(A_II, E)
        A_BI = linalg.product(linalg.transpose(self._L.get(cells)), A_II)
        node_rows = np.concatenate([linalg.product(A_BI, E), A_BI], axis=2)
        moment_rows = np.concatenate([A_IB, A_II], axis=2)
        return np.concatenate([node_rows, moment_rows], axis=1)

    def _mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        """Compute y = A x from the factors: y_I = A_II (x_I + E x_B), and y_B = S x_B + Lᵀ y_I."""
        x_B, S_x_B = self._work_vectors
        x_B.array[:] = x.array_r[self._unknowns]
        if transposed:
            self._S.multTranspose(x_B, S_x_B)
        else:
            self._S.mult(x_B, S_x_B)

        if self._skips_moments:
            y.array[self._unknowns] = S_x_B.array_r
            y.array[self._moments] = 0
            return

        moments = self._moments_of(x.array_r) + self._to_moments(x_B.array_r, transposed)
        y_I = _times_in_cells(self._A_II, moments, transposed)
        y.array[self._unknowns] = S_x_B.array_r + self._to_nodes(y_I, transposed)
        y.array[self._moments] = y_I.ravel()

    def _mult_transpose(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mult(A, x, y, transposed=True)

    def _moments_of(self, vector: Array) -> Array:
        """The moments (cells, moments) among a vector's owned dofs."""
        return vector[self._moments].reshape(-1, self._num_moments)

    def _to_moments(self, nodal_values: Array, transposed: bool) -> Array:
        """E times the owned nodes' values. For the transposed matrix, L takes the place of E."""
        self._ghosted.array[: self.size] = nodal_values
        self._ghosted.petsc_vec.ghostUpdate()
        blocks = self._L if transposed else self._E
        moments = blocks.times(self._ghosted.array)
        for dof, extension in zip(self._real_dofs, self._reals.extension(transposed), strict=True):
            moments += self._ghosted.array[dof] * extension
        return moments

    def _to_nodes(self, moments: Array, transposed: bool) -> Array:
        """Lᵀ times some moments. For the transposed matrix, E takes the place of L.

        The result is a view of a work vector, which the next product overwrites.
        """
        self._ghosted.array[:] = 0
        blocks = self._E if transposed else self._L
        blocks.add_transposed(moments, self._ghosted.array)
        extensions = self._reals.extension(not transposed)
        self._ghosted.array[self._real_dofs] = np.tensordot(extensions, moments)
        self._ghosted.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self._ghosted.array[: self.size]


def _interlaced_map(maps: Sequence[ComponentMap]) -> ComponentMap:
    """One dof map for the components of a field, in which they alternate."""
    first, *others = maps
    if not others:
        return first
    array = np.stack([dofmap.array for dofmap in maps], axis=1).ravel()
    return ComponentMap(first.index_map, len(maps) * first.offsets, array, first.family)


def _interlaced_matrices(blocks: Sequence[Tensors], count: int) -> tuple[Tensors, list[Tensors]]:
    """The element matrices in which `count` components alternate, and their blocks as views."""
    first = blocks[0]
    if count == 1:
        return first, [first]
    size = count * first.values.shape[1]
    whole = linalg.cell_matrices(first.batch.count, size, size)
    views = []
    for block in blocks:
        row, column = block.components
        view = whole[:, row::count, column::count]
        view[...] = block.values[..., : whole.shape[-1]]
        views.append(dataclasses.replace(block, values=view))
    return dataclasses.replace(first, values=whole), views


def _times_in_cells(matrices: Array, vectors: Array, transposed: bool) -> Array:
    """Each cell's matrix (cells, n, n), or its transpose, times the cell's vector (cells, n)."""
    return np.einsum("cji,cj->ci" if transposed else "cij,cj->ci", matrices, vectors)
