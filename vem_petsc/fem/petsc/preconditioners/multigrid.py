"""The default preconditioner: multigrid from the nodes' values to those at the vertices.

Any moments are eliminated first. PCMG smooths on what is left, and corrects with the functions that
are linear along each edge, whose Galerkin matrix goes to GAMG or is factorised. There the
components of a system follow each other at each vertex, and an elastic one has its rigid motions as
the near null space.
"""

import itertools

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.preconditioners.base import Context, Preconditioner, nested
from vem_petsc.fem.petsc.preconditioners.blocks import replace_values
from vem_petsc.fem.petsc.preconditioners.elimination import Elimination
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# The old aggregates are kept until diagonal entries change by this factor relative to each other.
_CHANGE = 10.0
_UNSCALED = 1e3  # A factor by which a matrix may differ from one of unit size.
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


def multigrid(
    is_algebraic: bool, is_elastic: bool = False, coarse: Preconditioner | None = None
) -> Preconditioner:
    """This preconditioner, with GAMG or another solver on its `coarse` level.

    For a scalar of order 1 it `is_algebraic`: GAMG is all that is left of it.
    """
    if is_algebraic:
        return Preconditioner("python", _GAMG, context=AlgebraicMultigrid)
    coarse = coarse or Preconditioner("gamg", _WITH_ROTATIONS if is_elastic else _GAMG)
    # One sweep down and its mirror image up do as well as two symmetric ones.
    upwards = {name.replace("levels", "levels_up"): value for name, value in _SMOOTHER.items()}
    inner = {
        **_SMOOTHER,
        **upwards,
        **dict.fromkeys(_HALF_SWEEPS, True),
        "mg_coarse_ksp_type": "preonly",
        **coarse.prefixed("mg_coarse_"),
    }
    options = {f"nodes_{name}": value for name, value in inner.items()}
    return Preconditioner("python", options, context=Multigrid)


def boomeramg() -> Preconditioner:
    """The faster multigrid for a scalar of order 1 on triangles and quadrilaterals."""
    return Preconditioner("python", context=ClassicalMultigrid)


class AlgebraicMultigrid(Context):
    """GAMG, with the options of the PC itself."""

    _type = "gamg"

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        if self._cycle is None:
            self._cycle = nested(pc, A)
            self._owned = [self._cycle]
            self._cycle.setType(self._type)
            self._cycle.setFromOptions()
        self._cycle.setOperators(A)
        _set_up(self._cycle)


class ClassicalMultigrid(AlgebraicMultigrid):
    """hypre's BoomerAMG in its place."""

    _type = "hypre"


class Multigrid(Context):
    """For k ≥ 2 or a system. Its PCMG has the prefix `nodes_`."""

    _structure: object = None
    _interpolation: PETSc.Mat = None
    _elimination: Elimination | None = None

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """A small change of the matrix keeps the levels."""
        comm = A.comm.tompi4py()
        system = self._system
        is_free = system.is_free
        diagonal = A.getDiagonal().array_r.copy()
        structure = system.layout, A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"], is_free.tobytes()
        is_like = self._cycle is not None and structure == self._structure
        is_like &= self._elimination is None or self._elimination.may_repeat
        if reduce(comm, is_like, MPI.LAND) and _is_near(comm, diagonal, self._diagonal, is_free):
            S = A if self._elimination is None else self._elimination(A)
            self._cycle.setOperators(S)
            if self._interpolation is not None:
                replace_values(self._coarse, self._galerkin(S, A))
        else:
            self.reset(pc)
            self._structure = structure
            self._diagonal: Array = diagonal
            self._create_levels(pc, system.layout, is_free)
        _set_up(self._cycle)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._elimination is None:
            self._cycle.apply(b, x)
        else:
            self._elimination.solve(self._cycle, b, x)

    def estimate(self, left: PETSc.Mat, right: PETSc.Mat) -> list[PETSc.Mat]:
        """For a part of a system, `Elimination.estimate`."""
        assert self._elimination is not None
        return self._elimination.estimate(left, right)

    def _create_levels(self, pc: PETSc.PC, layout: RowLayout, is_free: Array) -> None:
        A = S = pc.getOperators()[1]
        comm = A.comm.tompi4py()
        scale = _scales(A, layout, is_free)
        self._cycle = nested(pc, A, prefix="nodes_")
        self._owned = [self._cycle]
        self._interpolation = self._elimination = None
        if scale is not None or reduce(comm, bool((layout.rows.places < 0).any()), MPI.LOR):
            self._elimination = Elimination(layout, scale)
            self._owned.append(self._elimination)
            S = self._elimination(A)
            self._cycle.setOperators(S)
        self._interpolation, vertices = layout.from_vertices(A, is_free)
        self._cycle.setType("mg" if self._interpolation.size[1] else "sor")
        self._owned.append(self._interpolation)
        if self._interpolation.size[1]:
            self._add_coarse_level(A, S, layout, vertices)
        else:
            self._interpolation = None
        self._cycle.setFromOptions()

    def _add_coarse_level(
        self, A: PETSc.Mat, S: PETSc.Mat, layout: RowLayout, vertices: Array
    ) -> None:
        """Give PCMG the functions of some `vertices`, which has a row of components for each."""
        self._block_size = vertices.shape[1]
        self._coarse = self._galerkin(S, A)
        if layout.couplings.is_elastic:
            _set_rigid_motions(self._coarse, layout, layout.rows.points[vertices[:, 0]])
        self._cycle.setMGLevels(2)
        self._cycle.setMGInterpolation(1, self._interpolation)
        self._cycle.getMGCoarseSolve().setOperators(self._coarse)
        self._owned.append(self._coarse)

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


