"""The default preconditioner: condense the cell moments, then multigrid on the vertex values.

With the moments I and the nodes B, the moments of different cells do not couple, so the Schur
complement S = A_BB - A_BI A_II⁻¹ A_IB is as sparse as A_BB. PCMG smooths on S, and corrects
with the functions that are linear along each edge, whose Galerkin matrix goes to GAMG.
There the components of a system follow each other at each vertex, and an elastic one has its rigid
motions as the near null space.
"""

import itertools
from typing import Any

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.fem.petsc.assembly.hierarchy import Hierarchy, hierarchy_of
from vem_petsc.fem.petsc.solvers.blocks import BlockPreconditioner, index_set, inverse_in_cells
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI, PETSc

_Pattern = PETSc.Mat.Structure
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_HALF_SWEEPS = (
    "pc_mg_distinct_smoothup",
    "mg_levels_pc_sor_local_forward",
    "mg_levels_up_pc_sor_local_backward",
)
_GAMG = _SMOOTHER | {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,  # A vertex has a dozen neighbours already.
    "pc_gamg_threshold": 0.04,
    "pc_gamg_coarse_eq_limit": 300,
    "pc_gamg_process_eq_limit": 1000,
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    "mg_coarse_sub_pc_factor_shift_type": "none",
}
# An aggregate of one vertex has no rotation, and leaves an empty row, which SOR and LU refuse.
_WITH_ROTATIONS = _GAMG | {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_sub_pc_factor_zeropivot": 1e-14,
    "mg_coarse_sub_pc_factor_shift_type": "inblocks",
}


def multigrid_options(degree: int | None, is_elastic: bool = False) -> dict[str, Any]:
    """The options that choose this preconditioner, for a scalar's order or None for a system.

    At order 1, GAMG is all that is left of it.
    """
    if degree == 1:
        return dict(_GAMG)
    inner: dict[str, Any] = {"mg_coarse_ksp_type": "preonly"}
    # One sweep down and its mirror image up do as well as two symmetric ones.
    inner |= _SMOOTHER | {name.replace("levels", "levels_up"): v for name, v in _SMOOTHER.items()}
    inner |= dict.fromkeys(_HALF_SWEEPS, True)
    coarse = _WITH_ROTATIONS if is_elastic else _GAMG
    inner |= {f"mg_coarse_{name}": value for name, value in coarse.items()}
    outer = {"pc_type": "python", "pc_python_type": f"{__name__}.Multigrid"}
    return outer | {f"nodes_{name}": value for name, value in inner.items()}


