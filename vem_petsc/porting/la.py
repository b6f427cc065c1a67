"""Vectors of owned values and ghosts, without PETSc's interface."""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from vem_petsc.fem.keywords import check_ignorable
from vem_petsc.fem.vector import Vector
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

__all__ = ["InsertMode", "Norm", "Vector", "is_orthonormal", "norm", "orthonormalize", "vector"]


class InsertMode(enum.Enum):
    """What `Vector.scatter_reverse` does with the ghosts' values."""

    add = PETSc.InsertMode.ADD_VALUES
    insert = PETSc.InsertMode.INSERT_VALUES


class Norm(enum.Enum):
    """The norms of a vector's entries."""

    l1 = PETSc.NormType.N1
    l2 = PETSc.NormType.N2
    linf = PETSc.NormType.INFINITY


def vector(map: IndexMap, bs: int = 1, dtype: Any = np.float64) -> Vector:
    """A vector of zeros with `bs` entries for each index. Collective."""
    check_ignorable("dtype", dtype)
    ghosts = (bs * map.ghosts[:, None] + np.arange(bs)).ravel()
    return Vector(map if bs == 1 else IndexMap(map.comm, bs * map.size_local, ghosts), map)


def norm(x: Vector, type: Norm = Norm.l2) -> float:
    """The norm of the owned entries of all ranks. Collective."""
    return float(x.petsc_vec.norm(type.value))


def orthonormalize(basis: Sequence[Vector]) -> None:
    """The Gram-Schmidt process, in place."""
    for i, x in enumerate(basis):
        before = norm(x)
        for earlier in basis[:i]:
            x.array[:] -= x.petsc_vec.dot(earlier.petsc_vec) * earlier.array
        if not (length := norm(x)) > 1e-12 * before:
            raise ValueError(f"vector {i} depends linearly on those before it.")
        x.array[:] /= length


def is_orthonormal(basis: Sequence[Vector], eps: float = 1e-12) -> bool:
    """Whether all the inner products are within `eps` of 0 or 1."""
    products = [[x.petsc_vec.dot(y.petsc_vec) for y in basis] for x in basis]
    return bool(np.abs(products - np.eye(len(basis))).max(initial=0) <= eps)


def scatter_reverse(self: Vector, mode: InsertMode) -> None:
    """Take the ghosts' values to their owners."""
    self.petsc_vec.ghostUpdate(mode.value, PETSc.ScatterMode.REVERSE)


def create_vector_wrap(x: Vector) -> PETSc.Vec:
    """The same as `x.petsc_vec`."""
    return x.petsc_vec


def ghost_update(x: PETSc.Vec, insert_mode: int, scatter_mode: int) -> None:
    """`x.ghostUpdate`, for a nest too. DOLFINx's demos call it as `la.petsc._ghost_update`."""
    for part in x.getNestSubVecs() if x.getType() == "nest" else [x]:
        part.ghostUpdate(insert_mode, scatter_mode)


def global_to_local(self: IndexMap, indices: npt.ArrayLike) -> Array:
    """The local indices of global ones, or -1 for those that this rank lacks."""
    known, wanted = np.append(self.local_to_global(np.arange(len(self))), -1), np.asarray(indices)
    order = np.argsort(known)
    rows = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(self))]
    return np.where((known[rows] == wanted) & (wanted >= 0), rows, -1).astype(np.int32)
