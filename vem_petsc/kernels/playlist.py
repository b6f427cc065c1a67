"""Recorded calls of instructions, laid out in memory so that they can run without Python."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.kernels.machine import FIELDS, GROUP_STRIDE, HEADER, WORDS, Instruction, play
from vem_petsc.kernels.simd import BYTES
from vem_petsc.kernels.traced import Buffer, Place
from vem_petsc.utilities.arrays import Array

_CACHE_BYTES = 2**17  # The share of the L2 cache that the workspace may fill.


class Call(NamedTuple):
    """A recorded call of an instruction. The instruction writes to the first of the `places`."""

    instruction: Instruction
    option: int
    places: Sequence[Place]

    @property
    def target(self) -> Buffer:
        """The buffer that is written."""
        return next(self.buffers)

    @property
    def buffers(self) -> Iterator[Buffer]:
        """The buffers of the operands that are not constants, starting with the one written."""
        return (place.owner for place in self.places if isinstance(place.owner, Buffer))


class Playlist:
    """A sequence of calls in the format of `machine`.

    Args:
        calls: The calls.
        external: The buffers that each run gets as arrays. All other buffers share a workspace.

    Attributes:
        workspace: The bytes that the intermediate results of one group take.
    """

    def __init__(self, calls: Sequence[Call], external: Sequence[Buffer]) -> None:
        # The arrays of a run are numbered. Number 0 is the workspace, and the external ones follow.
        array_numbers = {buffer: number for number, buffer in enumerate(external, 1)}
        workspace_offsets, self.workspace = _allocate(calls, external)

        # The addresses of constants are known now. The others stay offsets until `bind`.
        self._constants = []  # The words hold only addresses, so this list keeps the arrays alive.
        words: list[int] = []
        positions = []
        numbers = []
        for instruction, option, places in calls:
            words += [instruction.address, option]
            for owner, offset, shape, strides in places:
                if isinstance(owner, Buffer):
                    start = workspace_offsets.get(owner, 0)
                    positions.append(len(words))
                    numbers.append(array_numbers.get(owner, 0))
                else:
                    start = owner.ctypes.data
                    self._constants.append(owner)
                words += [start + offset, *shape[-2:], *strides[-2:], 0]  # See `bind` for the 0.
            words += [0] * (WORDS - HEADER - FIELDS * len(places))  # The absent operands.
        self._words = np.array(words, np.int64)

        # Where the words hold offsets, and into which of a run's arrays each offset points.
        self._offset_positions = np.array(positions, np.int64)
        self._array_numbers = np.array(numbers, np.int64)
        self._moving = self._offset_positions[self._array_numbers > 0]

    def bind(self, arrays: Sequence[Array], groups: int) -> "Playback":
        """Fill in the addresses and the group strides of an array for each external buffer.

        Each group of an array must be contiguous. An array with a single group serves all groups.
        """
        # The overhead of a call rivals the work on a small matrix, so each call takes as many
        # groups together as fit into the cache.
        groups_in_cache = _CACHE_BYTES // max(self.workspace, 1)
        together = max(min(groups_in_cache, groups), 1)
        all_arrays = [linalg.empty(together, self.workspace // BYTES), *arrays]

        addresses, strides = addresses_and_strides(all_arrays)
        words = self._words.copy()
        words[self._offset_positions] += addresses[self._array_numbers]
        words[self._offset_positions + GROUP_STRIDE] = strides[self._array_numbers]
        return Playback(words, self._moving, groups, together, [*all_arrays, *self._constants])


class Playback(NamedTuple):
    """A playlist with its arrays. The attributes are the arguments of `machine.play`.

    `arrays` keeps alive all the memory that the words point to.
    """

    words: Array
    moving: Array
    groups: int
    together: int
    arrays: Sequence[Array]

    def run(self) -> None:
        """Run the calls on the present contents of the arrays."""
        play(self.words.copy(), self.moving, self.groups, self.together)


def addresses_and_strides(arrays: Sequence[Array]) -> Array:
    """(2, arrays), where each array starts, and the bytes from one of its groups to the next."""
    addresses = [array.ctypes.data for array in arrays]
    strides = [array.strides[0] if len(array) > 1 else 0 for array in arrays]
    return np.array([addresses, strides], np.int64)


class _Allocation(NamedTuple):
    """A range of bytes in the workspace, and the number of the last call that uses it."""

    start: int
    stop: int
    last_use: int


def _allocate(calls: Sequence[Call], external: Sequence[Buffer]) -> tuple[dict[Buffer, int], int]:
    """Lay out the intermediate buffers in the workspace by first fit.

    In the order of their first use, each buffer takes the first gap that is large enough between
    the buffers that are still in use.

    Returns:
        The offset of each buffer, and the size of the workspace, in bytes.
    """
    first_uses: dict[Buffer, int] = {}
    last_uses: dict[Buffer, int] = {}
    for number, call in enumerate(calls):
        for buffer in call.buffers:
            first_uses.setdefault(buffer, number)
            last_uses[buffer] = number
    for buffer in external:
        first_uses.pop(buffer, None)

    offsets = {}
    workspace = 0
    live: list[_Allocation] = []  # In the order of their offsets.
    for buffer, first_use in first_uses.items():
        live = [allocation for allocation in live if allocation.last_use >= first_use]
        start = 0
        slot = 0
        while slot < len(live) and live[slot].start - start < buffer.nbytes:
            start = live[slot].stop
            slot += 1
        live.insert(slot, _Allocation(start, start + buffer.nbytes, last_uses[buffer]))
        offsets[buffer] = start
        workspace = max(workspace, start + buffer.nbytes)
    return offsets, workspace
