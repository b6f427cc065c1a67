"""Recorded calls of instructions, laid out in memory so that they can run without Python."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from vem_petsc.kernels import linalg
from vem_petsc.kernels.machine import FIELDS, GROUP_STRIDE, HEADER, WORDS, Instruction, play
from vem_petsc.kernels.simd import BYTES
from vem_petsc.kernels.traced import Buffer, Place
from vem_petsc.utilities.arrays import Array

_CACHE_BYTES = 2**17  # The share of the L2 cache that the workspace may fill.
_PYTHON_BYTES = 2**22  # What it may fill if there are Python calls, whose overhead is far larger.


@dataclass(frozen=True, eq=False)
class PythonCall:
    """A Python function that takes the place of an instruction; see `machine.python_call`.

    Attributes:
        function: The function.
        constants: Its arguments that are the same in every run, by their positions.
    """

    function: Callable[..., None]
    constants: Mapping[int, object]

    def __call__(self, arrays: Sequence[Array]) -> None:
        """Call the function, with the arrays as its other arguments."""
        arguments: list[object] = list(arrays)
        for position, constant in self.constants.items():
            arguments.insert(position, constant)
        with np.errstate(all="ignore"):  # Like an instruction, it passes a NaN on in silence.
            self.function(*arguments)


class Call(NamedTuple):
    """A recorded call of an instruction. The instruction writes to the first of the `places`."""

    instruction: Instruction | PythonCall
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


class _View(NamedTuple):
    """An argument of a Python call: some entries of each group of the run's array `number`."""

    number: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def of(self, arrays: Sequence[Array]) -> Array:
        """The view itself, given all the arrays of a run."""
        array = arrays[self.number]
        start = array[0].ravel(order="K")[self.offset // array.itemsize :]
        return as_strided(start, (len(array), *self.shape), (array.strides[0], *self.strides))


class _Pause(NamedTuple):
    """A Python call with its traced arguments. It comes after the first `words` of a playlist."""

    words: int
    call: PythonCall
    views: Sequence[_View]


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

        def view_of(place: Place) -> _View:
            owner, offset, shape, strides = place
            assert isinstance(owner, Buffer)
            start = workspace_offsets.get(owner, 0)
            return _View(array_numbers.get(owner, 0), start + offset, shape[1:], strides[1:])

        # The addresses of constants are known now. The others stay offsets until `bind`.
        self._constants = []  # The words hold only addresses, so this list keeps the arrays alive.
        self._pauses = []
        words: list[int] = []
        positions = []
        numbers = []
        for instruction, option, places in calls:
            if isinstance(instruction, PythonCall):
                self._pauses.append(_Pause(len(words), instruction, list(map(view_of, places))))
                continue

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

    def bind(self, arrays: Sequence[Array], groups: int) -> Callable[[], None]:
        """A function that runs the calls on the contents of an array for each external buffer.

        Each group of an array must be contiguous. An array with a single group serves all groups.
        """
        if self._pauses:
            return functools.partial(self._play_with_pauses, arrays, groups)

        together = self._groups_within(_CACHE_BYTES, groups)
        all_arrays = [linalg.empty(together, self.workspace // BYTES), *arrays]
        words = self._words_for(all_arrays)
        return functools.partial(self._play, words, groups, together, all_arrays)

    def _groups_within(self, nbytes: int, groups: int) -> int:
        """How many groups a call takes together, as its overhead rivals the work on one group."""
        return max(min(nbytes // max(self.workspace, 1), groups), 1)

    def _words_for(self, arrays: Sequence[Array]) -> Array:
        """The words, with the addresses and the group strides of a run's arrays filled in."""
        addresses, strides = addresses_and_strides(arrays)
        words = self._words.copy()
        words[self._offset_positions] += addresses[self._array_numbers]
        words[self._offset_positions + GROUP_STRIDE] = strides[self._array_numbers]
        return words

    def _play(self, words: Array, groups: int, together: int, arrays: Sequence[Array]) -> None:
        """The `arrays` are an argument only so that they stay alive at their addresses."""
        play(words.copy(), self._moving, groups, together)

    def _play_with_pauses(self, arrays: Sequence[Array], groups: int) -> None:
        """Run the instructions and the Python calls. The large workspace lasts for one run."""
        together = self._groups_within(_PYTHON_BYTES, groups)
        workspace = linalg.empty(together, self.workspace // BYTES)
        none_moving = self._moving[:0]
        for first in range(0, groups, together):
            count = min(together, groups - first)
            parts = [array[first : first + count] if len(array) > 1 else array for array in arrays]
            all_arrays = [workspace[:count], *parts]
            words = self._words_for(all_arrays)

            start = 0
            for stop, call, views in self._pauses:
                play(words[start:stop], none_moving, count, count)
                call([view.of(all_arrays) for view in views])
                start = stop
            play(words[start:], none_moving, count, count)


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
