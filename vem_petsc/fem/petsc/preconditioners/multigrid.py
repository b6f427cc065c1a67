"""The default preconditioner: p-multigrid from all the nodes to the vertices, and AMG below.

Any moments are eliminated first. PCMG then smooths the values at the nodes. Its coarse space holds
the functions that are linear along each edge, whose Galerkin matrix goes to GAMG or is factorised.

On the coarse level, the components of a system are interlaced vertex by vertex. For elasticity,
GAMG gets the rigid motions as its near null space.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.options import Options, extra_defaults, with_prefix
from vem_petsc.fem.petsc.preconditioners.base import Context, Preconditioner, nested_pc
from vem_petsc.fem.petsc.preconditioners.blocks import replace_values
from vem_petsc.fem.petsc.preconditioners.elimination import Elimination
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# The levels are kept until the ratio of any two diagonal entries has changed by this factor.
_MAX_CHANGE = 10.0
# The factor by which the entries of a matrix may grow or shrink before it is scaled anew.
_MAX_DRIFT = 1e3
# A rigid motion is dropped if Gram-Schmidt leaves less than this fraction of its length.
_DEPENDENT = 1e-8

_ONE_SOR_SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
# Two sweeps in opposite directions do as well as symmetric sweeps. A backward sweep reads memory
# slowly, so it is the one on the way down, which starts from zero and needs only half the matrix.
_NODAL_SMOOTHER: Options = {
    **with_prefix("mg_levels_", _ONE_SOR_SWEEP),
    **with_prefix("mg_levels_up_", _ONE_SOR_SWEEP),
    "pc_mg_distinct_smoothup": True,
    "mg_levels_pc_sor_local_backward": True,
    "mg_levels_up_pc_sor_local_forward": True,
}
_GAMG: Options = {
    **with_prefix("mg_levels_", _ONE_SOR_SWEEP),
    "pc_gamg_aggressive_coarsening": 0,  # A vertex has a dozen neighbours already.
    "pc_gamg_threshold": 0.03,
    "pc_gamg_threshold_scale": 0.4,  # Coarser levels would otherwise shrink slowly and fill in.
    "pc_gamg_coarse_eq_limit": 300,
    "pc_gamg_process_eq_limit": 1000,
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    "mg_coarse_sub_pc_factor_shift_type": "none",
}
# An aggregate of one vertex has no rotation, and leaves an empty row, which SOR and LU refuse.
_GAMG_WITH_ROTATIONS: Options = {
    **_GAMG,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_sub_pc_factor_zeropivot": 1e-14,
    "mg_coarse_sub_pc_factor_shift_type": "inblocks",
}


def multigrid(
    is_algebraic: bool, is_elastic: bool = False, coarse: Preconditioner | None = None
) -> Preconditioner:
    """The default multigrid.

    Args:
        is_algebraic: Whether to use GAMG alone, as for a scalar of order 1, which has no nodes but
            the vertices.
        is_elastic: Whether the near null space has rotations.
        coarse: The solver on the vertices, if it is not to be GAMG.
    """
    if is_algebraic:
        return Preconditioner("python", _GAMG, context=AlgebraicMultigrid)
    coarse = coarse or Preconditioner("gamg", _GAMG_WITH_ROTATIONS if is_elastic else _GAMG)
    options = {
        **_NODAL_SMOOTHER,
        "mg_coarse_ksp_type": "preonly",
        **coarse.as_options("mg_coarse_"),
    }
    return Preconditioner("python", with_prefix("nodes_", options), context=Multigrid)


def boomeramg() -> Preconditioner:
    """BoomerAMG, which beats GAMG for a scalar of order 1 on triangles and quadrilaterals."""
    return Preconditioner("python", context=ClassicalMultigrid)


class AlgebraicMultigrid(Context):
    """GAMG, which reads the options under the prefix of the outer PC."""

    _pc_type = "gamg"

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        if self._inner_pc is None:
            self._inner_pc = nested_pc(pc, A)
            self._owned = [self._inner_pc]
            self._inner_pc.setType(self._pc_type)
            self._inner_pc.setFromOptions()
        self._inner_pc.setOperators(A)
        _set_up(self._inner_pc)


class ClassicalMultigrid(AlgebraicMultigrid):
    """hypre's BoomerAMG in place of GAMG."""

    _pc_type = "hypre"


