"""Make vectors, measure them, and orthonormalise them."""

import enum
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.keywords import check_ignorable


class Norm(enum.Enum):
    """The norms of a vector's entries."""

    l1 = PETSc.NormType.N1
    l2 = PETSc.NormType.N2
    linf = PETSc.NormType.INFINITY


def vector(map: IndexMap, bs: int = 1, dtype: npt.DTypeLike = np.float64) -> Vector:
    """A vector of zeros with `bs` entries for each index. Collective."""
    check_ignorable("dtype", dtype)
    if bs == 1:
        return Vector(map, map)
    ghosts = (bs * map.ghosts[:, None] + np.arange(bs)).ravel()
    entries = IndexMap(map.comm, bs * map.size_local, ghosts)
    return Vector(entries, map)


def norm(x: Vector, type: Norm = Norm.l2) -> float:
    """The norm of the owned entries of all ranks. Collective."""
    return float(x.petsc_vec.norm(type.value))


def orthonormalize(basis: Sequence[Vector]) -> None:
    """Make the vectors orthonormal, in place, by the modified Gram-Schmidt process."""
    for i, x in enumerate(basis):
        original_length = norm(x)
        for earlier in basis[:i]:
            x.array[:] -= x.petsc_vec.dot(earlier.petsc_vec) * earlier.array
        length = norm(x)
        if not length > 1e-12 * original_length:
            raise ValueError(f"vector {i} depends linearly on those before it.")
        x.array[:] /= length


def is_orthonormal(basis: Sequence[Vector], eps: float = 1e-12) -> bool:
    """Whether all the inner products are within `eps` of 0 or 1."""
    products = [[x.petsc_vec.dot(y.petsc_vec) for y in basis] for x in basis]
    return bool(np.abs(products - np.eye(len(basis))).max(initial=0) <= eps)
