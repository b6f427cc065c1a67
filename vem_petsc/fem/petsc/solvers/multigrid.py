"""The default preconditioner: condense the cell moments, then multigrid on the vertex values.

With the moments I and the nodes B, the moments of different cells do not couple, so the Schur
complement S = A_BB - A_BI A_II⁻¹ A_IB is as sparse as A_BB. PCMG smooths on S, and corrects
with the functions that are linear along each edge, whose Galerkin matrix goes to GAMG.
There the components of a system follow each other at each vertex, and an elastic one has its rigid
motions as the near null space.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.fem.petsc.assembly.hierarchy import Hierarchy, hierarchy_of
from vem_petsc.fem.petsc.solvers.blocks import BlockPreconditioner, index_set, inverse_in_cells
from vem_petsc.fem.petsc.solvers.options import Options
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI, PETSc

_Pattern = PETSc.Mat.Structure
_CHANGE = 10.0  # Of some diagonal entries beside others, up to which the old aggregates serve.
_UNSCALED = 1e3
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
    "pc_gamg_threshold": 0.03,
    "pc_gamg_threshold_scale": 0.4,  # Coarser levels would otherwise shrink slowly and fill in.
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


def multigrid_options(
    degree: int | None, is_elastic: bool = False, coarse: Options | None = None
) -> dict[str, Any]:
    """The options that choose this preconditioner, for a scalar's order or None for a system.

    At order 1, GAMG is all that is left of it. Another solver may take the `coarse` level.
    """
    if degree == 1:
        return dict(_GAMG)
    inner: dict[str, Any] = {"mg_coarse_ksp_type": "preonly"}
    # One sweep down and its mirror image up do as well as two symmetric ones.
    inner |= _SMOOTHER | {name.replace("levels", "levels_up"): v for name, v in _SMOOTHER.items()}
    inner |= dict.fromkeys(_HALF_SWEEPS, True)
    coarse = coarse or (_WITH_ROTATIONS if is_elastic else _GAMG)
    inner |= {f"mg_coarse_{name}": value for name, value in coarse.items()}
    outer = {"pc_type": "python", "pc_python_type": f"{__name__}.Multigrid"}
    return outer | {f"nodes_{name}": value for name, value in inner.items()}


class Multigrid(BlockPreconditioner):
    """The context of a Python PC, for k ≥ 2 or a system. Its PCMG has the prefix `nodes_`."""

    def __init__(self) -> None:
        super().__init__()
        self._kept: dict[str, PETSc.Mat] = {}
        self._structure: Any = None
        self._interpolation: Any = None
        self._diagonal = np.zeros(0)

    def reset(self, pc: PETSc.PC) -> None:
        self._forget(*self._kept)
        super().reset(pc)

    destroy = reset

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed. If little, the levels are kept."""
        A = pc.getOperators()[1]
        hierarchy, comm = hierarchy_of(A), A.comm.tompi4py()
        assert hierarchy is not None
        places, is_free, diagonal = hierarchy.rows.places, _coupled_rows(A), A.getDiagonal().array_r
        structure = hierarchy, A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"], is_free.tobytes()
        is_like = bool(self._owned) and structure == self._structure
        is_like = bool(reduce(comm, is_like, MPI.LAND)) and _is_near(
            comm, diagonal, self._diagonal, is_free
        )
        if not is_like:
            self.reset(pc)
            self._structure, self._diagonal = structure, diagonal.copy()
            self._B, self._I = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
            self._scale = _scales(A, hierarchy, is_free)
            self._is_plain = self._scale is None and not reduce(comm, len(self._I))
            self._cycle = PETSc.PC().create(A.comm)
            self._cycle.setOptionsPrefix((pc.getOptionsPrefix() or "") + "nodes_")
            self._cycle.incrementTabLevel(1, pc)
            self._owned, self._interpolation = [self._cycle], None

        S = A if self._is_plain else self._condense(A, hierarchy, is_like)
        self._cycle.setOperators(S)
        if not is_like:
            vertices = _free_vertices(hierarchy, is_free)
            has_vertices = reduce(comm, len(vertices)) > 0
            self._cycle.setType("mg" if has_vertices else "sor")
            if has_vertices:
                self._add_coarse_level(A, S, hierarchy, vertices, is_free)
            self._cycle.setFromOptions()
        elif self._interpolation is not None:
            _replace_values(self._coarse, self._galerkin(S, A))
        self._cycle.setUp()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻¹ b: block elimination, with one cycle in place of S⁻¹."""
        if self._is_plain:
            self._cycle.apply(b, x)
            return
        (x_B, b_B, x_I, b_I), scale = self._work, self._node_scale
        b_I.array[:] = b.array_r[self._I]
        self._inverse.mult(b_I, x_I)
        self._coupling.mult(x_I, x_B)
        b_B.array[:] = scale * (b.array_r[self._B] - x_B.array_r)
        self._cycle.apply(b_B, x_B)
        x_B.array[:] *= scale
        self._extension.mult(x_B, b_I)
        x.array[self._B], x.array[self._I] = x_B.array_r, x_I.array_r - b_I.array_r

    @property
    def _node_scale(self) -> Array | float:
        return 1.0 if self._scale is None else self._scale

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
        diagonal.array[:] = self._node_scale**2 / diagonal.array_r
        right_B.diagonalScale(diagonal)
        terms = [left_I.matMult(response), left_B.matMult(right_B)]
        for each in (left_B, left_I, right_B, right_I, response, *changes):
            each.destroy()
        return terms

    def _condense(self, A: PETSc.Mat, hierarchy: Hierarchy, is_like: bool) -> PETSc.Mat:
        """Keep A_II⁻¹, the coupling A_BI and the extension A_II⁻¹ A_IB, and return S, scaled.

        From the second time on, all the steps keep their results, for their sparsity.
        """
        nodes, moments, kept = index_set(A, self._B), index_set(A, self._I), self._kept

        def step(name: str, compute: Callable[..., PETSc.Mat], *arguments: Any) -> PETSc.Mat:
            kept[name] = compute(*arguments, kept.get(name))
            return kept[name]

        S = step("S", A.createSubMatrix, nodes, nodes)
        self._coupling = step("coupling", A.createSubMatrix, nodes, moments)
        outer = step("outer", A.createSubMatrix, moments, nodes)
        inner = step("inner", A.createSubMatrix, moments, moments)
        inverse = inverse_in_cells([inner], hierarchy.rows.parents[self._I, 0])
        if "inverse" in kept and not _replace_values(kept["inverse"], inverse):
            self._forget("extension", "product")
        self._inverse, self._extension = kept.setdefault("inverse", inverse), outer
        if moments.size:
            self._extension = step("extension", self._inverse.matMult, outer)
            product = step("product", self._coupling.matMult, self._extension)
            # Within one field the product has entries wherever S has, unless a user has changed
            # A. Left to find that out in parallel, PETSc would make a third matrix.
            is_same = S.getInfo()["nz_used"] == product.getInfo()["nz_used"]
            is_same &= len({hierarchy.space.families[c] for c in hierarchy.nodal}) == 1
            self._structure = self._structure if is_same else None  # S has outgrown A_BB.
            S.axpy(-1, product, _Pattern.SAME if is_same else _Pattern.DIFFERENT)
        if not is_like:
            self._work = *S.createVecs(), *self._inverse.createVecs()
            self._owned += self._work
            if moments.size:
                self._owned.append(kept.pop("extension"))
                self._forget("product", "outer", "inner")
        if self._scale is not None:
            self._work[0].array[:] = self._scale
            S.diagonalScale(self._work[0], self._work[0])
        return S

    def _forget(self, *names: str) -> None:
        for name in filter(self._kept.__contains__, names):
            self._kept.pop(name).destroy()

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
        self._interpolation, self._block_size = edges.matMult(selection), size
        self._coarse = self._galerkin(S, A)
        if hierarchy.couplings.is_elastic:
            _set_rigid_motions(self._coarse, hierarchy, hierarchy.rows.points[vertices[:, 0]])
        self._cycle.setMGLevels(2)
        self._cycle.setMGInterpolation(1, self._interpolation)
        self._cycle.getMGCoarseSolve().setOperators(self._coarse)
        self._owned += self._interpolation, self._coarse
        selection.destroy(), edges.destroy()

    def _galerkin(self, S: PETSc.Mat, A: PETSc.Mat) -> PETSc.Mat:
        """The vertices' matrix. Two products take half the time of `ptap`, and keep no memory."""
        restriction = self._interpolation.transpose(PETSc.Mat())
        images = S.matMult(self._interpolation)
        product = restriction.matMult(images)
        coarse = _blocked(product, self._block_size) if self._block_size > 1 else product.copy()
        for each in (restriction, images, product):
            each.destroy()
        coarse.setOption(PETSc.Mat.Option.SYMMETRIC, all(A.isSymmetricKnown()))
        return coarse


