"""Static condensation: only the rows of the nodes are assembled.

With the nodes B and the moments I, an element matrix gives the extension E = A_II⁻¹ A_IB, its
counterpart L = A_II⁻ᵀ A_BIᵀ for the transposed matrix, and the Schur complement S = A_BB - A_BI E.
The whole matrix is then the product [I Lᵀ; 0 I] [S 0; 0 A_II] [I 0; E I].
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from vem_petsc.batches.batch import CellGroups
from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.vem import VEM
from vem_petsc.fem.assembly.operators import renumbered_matrix
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.sparsity import selection
from vem_petsc.fem.petsc.callbacks import weakly
from vem_petsc.fem.petsc.condensation.cell_blocks import CellBlocks
from vem_petsc.fem.petsc.condensation.reduction import Reduction, shell_matrix
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import Field
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import Sink
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels import linalg
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_GROWTH = 1e3  # If entries grow by more, as at a resonance, the elimination would lose digits.


@dataclass(frozen=True)
class _Skeleton(VEM):
    """The nodes of an element, without its moments."""

    @property
    def moment_degree(self) -> int:
        return -1


class Condensation(Reduction):
    """The nodes of a scalar space, which are the first of a rank's dofs."""

    def __init__(self, V: FunctionSpace) -> None:
        (whole,) = V.maps
        self._V = V
        self._space = FunctionSpace(V.mesh, Field(_Skeleton(**vars(whole.family))))
        (self._nodes,) = self._space.maps
        self.numbering = Numbering([self._nodes])
        self.size = self._nodes.index_map.size_local
        self._count = count = whole.family.dof_counts[2]
        self._inner, self._inverse = np.empty((2, len(V.mesh.geometry.cells), count, count))
        # L is E until an element matrix is not symmetric.
        self._E = self._L = CellBlocks(self._nodes, count)
        self._batches: list[CellGroups] = []
        self._ghosted = Vector(self.numbering.layout)
        self._skips_moments = False
        self._is_fixed = np.zeros(len(self.numbering.layout), bool)

    @staticmethod
    def suits(a: Form) -> bool:
        """Whether each cell has moments, and one element matrix with them. Collective."""
        family, *others = a.families[0]
        if others or not isinstance(family, VEM) or family.degree == 1 or a.families[1] != [family]:
            return False
        visits = np.zeros(len(a.mesh.geometry.cells), np.int64)
        is_on_nodes = True
        for each in a.integrals:
            if each.region.measure == "dx":
                visits[each.region.cells] += 1
            else:
                blocks = [terms for i in each.integrands.values() for terms in i.blocks.values()]
                is_on_nodes &= each.region.measure == "ds"
                is_on_nodes &= all({*terms} == {(VALUE, VALUE)} for terms in blocks)
        return is_on_nodes and bool(reduce(a.mesh.comm, bool((visits == 1).all()), MPI.LAND))

    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        return renumbered_matrix(self._V, self.numbering, couplings)

    def kept(self, values: Array) -> Array:
        return np.concatenate([values[: self.size], values[self._V.layout.size_local :]])

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        self._batches = []
        self._is_fixed = self.kept(is_fixed)
        self._is_sound = not is_fixed[self.size : self._V.layout.size_local].any()

        def add(tensors: Tensors) -> None:
            if tensors.measure == "dx":
                self._eliminate(tensors)
            nodal = tensors.values[:, : -self._count, : -self._count]
            matrix(dataclasses.replace(tensors, values=nodal))

        return add

    def complete(self, matrix: MatrixSink) -> None:
        for blocks in self._E, self._L:
            blocks.columns[self._is_fixed[self._nodes.array]] = 0

    def is_sound(self) -> bool:
        return bool(reduce(self._V.mesh.comm, self._is_sound, MPI.LAND))

    def load(self, b: Array, transposed: bool = False) -> Array:
        if self._skips_moments:
            return b[: self.size]
        return b[: self.size] - self._on_nodes(self._moments(b), transposed)

    def solution(self, x: Array, b: Array, transposed: bool = False) -> Array:
        if self._skips_moments:
            return np.concatenate([x, np.zeros(len(b) - len(x))])
        moments = _times(self._inverse, self._moments(b), transposed)
        moments -= self._on_moments(x, transposed)
        return np.concatenate([x, moments.ravel()])

    @contextlib.contextmanager
    def on_nodes(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> Iterator[PETSc.Vec]:
        """Let a block solve for x with S alone, and with the load that this gives it.

        Meanwhile the operator and its preconditioner give zero moments. That spares each iteration
        several products with the other factors, which at high orders are as large as S.
        """
        load = b.duplicate()
        load.zeroEntries()
        load.array[: self.size] = self.load(b.array_r, transposed)
        self._skips_moments = True
        try:
            yield load
        finally:
            self._skips_moments = False
        with np.errstate(all="ignore"):
            x.array[:] = self.solution(x.array_r[: self.size], b.array_r, transposed)

    def row_sizes(self, of_unknowns: Array) -> Array:
        of_moments = np.abs(self._inner.diagonal(0, 1, 2)).reshape(1, -1)
        return np.hstack([of_unknowns, of_moments])

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        self._S = S
        self._vectors = S.createVecs()
        products = {"mult": weakly(self._mult), "multTranspose": weakly(self._mult_transpose)}
        return shell_matrix(self._V, SimpleNamespace(**products))

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        V = self._V
        A = super().zero_matrix(Couplings(diffusing={0}))
        of_moments = np.zeros(V.layout.size_local - self.size, bool)
        is_fixed = np.insert(self._is_fixed, self.size, of_moments)
        sink = MatrixSink(A, [V.numbering()] * 2, [is_fixed] * 2)
        for cells in self._batches:
            dofs = V.maps[0].of(cells)[: cells.count]
            sink.add(self._restored(cells), dofs, dofs)
        sink.finish(None)
        rows = np.arange(*V.layout.local_range)[: self.size]
        to_nodes = selection(V.mesh.comm, rows, V.layout.size_local)
        placed = S.ptap(to_nodes)
        A.axpy(1.0, placed, PETSc.Mat.Structure.SUBSET)
        to_nodes.destroy()
        placed.destroy()
        return A

    def _eliminate(self, tensors: Tensors) -> None:
        """Put S in the place of A_BB, and keep the other factors."""
        matrix = tensors.values
        B = slice(-self._count)
        I = slice(-self._count, None)
        cells = CellGroups(tensors.batch.cells[: tensors.batch.count])
        inner = linalg.in_lanes(matrix[:, I, I])
        factors = linalg.in_lanes(inner)
        extension = linalg.in_lanes(matrix[:, I, B])
        inverse = linalg.zeros(*inner.shape[:-1])
        linalg.diagonal(inverse)[...] = 1
        with np.errstate(all="ignore"):
            linalg.solve(factors, extension, inverse)
            ratios = linalg.diagonal(factors) * linalg.diagonal(inner)  # Entries over their pivots.
        self._is_sound &= bool(1 / _GROWTH < ratios.min() <= ratios.max() < _GROWTH**2)
        self._is_sound &= bool(-_GROWTH < extension.min() <= extension.max() < _GROWTH)

        self._batches.append(cells)
        self._inner[cells.cells] = linalg.from_lanes(inner)
        self._inverse[cells.cells] = linalg.from_lanes(inverse)
        self._E.set(cells, extension)
        if not tensors.is_symmetric and self._L is self._E:
            self._L = CellBlocks(self._nodes, self._count)
            self._L.columns[:] = self._E.columns
        if self._L is not self._E:
            counterpart = linalg.in_lanes(linalg.transpose(matrix[:, B, I]))
            linalg.solve(linalg.in_lanes(linalg.transpose(inner)), counterpart)
            self._L.set(cells, counterpart)

        linalg.subtract_product(matrix[:, B, B], matrix[:, B, I], extension, tensors.is_symmetric)
        if tensors.is_symmetric:
            linalg.mirror(matrix[:, B, B])

    def _restored(self, cells: CellGroups) -> Array:
        """The element matrices, less their Schur complements."""
        inner = linalg.to_lanes(self._inner[cells.cells])
        extension = self._E.get(cells)
        lower = linalg.product(inner, extension)
        upper = linalg.product(linalg.transpose(self._L.get(cells)), inner)
        rows = [[linalg.product(upper, extension), upper], [lower, inner]]
        return np.concatenate([np.concatenate(row, axis=2) for row in rows], axis=1)

    def _mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        nodal, product = self._vectors
        nodal.array[:] = x.array_r[: self.size]
        (self._S.multTranspose if transposed else self._S.mult)(nodal, product)
        if self._skips_moments:
            y.array[: self.size] = product.array_r
            y.array[self.size :] = 0
            return
        moments = self._moments(x.array_r) + self._on_moments(nodal.array_r, transposed)
        forces = _times(self._inner, moments, transposed)
        np.add(product.array_r, self._on_nodes(forces, transposed), out=y.array[: self.size])
        y.array[self.size :] = forces.ravel()

    def _mult_transpose(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mult(A, x, y, transposed=True)

    def _moments(self, vector: Array) -> Array:
        return vector[self.size :].reshape(-1, self._count)

    def _on_moments(self, nodal: Array, transposed: bool) -> Array:
        """E times the nodes' values; for the transposed matrix, L."""
        self._ghosted.array[: self.size] = nodal
        self._ghosted.petsc_vec.ghostUpdate()
        return (self._L if transposed else self._E).times(self._ghosted.array)

    def _on_nodes(self, moments: Array, transposed: bool) -> Array:
        """Lᵀ times some moments; for the transposed matrix, Eᵀ. The next product overwrites it."""
        self._ghosted.array[:] = 0
        (self._E if transposed else self._L).add_transposed(moments, self._ghosted.array)
        self._ghosted.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self._ghosted.array[: self.size]


def _times(matrices: Array, vectors: Array, transposed: bool) -> Array:
    return np.einsum("cji,cj->ci" if transposed else "cij,cj->ci", matrices, vectors)
