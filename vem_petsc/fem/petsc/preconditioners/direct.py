"""Direct solvers. PETSc's own LU is the fastest on small systems, but it does not pivot."""

import contextlib

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.preconditioners.base import Context, Preconditioner
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, offsets_of

SMALL = 4000
"""Unknowns, up to which LU is as fast as multigrid."""

# The number of matrix entries up to which factors beat multigrid: at order 1, and at higher orders.
_CHEAP = 4e5, 2.5e5
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}

# PETSc's test for a zero pivot is absolute, and fails on meshes of micrometres.
TINY_PIVOTS = {"pc_factor_zeropivot": 1e-300, "redundant_pc_factor_zeropivot": 1e-300}


def has_mumps() -> bool:
    """Whether PETSc was built with MUMPS."""
    return PETSc.Sys.hasExternalPackage("mumps")


def fastest(ranks: int, size: int, pivots: bool = False) -> Preconditioner:
    """The fastest LU, or the fastest that `pivots`. Each rank factorises a small matrix whole."""
    if (size > SMALL and has_mumps()) or (pivots and not has_mumps()):
        return pivoting()
    serial = pivoting() if pivots else Preconditioner("lu", is_exact=True)
    if ranks == 1:
        return serial
    return Preconditioner("redundant", serial.prefixed("redundant_"), is_exact=True)


def pivoting() -> Preconditioner:
    """An LU that pivots: by MUMPS if PETSc has it, or else by SciPy on one rank."""
    if has_mumps():
        return Preconditioner("lu", _MUMPS, is_exact=True)
    return Preconditioner("python", is_exact=True, context=PivotingLU)


def is_cheap(entries: float, degree: int) -> bool:
    """Whether `by_minimum_degree` beats multigrid for a scalar on one rank."""
    return has_mumps() and entries <= _CHEAP[degree > 1]


def by_minimum_degree(is_symmetric: bool) -> Preconditioner:
    """MUMPS's Cholesky or LU with its quickest ordering, which is the best for small matrices."""
    options = _MUMPS | {"mat_mumps_icntl_7": 0}
    return Preconditioner("cholesky" if is_symmetric else "lu", options, is_exact=True)


def inverse_iteration(A: PETSc.Mat, scales: Array) -> tuple[Array, float]:
    """The vector that the inverse of a matrix stretches most, roughly, and by what factor.

    The inverse is that of the matrix whose rows are divided by some `scales`.
    """
    preconditioner = pivoting()
    settings = ProblemOptions(preconditioner.options, "singularity_")
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(settings.prefix)
    pc.setOperators(A)
    preconditioner.install(pc, settings)
    x, b = A.createVecs()
    x.array[:] = np.random.default_rng(A.comm.rank).standard_normal(x.local_size)
    with settings.active(), np.errstate(all="ignore"):
        for _ in range(2):
            length = x.norm()
            b.array[:] = scales * x.array_r / length
            pc.apply(b, x)
    pc.destroy()
    return x.array_r.copy(), x.norm()


def to_root(comm: MPI.Comm, count: int) -> Exchange:
    """A plan that gathers so many rows of each rank on rank 0."""
    return Exchange(comm, np.zeros(count, np.int64))


def gathered(A: PETSc.Mat) -> scipy.sparse.csr_array:
    """The whole matrix on rank 0, and no rows elsewhere."""
    comm = A.comm.tompi4py()
    indptr, indices, values = A.getValuesCSR()
    sizes = to_root(comm, len(indptr) - 1).send(np.diff(indptr))
    entries = to_root(comm, len(values))
    parts = entries.send(values), entries.send(indices), offsets_of(sizes)
    return scipy.sparse.csr_array(parts, shape=(len(sizes), A.size[1]))


class PivotingLU(Context):
    """SciPy's SuperLU on rank 0."""

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        self._plan = to_root(A.comm.tompi4py(), A.local_size[0])
        self._factors = None
        matrix = gathered(A)
        sizes = abs(matrix) @ np.ones(A.size[1])
        if len(sizes) and (sizes > 0).all():
            self._scale = 1 / sizes  # Without it, the units of a row would choose the pivots.
            scaled = scipy.sparse.csc_matrix(scipy.sparse.diags(self._scale) @ matrix)
            with contextlib.suppress(RuntimeError, MemoryError):
                self._factors = scipy.sparse.linalg.splu(scaled)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        load = self._plan.send(b.array_r)
        values = load * np.nan if self._factors is None else self._factors.solve(self._scale * load)
        x.array[:] = self._plan.reply(values)
