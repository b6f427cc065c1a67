"""Record what a Python function does to one group of cells, and repeat it for many.

Run as it stands, such a function takes a whole batch through one step after another, and every
intermediate result passes through memory. Its tape takes one group through all the steps, without
Python, and keeps those results in a workspace that fits the processor's cache.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.kernels.machine import FIELDS, WORDS, play, recording
from vem_petsc.kernels.traced import Buffer, Place, Traced
from vem_petsc.utilities.arrays import Array

_CACHE_BYTES = 2**17  # The share of the L2 cache that the workspace may fill.

Arrays = Mapping[Hashable, Array]


class Recording:
    """The calls of instructions that have been recorded so far.

    Attributes:
        words: The calls, whose addresses still count from the start of each operand's owner.
        owners: For each such address, its position in `words` and that owner.
    """

    def __init__(self) -> None:
        self.words: list[int] = []
        self.owners: list[tuple[int, Any]] = []

    def add(self, function: int, option: int, operands: Sequence[Any]) -> None:
        """Record a call whose operands are arrays of one group."""
        places = [Place.of(each) for each in operands]
        if any(len(place.shape) != 3 or place.shape[0] > 1 for place in places):
            raise TypeError("an instruction on a tape takes one matrix for each operand.")
        self.add_places(function, option, places)

    def add_places(self, function: int, option: int, places: Sequence[Place]) -> None:
        """Record a call, given the places of its matrices."""
        words = self.words
        call = len(self.words) // WORDS
        words += function, option
        for owner, offset, shape, strides in places:
            if isinstance(owner, Buffer):
                owner.first = call if owner.first < 0 else owner.first
                owner.last = call
            self.owners.append((len(words), owner))
            words += offset, *shape[-2:], *strides[-2:], 0
        words += [0] * (WORDS - 2 - FIELDS * len(places))


class Tape:
    """A recorded function, which maps a dictionary of arrays in lanes to another.

    Args:
        function: It may use `linalg` and what `Traced` arrays support. Any array that it reads
            besides its inputs becomes a constant of the tape.
        inputs: Sample inputs (groups, ..., WIDTH). Later ones may differ in their values and in
            the number of groups.

    Attributes:
        workspace: The bytes that the intermediate results of one group take.
    """

    def __init__(self, function: Callable[[Arrays], Arrays], inputs: Arrays) -> None:
        calls = Recording()
        token = recording.set(calls)
        try:
            given = {name: Traced.new((1, *array.shape[1:])) for name, array in inputs.items()}
            outer = [each.buffer for each in given.values()]
            self._shapes: dict[Hashable, tuple[int, ...]] = {}
            results: Mapping[Hashable, Any] = function(given)
            for name, result in results.items():
                is_whole = result.view is result.buffer.places and result.buffer not in outer
                outer.append((result if is_whole else result.copy()).buffer)
                self._shapes[name] = result.shape[1:-1]
        finally:
            recording.reset(token)

        self._inputs = list(inputs)
        self._words = np.array(calls.words, np.int64)
        numbers = {buffer: number for number, buffer in enumerate(outer, 1)}
        inner = {b: None for _, b in calls.owners if isinstance(b, Buffer) and b not in numbers}
        starts, self.workspace = _arrange(list(inner))
        self._constants = []
        places = []
        arrays = []
        for position, owner in calls.owners:
            if isinstance(owner, Buffer):
                self._words[position] += starts.get(owner, 0)
                places.append(position)
                arrays.append(numbers.get(owner, 0))
            else:
                self._words[position] += owner.ctypes.data
                self._constants.append(owner)
        self._places, self._arrays = np.array([places, arrays], np.int64)
        self._moving = self._places[self._arrays > 0]

    def __call__(self, inputs: Arrays, groups: int) -> Arrays:
        """The results for `groups` groups. An input with a single group is used for them all."""
        given = [np.ascontiguousarray(inputs[name], float) for name in self._inputs]
        results = {name: linalg.empty(groups, *shape) for name, shape in self._shapes.items()}
        # The overhead of a call rivals the work on a small matrix, so one call takes as many groups
        # as fit into the cache.
        together = max(min(_CACHE_BYTES // max(self.workspace, 1), groups), 1)
        arrays = [linalg.empty(together, self.workspace // linalg.BYTES), *given, *results.values()]
        starts, steps = np.array(
            [(each.ctypes.data, each.strides[0] * (len(each) > 1)) for each in arrays], np.int64
        ).T
        words = self._words.copy()
        words[self._places] += starts[self._arrays]
        words[self._places + FIELDS - 1] = steps[self._arrays]
        play(words, self._moving, groups, together)
        return results


def _arrange(buffers: Sequence[Buffer]) -> tuple[dict[Buffer, int], int]:
    """Put each buffer, in the order of first use, in the first gap between those still in use.

    Returns:
        Where each starts, and the bytes that they take together.
    """
    starts = {}
    total = 0
    in_use: list[tuple[float, int, int]] = [(math.inf, 0, 2**62)]  # The start, the end, last use.
    for buffer in buffers:
        in_use = [each for each in in_use if each[2] >= buffer.first]
        start = 0
        size = 8 * buffer.places.size
        gap = 0
        while in_use[gap][0] - start < size:
            start = in_use[gap][1]
            gap = gap + 1
        in_use.insert(gap, (start, start + size, buffer.last))
        starts[buffer] = start
        total = max(total, start + size)
    return starts, total
