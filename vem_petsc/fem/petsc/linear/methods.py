"""Which linear solver a matrix gets, unless the user chooses one."""

from typing import Any

import numpy as np

from vem_petsc.fem.petsc.assembly.row_layout import EdgeLayout, hierarchy_of
from vem_petsc.fem.petsc.options import Settings
from vem_petsc.fem.petsc.preconditioners.direct import (
    SMALL,
    cheap_factors,
    direct_options,
    pivoting_options,
)
from vem_petsc.fem.petsc.preconditioners.multigrid import multigrid_options
from vem_petsc.fem.petsc.preconditioners.saddle_point import SADDLE_POINT
from vem_petsc.parallel.runtime import PETSc

RTOL = 1e-12

PATIENCE = 300
"""Iterations of the default multigrid, after which LU takes over."""

_LONG_ROW = 400  # Entries. Cells of very many sides give dense blocks, which only BLAS makes cheap.
_FEW = 20_000  # Entries, up to which PETSc's own LU is the fastest.
_VERTEX_ROW = 13  # The entries of a row at order 1, on hexagons.
_TRIANGLE_ROW = 5  # The entries in the row of an edge between two triangles.
_TUNING = "pc_", "mat_", "mg_", "nodes_"


def default_options(
    A: PETSc.Mat, symmetric: bool, settings: Settings, is_changing: bool = False
) -> dict[str, Any]:
    """The options of the default solver for one of our matrices.

    If the matrix `is_changing` between solves, multigrid follows it more cheaply than factors do.
    """
    hierarchy, comm, is_small = hierarchy_of(A), A.comm.tompi4py(), A.size[0] <= SMALL
    assert hierarchy is not None
    families, is_elastic = hierarchy.space.families, hierarchy.couplings.is_elastic
    is_elliptic = hierarchy.suits_multigrid and len(hierarchy.nodal) == len(families)
    is_definite = symmetric and (is_elliptic or not hierarchy.is_system)
    krylov = {"ksp_type": "cg" if is_definite else "gmres", "ksp_rtol": RTOL}
    entries = A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_allocated"]
    if entries > _LONG_ROW * len(families) * A.size[0]:
        return krylov | pivoting_options()

    if isinstance(hierarchy, EdgeLayout) and A.size[0] > SMALL // 2:
        # With one node on each edge, only triangles have far fewer vertices, and determine them.
        is_triangular = entries <= _TRIANGLE_ROW * A.size[0]
        return krylov | multigrid_options(None if is_triangular else families[0].degree)

    # Options that tune an inner solver are meant for the one that the size alone would choose.
    may_factor = is_elliptic and not hierarchy.is_system and not settings.chosen(*_TUNING)
    may_factor &= comm.size == 1 and entries > _FEW and (is_small or not is_changing)
    if may_factor and (factors := cheap_factors(entries, families[0].degree, symmetric)):
        return krylov | factors
    if is_small or not hierarchy.suits_multigrid:
        return krylov | factor_options(A)

    degree, coarse = None if hierarchy.is_system else families[0].degree, None
    if may_factor and degree != 1:
        vertices = int(np.count_nonzero(hierarchy.rows.places == 0))
        coarse = cheap_factors(_VERTEX_ROW * vertices, 1, symmetric)
    cycle = multigrid_options(degree, is_elastic, coarse)
    if is_elastic and is_elliptic:
        cycle["ksp_max_it"] = PATIENCE // 3  # Or a nearly incompressible body would waste them.
    return krylov | cycle | ({} if is_elliptic else SADDLE_POINT)


def factor_options(A: PETSc.Mat) -> dict[str, Any]:
    """The options of an LU. A system may have zeros on its diagonal, and needs one that pivots."""
    hierarchy = hierarchy_of(A)
    is_system = hierarchy is not None and hierarchy.is_system
    return direct_options(A.comm.tompi4py(), A.size[0], pivots=is_system)