class Multigrid(Context):
    """The two-level method for k ≥ 2, or for a system. Its PCMG has the prefix `nodes_`."""

    _structure: object = None  # What must stay the same if the levels are to be reused.
    _diagonal: Array  # The diagonal of the matrix for which the levels were made.
    _interpolation: PETSc.Mat = None  # From the vertices to the nodes, unless no vertex is free.
    _elimination: Elimination | None = None

    def approximate_product(self, left: PETSc.Mat, right: PETSc.Mat) -> list[PETSc.Mat]:
        """Call `Elimination.approximate_product`. A system's block always has an elimination."""
        assert self._elimination is not None
        return self._elimination.approximate_product(left, right)

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Make the levels, or only update their matrices if A has changed little."""
        comm = A.comm.tompi4py()
        system = self._system
        is_free = system.is_free
        diagonal = A.getDiagonal().array_r.copy()
        num_entries = A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        structure = system.layout, num_entries, is_free.tobytes()

        may_reuse = self._inner_pc is not None and structure == self._structure
        may_reuse &= self._elimination is None or self._elimination.may_repeat
        if reduce(comm, may_reuse, MPI.LAND) and _is_near(comm, diagonal, self._diagonal, is_free):
            self._update_levels(A)
        else:
            self.reset(pc)
            self._structure = structure
            self._diagonal = diagonal
            self._create_levels(pc, A, system.layout, is_free)
        _set_up(self._inner_pc)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._elimination is None:
            self._inner_pc.apply(b, x)
        else:
            self._elimination.solve(self._inner_pc, b, x)

    def _update_levels(self, A: PETSc.Mat) -> None:
        S = A if self._elimination is None else self._elimination.schur_complement(A)
        self._inner_pc.setOperators(S)
        if self._interpolation is not None:
            replace_values(self._coarse_matrix, self._galerkin_matrix(S, A))

    def _create_levels(self, pc: PETSc.PC, A: PETSc.Mat, layout: RowLayout, is_free: Array) -> None:
        comm = A.comm.tompi4py()
        scale = _diagonal_scaling(A, layout, is_free)
        self._inner_pc = nested_pc(pc, A, prefix="nodes_")
        self._owned = [self._inner_pc]
        self._interpolation = None
        self._elimination = None

        # The elimination also does the scaling, so a matrix without moments may need one too.
        S = A
        has_moments = bool((layout.rows.places < 0).any())
        if scale is not None or reduce(comm, has_moments, MPI.LOR):
            self._elimination = Elimination(layout, scale)
            self._owned.append(self._elimination)
            S = self._elimination.schur_complement(A)
            self._inner_pc.setOperators(S)

        interpolation, vertex_rows = layout.from_vertices(A, is_free)
        self._owned.append(interpolation)
        _, coarse_size = interpolation.size
        if coarse_size:
            self._inner_pc.setType("mg")
            self._interpolation = interpolation
            self._add_coarse_level(A, S, layout, vertex_rows)
        else:
            self._inner_pc.setType("sor")
        self._inner_pc.setFromOptions()

    def _add_coarse_level(
        self, A: PETSc.Mat, S: PETSc.Mat, layout: RowLayout, vertex_rows: Array
    ) -> None:
        """Give PCMG a coarse level, whose unknowns are the `vertex_rows` (vertices, components)."""
        self._block_size = vertex_rows.shape[1]
        self._coarse_matrix = self._galerkin_matrix(S, A)
        if layout.couplings.is_elastic:
            points = layout.rows.points[vertex_rows[:, 0]]
            _set_near_null_space(self._coarse_matrix, layout, points)

        self._inner_pc.setMGLevels(2)
        self._inner_pc.setMGInterpolation(1, self._interpolation)
        self._inner_pc.getMGCoarseSolve().setOperators(self._coarse_matrix)
        self._owned.append(self._coarse_matrix)

    def _galerkin_matrix(self, S: PETSc.Mat, A: PETSc.Mat) -> PETSc.Mat:
        """The coarse matrix Pᵀ S P, which is marked as symmetric if A is.

        Two separate products take half the time of `ptap`, and hold no memory afterwards.
        """
        restriction = self._interpolation.transpose(PETSc.Mat())
        SP = S.matMult(self._interpolation)
        product = restriction.matMult(SP)
        is_blocked = self._block_size > 1
        coarse = _with_block_size(product, self._block_size) if is_blocked else product.copy()
        for matrix in (restriction, SP, product):
            matrix.destroy()

        is_known, is_symmetric = A.isSymmetricKnown()
        coarse.setOption(PETSc.Mat.Option.SYMMETRIC, is_known and is_symmetric)
        return coarse


def _set_up(pc: PETSc.PC) -> None:
    """Set a multigrid up. On one rank, the algorithm "rap" halves the time of GAMG's products."""
    with extra_defaults({"matptap_via": "rap"} if pc.comm.size == 1 else {}):
        pc.setUp()


