"""Split a tape into the calls that are made once, and those that are repeated.

A buffer is *variable* if its contents depend on an input that changes. The calls that write
variable buffers form the *repeated part*. All other calls form the *preparation*, and whatever the
repeated part reads of their results is *kept* for each group of cells.
"""

import weakref
from collections.abc import Collection, Hashable, Sequence

from vem_petsc.kernels import linalg
from vem_petsc.kernels.playlist import Call, Playlist
from vem_petsc.kernels.replay.native import HotSpot, hot_spot
from vem_petsc.kernels.replay.unrolling import signature_of
from vem_petsc.kernels.simd import BYTES
from vem_petsc.kernels.tape import Arrays, Recording, Tape
from vem_petsc.kernels.traced import Buffer
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache


class Split:
    """The two parts of a recording.

    Args:
        record: The recording.
        variable_inputs: The names of the inputs that change.
        results: The names of the results that are wanted. Calls that serve only others are dropped.

    Attributes:
        kept: The buffers that the preparation writes and the repeated part reads.
        fixed_inputs: The buffers of the inputs that do not change, by their names.
        reread: The names of those inputs that the repeated part reads too.
        calls: The calls of the repeated part.
        external: Its buffers that are given as arrays: the results, the inputs that change, those
            that are `reread`, and then the `kept` buffers.
        preparation: Takes the fixed inputs, and then the kept buffers.
        repeated: Takes the `external` buffers.
        signature: A key that is equal for repeated parts that make the same calls.
    """

    def __init__(
        self, record: Recording, variable_inputs: Sequence[Hashable], results: Sequence[Hashable]
    ) -> None:
        outputs = [record.results[name] for name in results]
        changing = [record.inputs[name] for name in variable_inputs]
        calls = _needed_calls(record.calls, outputs)
        too_large_to_keep = [call.target for call in calls if call.target.is_by_cell]
        variable = _variable_buffers(calls, [*outputs, *changing, *too_large_to_keep])
        self.calls = [call for call in calls if call.target in variable]
        once = [call for call in calls if call.target not in variable]

        read = dict.fromkeys(buffer for call in self.calls for buffer in call.buffers)
        prepared = {call.target for call in once}
        self.kept = [buffer for buffer in read if buffer in prepared]
        self.fixed_inputs = {
            name: buffer for name, buffer in record.inputs.items() if buffer not in variable
        }
        self.reread = [name for name, buffer in self.fixed_inputs.items() if buffer in read]

        reread_buffers = [self.fixed_inputs[name] for name in self.reread]
        self.external = [*outputs, *changing, *reread_buffers, *self.kept]
        self.preparation = Playlist(once, [*self.fixed_inputs.values(), *self.kept])
        self.repeated = Playlist(self.calls, self.external)
        self.signature = signature_of(self.calls, self.external)

    def prepare(self, fixed: Arrays, groups: int) -> list[Array]:
        """Run the preparation, and return the `reread` inputs followed by the `kept` buffers."""
        inputs = {name: linalg.contiguous(fixed[name]) for name in self.fixed_inputs}
        kept = _side_by_side(self.kept, groups)
        self.preparation.bind([*inputs.values(), *kept], groups)()
        return [*(inputs[name] for name in self.reread), *kept]


_splits: weakref.WeakKeyDictionary[Tape, Cache[Split]] = weakref.WeakKeyDictionary()


def split(
    tape: Tape, variable_inputs: tuple[Hashable, ...], results: tuple[Hashable, ...]
) -> Split:
    """The `Split` of a tape that has kept its recording."""
    record = tape.recording
    assert record is not None
    cache = _splits.setdefault(tape, Cache())
    return cache.get((variable_inputs, results), lambda: Split(record, variable_inputs, results))


class Replay:
    """The repeated part of a tape for some cells. Making a replay runs the preparation.

    Calling the replay reads the arrays `variable`, which it may overwrite, and fills `results`.
    Once enough groups have passed through equal repeated parts, machine code takes over. It gives
    the same results to the last bit.

    Attributes:
        nbytes: The memory of the kept buffers.
    """

    def __init__(
        self, parts: Split, fixed: Arrays, variable: Arrays, results: Arrays, groups: int
    ) -> None:
        self.nbytes = groups * sum(buffer.nbytes for buffer in parts.kept)
        self._arrays = [*results.values(), *variable.values(), *parts.prepare(fixed, groups)]
        self._groups = groups
        self._run = parts.repeated.bind(self._arrays, groups)

        arrays = dict(zip(parts.external, self._arrays, strict=True))
        self._hot_spot: HotSpot | None = hot_spot(
            parts.signature, parts.calls, arrays, len(results)
        )

    def __call__(self) -> None:
        if self._hot_spot is not None and self._hot_spot.warm_up(self._groups):
            if self._hot_spot.code is not None:
                self._run = self._hot_spot.code.bind(self._arrays, self._groups)
            self._hot_spot = None
        self._run()


def _side_by_side(buffers: Sequence[Buffer], groups: int) -> list[Array]:
    """An array for each buffer, such that all the data of one group are adjacent in memory."""
    sizes = [buffer.nbytes // BYTES for buffer in buffers]
    memory = linalg.empty(groups, sum(sizes))
    return linalg.split_rows(memory, sizes)


def _needed_calls(calls: Sequence[Call], results: Collection[Buffer]) -> list[Call]:
    """The calls on which some results depend."""
    needed = set(results)
    backwards = []
    for call in reversed(calls):
        if call.target in needed:
            needed.update(call.buffers)
            backwards.append(call)
    return backwards[::-1]


def _variable_buffers(calls: Sequence[Call], known: Collection[Buffer]) -> set[Buffer]:
    """The `known` buffers, and all those that must be written again whenever they are.

    A call that reads a variable buffer writes a variable one. So does a call that overwrites what
    the repeated part has read, since only the last contents of a buffer can be kept.
    """
    variable = set(known)
    num_before = 0
    while len(variable) > num_before:
        num_before = len(variable)
        read_by_repeated: set[Buffer] = set()
        for call in calls:
            if call.target in read_by_repeated or not variable.isdisjoint(call.buffers):
                variable.add(call.target)
                read_by_repeated.update(call.buffers)
    return variable