class Multigrid(BlockPreconditioner):
    """The context of a Python PC, for k ≥ 2 or a system. Its PCMG has the prefix `nodes_`."""

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        self.reset(pc)
        A = pc.getOperators()[1]
        hierarchy = hierarchy_of(A)
        assert hierarchy is not None
        places, is_free = hierarchy.rows.places, _coupled_rows(A)
        self._B, self._I = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
        S = self._condense(A, hierarchy)
        self._work = *S.createVecs(), *self._inverse.createVecs()
        self._scale = _scales(A, hierarchy, is_free)[self._B]
        self._work[0].array[:] = self._scale
        S.diagonalScale(self._work[0], self._work[0])

        self._cycle = PETSc.PC().create(A.comm)
        self._owned = [S, self._cycle, self._inverse, self._coupling, self._extension, *self._work]
        self._cycle.setOptionsPrefix((pc.getOptionsPrefix() or "") + "nodes_")
        self._cycle.incrementTabLevel(1, pc)
        self._cycle.setOperators(S)
        vertices = _free_vertices(hierarchy, is_free)
        has_vertices = reduce(A.comm.tompi4py(), len(vertices)) > 0
        self._cycle.setType("mg" if has_vertices else "sor")
        if has_vertices:
            self._add_coarse_level(A, S, hierarchy, vertices, is_free)
        self._cycle.setFromOptions()
        self._cycle.setUp()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻¹ b: block elimination, with one cycle in place of S⁻¹."""
        x_B, b_B, x_I, b_I = self._work
        b_I.array[:] = b.array_r[self._I]
        self._inverse.mult(b_I, x_I)
        self._coupling.mult(x_I, x_B)
        b_B.array[:] = self._scale * (b.array_r[self._B] - x_B.array_r)
        self._cycle.apply(b_B, x_B)
        x_B.array[:] *= self._scale
        self._extension.mult(x_B, b_I)
        x.array[self._B], x.array[self._I] = x_B.array_r, x_I.array_r - b_I.array_r

    def estimate(self, left: PETSc.Mat, right: PETSc.Mat) -> list[PETSc.Mat]:
        """Two terms whose sum is like `left` A⁻¹ `right`; the diagonal of S stands for S."""
        inner = [index_set(right, rows) for rows in (self._B, self._I)]
        every = index_set(left, np.arange(left.local_size[0]))
        left_B, left_I = (left.createSubMatrix(every, rows) for rows in inner)
        right_B, right_I = (right.createSubMatrix(rows, every) for rows in inner)
        response = self._inverse.matMult(right_I)
        changes = left_I.matMult(self._extension), self._coupling.matMult(response)
        left_B.axpy(-1, changes[0])
        right_B.axpy(-1, changes[1])
        diagonal = self._cycle.getOperators()[0].getDiagonal()
        diagonal.array[:] = self._scale**2 / diagonal.array_r
        right_B.diagonalScale(diagonal)
        terms = [left_I.matMult(response), left_B.matMult(right_B)]
        for each in (left_B, left_I, right_B, right_I, response, *changes):
            each.destroy()
        return terms

    def _condense(self, A: PETSc.Mat, hierarchy: Hierarchy) -> PETSc.Mat:
        """Keep A_II⁻¹, the coupling A_BI and the extension A_II⁻¹ A_IB, and return S."""
        nodes, moments = index_set(A, self._B), index_set(A, self._I)
        inner, outer = A.createSubMatrix(moments, moments), A.createSubMatrix(moments, nodes)
        self._inverse = inverse_in_cells([inner], hierarchy.rows.parents[self._I, 0])
        self._coupling = A.createSubMatrix(nodes, moments)
        S = A.createSubMatrix(nodes, nodes)
        self._extension = self._inverse.matMult(outer) if moments.size else outer.copy()
        inner.destroy(), outer.destroy()
        if moments.size:
            product = self._coupling.matMult(self._extension)
            # Within one field the product has entries wherever S has, unless a user has changed
            # A. Left to find that out in parallel, PETSc would make a third matrix.
            is_same = S.getInfo()["nz_used"] == product.getInfo()["nz_used"]
            is_same &= len({hierarchy.space.families[c] for c in hierarchy.nodal}) == 1
            S.axpy(-1, product, _Pattern.SAME if is_same else _Pattern.DIFFERENT)
            product.destroy()
        return S

    def _add_coarse_level(
        self, A: PETSc.Mat, S: PETSc.Mat, hierarchy: Hierarchy, vertices: Array, is_free: Array
    ) -> None:
        """Give PCMG the functions of some `vertices`, which has a row of components for each."""
        comm, (count, size) = A.comm.tompi4py(), vertices.shape
        columns = np.full(len(is_free), -1, PETSc.IntType)
        columns[vertices.ravel()] = rank_offsets(comm, count)[comm.rank] * size + np.arange(
            count * size
        )
        csr = offsets_of(columns >= 0).astype(PETSc.IntType), columns[columns >= 0]
        shape = A.sizes[0], (count * size, None)
        selection = PETSc.Mat().createAIJ(shape, csr=(*csr, np.ones(count * size)), comm=comm)
        # A fixed component of a vertex that has a free one stays, coupled to nothing.
        factors = (is_free | (hierarchy.rows.places == 0))[self._B]
        edges = hierarchy.interpolation(A, self._B, factors.astype(float))
        interpolation = edges.matMult(selection)
        coarse = S.ptap(interpolation)
        if size > 1:
            coarse = _blocked(coarse, size)
        if hierarchy.couplings.is_elastic:
            _set_rigid_motions(coarse, hierarchy, hierarchy.rows.points[vertices[:, 0]])
        self._cycle.setMGLevels(2)
        self._cycle.setMGInterpolation(1, interpolation)
        self._cycle.getMGCoarseSolve().setOperators(coarse)
        for each in (selection, edges, interpolation, coarse):
            each.destroy()


def _coupled_rows(A: PETSc.Mat) -> Array:
    """Whether each row has an entry off the diagonal, as those of Dirichlet conditions have not."""
    probe, image = A.createVecs()
    probe.array[:] = np.random.default_rng(0).uniform(1, 2, probe.local_size)
    A.mult(probe, image)
    return image.array_r != probe.array_r * A.getDiagonal().array_r


def _scales(A: PETSc.Mat, hierarchy: Hierarchy, is_free: Array) -> Array:
    """Factors for the rows and the columns, by which each field's largest diagonal entry is 1.

    SOR's test for a zero pivot is absolute, and a permeability may be 1e-20.
    """
    space, diagonal = hierarchy.space, np.abs(A.getDiagonal().array_r)
    fields = np.repeat(np.arange(len(space.spans)), [len(span) for span in space.spans])
    for span in space.vectors(hierarchy.dim):
        fields[span] = fields[span[0]]
    largest, own = np.zeros(len(space.spans)), fields[hierarchy.components]
    np.maximum.at(largest, own, diagonal * is_free)
    sizes = np.where(is_free, reduce(A.comm.tompi4py(), largest, MPI.MAX)[own], diagonal)
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


def _free_vertices(hierarchy: Hierarchy, is_free: Array) -> Array:
    """The rows (vertices, components) of the vertices at which any component is free."""
    rows = np.flatnonzero(hierarchy.rows.places == 0)
    rows = np.stack([rows[hierarchy.components[rows] == c] for c in hierarchy.nodal], axis=1)
    return rows[is_free[rows].any(axis=1)]


def _blocked(A: PETSc.Mat, size: int) -> PETSc.Mat:
    """A matrix, which is destroyed, as one that knows its block size."""
    B = PETSc.Mat().create(A.comm)
    B.setSizes(A.sizes, size)
    B.setType(PETSc.Mat.Type.AIJ)
    B.setPreallocationCSR(A.getValuesCSR())
    A.destroy()
    return B


def _set_rigid_motions(A: PETSc.Mat, hierarchy: Hierarchy, x: Array) -> None:
    """Give a matrix of vertices at points x each constant, and the rotations of each vector."""
    comm, nodal, dim = A.comm.tompi4py(), hierarchy.nodal, hierarchy.dim
    x = x - reduce(comm, x.sum(axis=0)) / reduce(comm, len(x))
    modes = [np.tile(unit, (len(x), 1)) for unit in np.eye(len(nodal))]
    for span in hierarchy.space.vectors(dim):
        for i, j in itertools.combinations(range(dim), 2):
            modes.append(np.zeros((len(x), len(nodal))))
            modes[-1][:, [nodal.index(span[i]), nodal.index(span[j])]] = x[:, [j, i]] * [-1, 1]
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = A.createVecRight()
        vector.array[:] = mode.ravel()
        length = vector.norm()
        for other in vectors * 2:
            vector.axpy(-vector.dot(other), other)
        if vector.normalize() > 1e-8 * length:  # On a single line, one rotation moves nothing.
            vectors.append(vector)
    null_space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
    A.setNearNullSpace(null_space)
    for each in (null_space, *vectors):
        each.destroy()
