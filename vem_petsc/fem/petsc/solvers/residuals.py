"""The measure by which every solution is accepted: its true residual, free of units.

Each equation is divided by the size of its row. So neither the units of the unknown nor those of
a coefficient matter, and a region of small coefficients counts as much as any other.
"""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc

EPSILON = float(np.finfo(float).eps)


def row_sizes(A: PETSc.Mat) -> Array:
    """About the 2-norm of each owned row, from the diagonal and two products with random vectors.

    The result is kept until the matrix changes.
    """
    state, sizes = A.getAttr("row sizes") or (None, np.zeros(0))
    if state != A.stateGet():
        probe, image = A.createVecs()
        A.getDiagonal(image)
        sizes, random = np.abs(image.array_r), np.random.default_rng(A.comm.rank)
        for _ in range(2):
            probe.array[:] = random.uniform(-1, 1, probe.local_size)
            A.mult(probe, image)
            np.maximum(sizes, np.abs(image.array_r), out=sizes)
        A.setAttr("row sizes", (A.stateGet(), sizes))
    return sizes


def scaled(values: Array, sizes: Array) -> Array:
    """A residual or a load, divided by the sizes of its rows. An empty row gives 0 or infinity."""
    with np.errstate(all="ignore"):
        return np.where(values == 0, 0.0, values / sizes)


def norms(comm: MPI.Comm, *arrays: Array) -> Array:
    """The 2-norm of each array of owned entries, in one collective."""
    with np.errstate(all="ignore"):
        return np.sqrt(reduce(comm, [each @ each for each in arrays]))


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude on any rank, which is infinite if there is a NaN."""
    own = np.abs(values).max(initial=0)
    return float(reduce(comm, np.inf if np.isnan(own) else own, MPI.MAX))


def backward_error(comm: MPI.Comm, residual: Array, x: Array, b: Array, sizes: Array) -> float:
    """The relative change of the rows of A x = b that would make x exact; infinite for NaN."""
    error, *scales = norms(comm, scaled(residual, sizes), x, scaled(b, sizes))
    if not np.isfinite([error, *scales]).all():
        return np.inf
    return float(error / sum(scales)) if error else 0.0