def _set_up(cycle: PETSc.PC) -> None:
    # On one rank, GAMG's products take half the time this way.
    with temporary_options({"matptap_via": "rap"} if cycle.comm.size == 1 else {}):
        cycle.setUp()


def _is_near(comm: MPI.Comm, diagonal: Array, old: Array, is_free: Array) -> bool:
    """Whether a matrix's free rows have changed by about one modest factor."""
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.log(diagonal / old)[is_free], nan=np.inf)
    high, low = reduce(comm, [each.max(initial=-np.inf) for each in (ratios, -ratios)], MPI.MAX)
    return bool(high + low < np.log(_CHANGE) and max(high, low) < np.log(_UNSCALED))


def _scales(A: PETSc.Mat, layout: RowLayout, is_free: Array) -> Array | None:
    """Factors for the nodes' rows and columns, by which each field's largest diagonal entry is 1.

    SOR's test for a zero pivot is absolute, and a permeability may be 1e-20. A scalar of ordinary
    size gets none, which spares it a copy of its matrix.
    """
    space = layout.space
    diagonal = np.abs(A.getDiagonal().array_r)
    fields = np.repeat(np.arange(len(space.spans)), [len(span) for span in space.spans])
    for span in space.vectors(layout.dim):
        fields[span] = fields[span[0]]
    largest = np.zeros(len(space.spans))
    own = fields[layout.components]
    np.maximum.at(largest, own, diagonal * is_free)
    largest = reduce(A.comm.tompi4py(), largest, MPI.MAX)
    if not layout.is_system and 1 / _UNSCALED < largest[0] < _UNSCALED**2:
        return None
    sizes = np.where(is_free, largest[own], diagonal)[layout.rows.places >= 0]
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


def _blocked(A: PETSc.Mat, size: int) -> PETSc.Mat:
    """A copy of A that knows its block size. A is destroyed."""
    B = PETSc.Mat().create(A.comm)
    B.setSizes(A.sizes, size)
    B.setType(PETSc.Mat.Type.AIJ)
    B.setPreallocationCSR(A.getValuesCSR())
    A.destroy()
    return B


def _set_rigid_motions(A: PETSc.Mat, layout: RowLayout, x: Array) -> None:
    """Give a matrix of vertices at points x each constant, and the rotations of each vector."""
    comm = A.comm.tompi4py()
    nodal = layout.nodal
    dim = layout.dim
    x = x - reduce(comm, x.sum(axis=0)) / reduce(comm, len(x))
    modes = [np.tile(unit, (len(x), 1)) for unit in np.eye(len(nodal))]
    for span in layout.space.vectors(dim):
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
