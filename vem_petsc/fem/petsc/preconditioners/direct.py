"""Direct solvers: PETSc's own LU, MUMPS, and SciPy's SuperLU where there is no MUMPS.

PETSc's own LU is the fastest on small systems, but it does not pivot.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.preconditioners.base import Context, Preconditioner
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, offsets_of

SMALL = 4000
"""The number of unknowns up to which LU is as fast as multigrid."""

TINY_PIVOTS = {"pc_factor_zeropivot": 1e-300, "redundant_pc_factor_zeropivot": 1e-300}
"""Options that disable PETSc's absolute test for a zero pivot, which micrometre meshes fail."""

INCOMPLETE_LU = Preconditioner("bjacobi", {"sub_pc_factor_zeropivot": 1e-300})
"""ILU(0) of each rank's diagonal block, which is nearly exact where a mass term dominates."""

# The number of matrix entries up to which MUMPS beats multigrid: at order 1, and at higher orders.
_CHEAP = 4e5, 2.5e5
# The same for the vertices of an elastic body, on which GAMG doubles the iterations.
_CHEAP_BODY = 60_000
# ICNTL(14) is the percentage of extra workspace, which MUMPS needs for the fill from pivoting.
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}  # The approximate minimum fill ordering.
# The number of unknowns from which nested dissection saves more time than its ordering takes.
_LARGE = 1_000_000


def has_mumps() -> bool:
    """Whether PETSc was built with MUMPS."""
    return PETSc.Sys.hasExternalPackage("mumps")


def fastest(
    ranks: int, size: int, pivots: bool = False, is_symmetric: bool = False
) -> Preconditioner:
    """The fastest factorisation of a matrix with `size` rows; with `pivots`, one that pivots.

    On several ranks, a small matrix is factorised redundantly: each rank does the whole of it.
    """
    if size > SMALL and has_mumps():
        return mumps(is_symmetric, by_minimum_fill=ranks == 1 and size < _LARGE)
    if pivots and not has_mumps():
        return pivoting()
    serial = pivoting() if pivots else Preconditioner("lu", is_exact=True)
    if ranks == 1:
        return serial
    return Preconditioner("redundant", serial.as_options("redundant_"), is_exact=True)


def pivoting() -> Preconditioner:
    """An LU that pivots: MUMPS if PETSc has it, or else SciPy's SuperLU on rank 0."""
    if has_mumps():
        return Preconditioner("lu", _MUMPS, is_exact=True)
    return Preconditioner("python", is_exact=True, context=PivotingLU)


def is_cheap(entries: float, degree: int) -> bool:
    """Whether `mumps` beats multigrid on one rank, for a scalar of some order."""
    at_order_one, at_higher_orders = _CHEAP
    return has_mumps() and entries <= (at_higher_orders if degree > 1 else at_order_one)


def is_cheap_body(vertices: int) -> bool:
    """Whether `mumps` beats GAMG on one rank, as the coarse solver of an elastic body."""
    return has_mumps() and vertices <= _CHEAP_BODY


def mumps(is_symmetric: bool, by_minimum_fill: bool = True) -> Preconditioner:
    """MUMPS's LU, or its LDLᵀ, which also pivots and so takes indefinite matrices.

    Without `by_minimum_fill`, MUMPS chooses the ordering: nested dissection, for a large matrix.
    """
    pc_type = "cholesky" if is_symmetric else "lu"
    options = _MUMPS | _MINIMUM_FILL if by_minimum_fill else _MUMPS
    return Preconditioner(pc_type, options, is_exact=True)


class WeakestMode(NamedTuple):
    """The result of inverse iteration.

    Attributes:
        vector: The owned entries of the vector that the inverse matrix stretches most.
        growth: The factor of that stretch, which estimates 1 over the smallest eigenvalue.
    """

    vector: Array
    growth: float


def inverse_iteration(A: PETSc.Mat, scales: Array) -> WeakestMode:
    """Two steps of inverse iteration from a random vector, on diag(scales)⁻¹ A."""
    lu = pivoting()
    options = ProblemOptions(lu.options, "singularity_")
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(A)
    lu.install(pc, options)

    x, b = A.createVecs()
    x.array[:] = np.random.default_rng(A.comm.rank).standard_normal(x.local_size)
    with options.active(), np.errstate(all="ignore"):
        for _ in range(2):
            length = x.norm()
            b.array[:] = scales * x.array_r / length
            pc.apply(b, x)
    pc.destroy()
    return WeakestMode(x.array_r.copy(), x.norm())


def to_root(comm: MPI.Comm, count: int) -> Exchange:
    """An exchange that sends this rank's `count` rows to rank 0."""
    return Exchange(comm, np.zeros(count, np.int64))


def gathered(A: PETSc.Mat) -> scipy.sparse.csr_array:
    """The whole matrix on rank 0, and a matrix without rows on the other ranks."""
    comm = A.comm.tompi4py()
    indptr, indices, values = A.getValuesCSR()
    row_lengths = to_root(comm, len(indptr) - 1).send(np.diff(indptr))
    by_entry = to_root(comm, len(values))
    csr = by_entry.send(values), by_entry.send(indices), offsets_of(row_lengths)
    return scipy.sparse.csr_array(csr, shape=(len(row_lengths), A.size[1]))


class PivotingLU(Context):
    """SciPy's SuperLU on rank 0. If the factorisation fails, the solutions are NaN."""

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        self._to_root = to_root(A.comm.tompi4py(), A.local_size[0])
        self._factors = None
        matrix = gathered(A)
        row_sums = abs(matrix) @ np.ones(A.size[1])
        if len(row_sums) and (row_sums > 0).all():
            # Without this equilibration, the units of the rows would choose the pivots.
            self._row_scales = 1 / row_sums
            scaled = scipy.sparse.csc_matrix(scipy.sparse.diags(self._row_scales) @ matrix)
            with contextlib.suppress(RuntimeError, MemoryError):
                self._factors = scipy.sparse.linalg.splu(scaled)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        load = self._to_root.send(b.array_r)
        if self._factors is None:
            solution = load * np.nan
        else:
            solution = self._factors.solve(self._row_scales * load)
        x.array[:] = self._to_root.reply(solution)
