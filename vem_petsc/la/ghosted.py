"""The vector that holds a function's values on one rank."""

import enum
from collections.abc import Callable

import numpy as np

from vem_petsc.parallel.index_map import IndexMap, with_ghosts
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.advice import Unavailable
from vem_petsc.utilities.arrays import Array


class InsertMode(enum.Enum):
    """What `Vector.scatter_reverse` does with the ghosts' values."""

    add = PETSc.InsertMode.ADD_VALUES
    insert = PETSc.InsertMode.INSERT_VALUES


def _uncached(method: Callable[..., object]) -> Callable[..., object]:
    """Wrap a method of `Vec`, so that the method neither uses nor leaves a cached norm."""

    def call(vec: PETSc.Vec, *arguments: object, **keywords: object) -> object:
        vec.stateIncrease()
        result = method(vec, *arguments, **keywords)
        vec.stateIncrease()
        return result

    call.__doc__ = method.__doc__
    return call


class _SharedVec(PETSc.Vec):
    """A vector whose memory may change without PETSc's knowledge.

    PETSc caches a vector's norms until the vector's state counter increases. A stale norm would be
    returned and passed on to copies, and a vector whose cached norm is 0 would not be zeroed. So
    the methods that touch that cache are wrapped.
    """

    norm = _uncached(PETSc.Vec.norm)
    normBegin = _uncached(PETSc.Vec.normBegin)
    normalize = _uncached(PETSc.Vec.normalize)
    copy = _uncached(PETSc.Vec.copy)
    set = _uncached(PETSc.Vec.set)
    zeroEntries = _uncached(PETSc.Vec.zeroEntries)
    localForm = _uncached(PETSc.Vec.localForm)


class Vector:
    """A rank's owned values, followed by its ghosts, which are copies of other ranks' values.

    Attributes:
        index_map: How the values are spread over the ranks, in blocks.
        block_size: The number of values in a block.
    """

    norm = Unavailable("use la.norm(x)")

    def __init__(self, layout: IndexMap, blocks: IndexMap | None = None) -> None:
        self._layout = layout
        self.index_map = layout if blocks is None else blocks
        self.block_size = layout.size_global // max(self.index_map.size_global, 1)
        self._array = np.zeros(len(layout))
        self._vec: PETSc.Vec | None = None

    @property
    def array(self) -> Array:
        """The values. Assigning to a slice of this array changes the vector."""
        return self._array

    @array.setter
    def array(self, values: Array) -> None:
        self._array[:] = values

    @property
    def petsc_vec(self) -> PETSc.Vec:
        """A ghosted PETSc vector on the same memory. Collective at first use."""
        if self._vec is None:
            layout = self._layout
            ghosts = self.index_map.ghosts.astype(PETSc.IntType)
            sizes = layout.size_local, layout.size_global
            self._vec = _SharedVec().createGhostWithArray(
                ghosts, self._array, sizes, self.block_size, layout.comm
            )
        self.forget_norms()
        return self._vec

    def scatter_forward(self) -> None:
        """Copy the owners' values to their ghosts."""
        self._array[:] = with_ghosts(self._layout, self._array)
        self.forget_norms()

    def scatter_reverse(self, mode: InsertMode) -> None:
        """Take the ghosts' values to their owners."""
        self.petsc_vec.ghostUpdate(mode.value, PETSc.ScatterMode.REVERSE)

    def forget_norms(self) -> None:
        """Tell PETSc that the values have changed.

        Reading `array` must not call this method. If only one rank forgot a norm, that rank would
        wait for ever for the others to join in computing it again.
        """
        if self._vec:
            self._vec.stateIncrease()