def _is_near(comm: MPI.Comm, diagonal: Array, old_diagonal: Array, is_free: Array) -> bool:
    """Whether all the free entries of a diagonal have changed by about the same modest factor."""
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.log(diagonal / old_diagonal)[is_free], nan=np.inf)
    local_extremes = [changes.max(initial=-np.inf), (-changes).max(initial=-np.inf)]
    rise, fall = reduce(comm, local_extremes, MPI.MAX)
    return bool(rise + fall < np.log(_MAX_CHANGE) and max(rise, fall) < np.log(_MAX_DRIFT))


def _diagonal_scaling(A: PETSc.Mat, layout: RowLayout, is_free: Array) -> Array | None:
    """Factors for the nodes' rows and columns that make each field's largest diagonal entry 1.

    SOR's test for a zero pivot is absolute, and a permeability may be 1e-20. For one field
    of ordinary size the result is None, which spares a copy of the matrix.
    """
    space = layout.space
    num_fields = len(space.spans)
    field_of_components = np.repeat(np.arange(num_fields), [len(span) for span in space.spans])
    for span in space.vectors(layout.dim):  # A vector may be given as several scalar fields.
        field_of_components[span] = field_of_components[span[0]]
    field_of_rows = field_of_components[layout.components]

    diagonal = np.abs(A.getDiagonal().array_r)
    largest = np.zeros(num_fields)
    np.maximum.at(largest, field_of_rows, diagonal * is_free)
    largest = reduce(A.comm.tompi4py(), largest, MPI.MAX)
    if not field_of_components.any() and 1 / _MAX_DRIFT < largest[0] < _MAX_DRIFT**2:
        return None

    is_node = layout.rows.places >= 0
    sizes = np.where(is_free, largest[field_of_rows], diagonal)[is_node]
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


def _with_block_size(A: PETSc.Mat, block_size: int) -> PETSc.Mat:
    """Copy a matrix, and give the copy a block size."""
    blocked = PETSc.Mat().create(A.comm)
    blocked.setSizes(A.sizes, block_size)
    blocked.setType(PETSc.Mat.Type.AIJ)
    blocked.setPreallocationCSR(A.getValuesCSR())
    return blocked


def _set_near_null_space(A: PETSc.Mat, layout: RowLayout, points: Array) -> None:
    """Set the rigid motions as the near null space of A, whose vertices lie at `points`."""
    comm = A.comm.tompi4py()
    centre = reduce(comm, points.sum(axis=0)) / reduce(comm, len(points))

    basis: list[PETSc.Vec] = []
    for motion in _rigid_motions(layout, points - centre):
        vector = A.createVecRight()
        vector.array[:] = motion.ravel()
        length = vector.norm()
        for _ in range(2):  # Gram-Schmidt, with one reorthogonalisation.
            for earlier in basis:
                vector.axpy(-vector.dot(earlier), earlier)
        # If all the points are on one line, the rotation about that line moves none of them.
        if vector.normalize() > _DEPENDENT * length:
            basis.append(vector)

    null_space = PETSc.NullSpace().create(vectors=basis, comm=comm)
    A.setNearNullSpace(null_space)
    null_space.destroy()
    for vector in basis:
        vector.destroy()


def _rigid_motions(layout: RowLayout, x: Array) -> Iterator[Array]:
    """A constant in each component, then each vector's rotations, as (points, nodal components)."""
    nodal = layout.nodal
    for unit in np.eye(len(nodal)):
        yield np.tile(unit, (len(x), 1))

    for span in layout.space.vectors(layout.dim):
        for i, j in itertools.combinations(range(layout.dim), 2):
            rotation = np.zeros((len(x), len(nodal)))
            rotation[:, nodal.index(span[i])] = -x[:, j]
            rotation[:, nodal.index(span[j])] = x[:, i]
            yield rotation