def _replace_values(kept: PETSc.Mat, new: PETSc.Mat) -> bool:
    """Give a matrix the values of a new one, which is destroyed. Say if it kept its sparsity."""
    before = kept.getInfo()["nz_used"]
    kept.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    new.copy(kept, _Pattern.DIFFERENT)
    new.destroy()
    return kept.getInfo()["nz_used"] == before


def _is_near(comm: MPI.Comm, diagonal: Array, old: Array, is_free: Array) -> bool:
    """Whether a matrix's free rows have changed by about one modest factor."""
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.log(diagonal / old)[is_free], nan=np.inf)
    high, low = reduce(comm, [each.max(initial=-np.inf) for each in (ratios, -ratios)], MPI.MAX)
    return bool(high + low < np.log(_CHANGE) and max(high, low) < np.log(_UNSCALED))


def _coupled_rows(A: PETSc.Mat) -> Array:
    """Whether each row has an entry off the diagonal, as those of Dirichlet conditions have not."""
    probe, image = A.createVecs()
    probe.array[:] = np.random.default_rng(0).uniform(1, 2, probe.local_size)
    A.mult(probe, image)
    return image.array_r != probe.array_r * A.getDiagonal().array_r


def _scales(A: PETSc.Mat, hierarchy: Hierarchy, is_free: Array) -> Array | None:
    """Factors for the nodes' rows and columns, by which each field's largest diagonal entry is 1.

    SOR's test for a zero pivot is absolute, and a permeability may be 1e-20. A scalar of ordinary
    size gets none, which spares it a copy of its matrix.
    """
    space, diagonal = hierarchy.space, np.abs(A.getDiagonal().array_r)
    fields = np.repeat(np.arange(len(space.spans)), [len(span) for span in space.spans])
    for span in space.vectors(hierarchy.dim):
        fields[span] = fields[span[0]]
    largest, own = np.zeros(len(space.spans)), fields[hierarchy.components]
    np.maximum.at(largest, own, diagonal * is_free)
    largest = reduce(A.comm.tompi4py(), largest, MPI.MAX)
    if not hierarchy.is_system and 1 / _UNSCALED < largest[0] < _UNSCALED**2:
        return None
    sizes = np.where(is_free, largest[own], diagonal)[hierarchy.rows.places >= 0]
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
