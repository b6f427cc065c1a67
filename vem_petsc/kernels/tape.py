"""Tapes: record what a Python function does to one group of cells, and repeat that for many groups.

Run directly, such a function takes a whole batch of cells through one step after another, and every
intermediate result passes through main memory. A *tape* is the list of the function's calls of
instructions. It takes one group through all the steps, without Python, and keeps the intermediate
results in a workspace that fits into the processor's cache.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.kernels.machine import FIELDS, GROUP_STRIDE, HEADER, WORDS, play, recording
from vem_petsc.kernels.simd import BYTES
from vem_petsc.kernels.traced import Buffer, Operand, Place, Traced
from vem_petsc.utilities.arrays import Array

_CACHE_BYTES = 2**17  # The share of the L2 cache that the workspace may fill.

Arrays = Mapping[Hashable, Array]
"""The inputs or the results of a tape: arrays (groups, ..., WIDTH), by their names."""


class Recording:
    """The calls of instructions that have been recorded so far.

    Attributes:
        words: The calls, in the format of `machine`. In place of each operand's address, they hold
            its offset from the start of the buffer or the constant array that owns it.
        owners: For each position in `words` that holds such an offset, the buffer or the array.
    """

    def __init__(self) -> None:
        self.words: list[int] = []
        self.owners: dict[int, Buffer | Array] = {}

    def add(self, function: int, option: int, operands: Sequence[Operand]) -> None:
        """Record a call whose operands are arrays (1, rows, columns, WIDTH)."""
        places = [Place.of(operand) for operand in operands]
        if any(len(place.shape) != 3 or place.shape[0] > 1 for place in places):
            raise TypeError("an instruction on a tape takes one matrix for each operand.")
        self.add_places(function, option, places)

    def add_places(self, function: int, option: int, places: Sequence[Place]) -> None:
        """Record a call, given the places of its matrices."""
        words = self.words
        call = len(words) // WORDS
        words += [function, option]

        for owner, offset, shape, strides in places:
            if isinstance(owner, Buffer):
                if owner.first_use < 0:
                    owner.first_use = call
                owner.last_use = call
            self.owners[len(words)] = owner
            words += [offset, *shape[-2:], *strides[-2:], 0]  # The group stride is set later.

        words += [0] * (WORDS - HEADER - FIELDS * len(places))  # The absent operands.


class Tape:
    """A recorded function, which maps one dictionary of arrays in lanes to another.

    Args:
        function: The function to record. It may use `linalg`, and whatever `Traced` arrays support.
            Any array that it reads besides its inputs becomes a constant of the tape.
        inputs: Sample inputs (groups, ..., WIDTH). Later inputs may differ from these in their
            values and in the number of groups.

    Attributes:
        workspace: The bytes that the intermediate results of one group take.
    """

    def __init__(self, function: Callable[[Arrays], Arrays], inputs: Arrays) -> None:
        record, traced_inputs, results = _trace(function, inputs)
        self._input_names = list(inputs)
        self._result_shapes = {name: result.shape[1:-1] for name, result in results.items()}

        # Every run has its own arrays. Number 0 is the workspace; the inputs and results follow.
        external = [*traced_inputs.values(), *results.values()]
        array_numbers = {array.buffer: number for number, array in enumerate(external, 1)}
        buffers = dict.fromkeys(
            owner for owner in record.owners.values() if isinstance(owner, Buffer)
        )
        intermediates = [buffer for buffer in buffers if buffer not in array_numbers]
        workspace_offsets, self.workspace = _allocate(intermediates)

        # The addresses of constants are known now. The others stay offsets until the tape runs.
        self._words = np.array(record.words, np.int64)
        self._constants = []  # The words hold only addresses, so this list keeps the arrays alive.
        positions = []
        numbers = []
        for position, owner in record.owners.items():
            if isinstance(owner, Buffer):
                self._words[position] += workspace_offsets.get(owner, 0)
                positions.append(position)
                numbers.append(array_numbers.get(owner, 0))
            else:
                self._words[position] += owner.ctypes.data
                self._constants.append(owner)

        # Where the words hold offsets, and into which of a run's arrays each offset points.
        self._offset_positions = np.array(positions, np.int64)
        self._array_numbers = np.array(numbers, np.int64)
        self._moving = self._offset_positions[self._array_numbers > 0]

    def __call__(self, inputs: Arrays, groups: int) -> Arrays:
        """The results for `groups` groups. An input that has a single group is used for all."""
        input_arrays = [np.ascontiguousarray(inputs[name], float) for name in self._input_names]
        results = {
            name: linalg.empty(groups, *shape) for name, shape in self._result_shapes.items()
        }

        # The overhead of a call rivals the work on a small matrix, so each call takes as many
        # groups together as fit into the cache.
        groups_in_cache = _CACHE_BYTES // max(self.workspace, 1)
        together = max(min(groups_in_cache, groups), 1)
        workspace = linalg.empty(together, self.workspace // BYTES)

        arrays = [workspace, *input_arrays, *results.values()]
        addresses = np.array([array.ctypes.data for array in arrays], np.int64)
        strides = np.array(
            [array.strides[0] if len(array) > 1 else 0 for array in arrays], np.int64
        )

        words = self._words.copy()
        words[self._offset_positions] += addresses[self._array_numbers]
        words[self._offset_positions + GROUP_STRIDE] = strides[self._array_numbers]
        play(words, self._moving, groups, together)
        return results


def _trace(
    function: Callable[[Arrays], Arrays], inputs: Arrays
) -> tuple[Recording, dict[Hashable, Traced], dict[Hashable, Traced]]:
    """Run a function on traced arrays that have the shape of one group of the inputs.

    Returns:
        The recorded calls, the traced inputs, and the traced results. Each result fills a whole
        buffer, which it shares with no input and no other result.
    """
    record = Recording()
    traced_inputs = {name: Traced.new((1, *array.shape[1:])) for name, array in inputs.items()}
    taken = {array.buffer for array in traced_inputs.values()}
    traced_function = cast(Callable[[Mapping[Hashable, Traced]], dict[Hashable, Traced]], function)

    results = {}
    token = recording.set(record)
    try:
        for name, result in traced_function(traced_inputs).items():
            fills_buffer = result.view is result.buffer.dummy
            if not fills_buffer or result.buffer in taken:
                result = result.copy()
            taken.add(result.buffer)
            results[name] = result
    finally:
        recording.reset(token)
    return record, traced_inputs, results


class _Allocation(NamedTuple):
    """A range of bytes in the workspace, and the number of the last call that uses it."""

    start: int
    stop: int
    last_use: int


def _allocate(buffers: Iterable[Buffer]) -> tuple[dict[Buffer, int], int]:
    """Lay out buffers in the workspace by first fit.

    The buffers must come in the order of their first use. Each takes the first gap that is large
    enough between the buffers that are still in use.

    Returns:
        The offset of each buffer, and the size of the workspace, in bytes.
    """
    offsets = {}
    workspace = 0
    live: list[_Allocation] = []  # In the order of their offsets.
    for buffer in buffers:
        live = [allocation for allocation in live if allocation.last_use >= buffer.first_use]
        size = 8 * buffer.dummy.size

        start = 0
        slot = 0
        while slot < len(live) and live[slot].start - start < size:
            start = live[slot].stop
            slot += 1

        live.insert(slot, _Allocation(start, start + size, buffer.last_use))
        offsets[buffer] = start
        workspace = max(workspace, start + size)
    return offsets, workspace
