"""Tapes: record what a Python function does to one group of cells, and repeat that for many groups.

Run directly, such a function takes a whole batch of cells through one step after another, and every
intermediate result passes through main memory. A *tape* is the list of the function's calls of
instructions. It takes one group through all the steps, without Python, and keeps the intermediate
results in a workspace that fits into the processor's cache.

A tape may also hold calls of Python functions; see `machine.python_call`. Such a tape takes many
groups through each step together, so that Python runs seldom.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import cast

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.kernels.machine import Instruction, recording
from vem_petsc.kernels.playlist import Call, Playlist, PythonCall
from vem_petsc.kernels.traced import Buffer, Operand, Place, Traced
from vem_petsc.utilities.arrays import Array

Arrays = Mapping[Hashable, Array]
"""The inputs or the results of a tape: arrays (groups, ..., WIDTH), by their names."""


class Recording:
    """The calls of instructions that a function makes on traced arrays.

    Args:
        function: The function to record. It may use `linalg`, and whatever `Traced` arrays support.
            Any array that it reads besides its inputs becomes a constant of the recording.
        inputs: Sample inputs (groups, ..., WIDTH). Only the shape of one group matters.

    Attributes:
        calls: The calls.
        inputs: The buffer of each input.
        results: The buffer of each result, which is shared with no input and no other result.
    """

    def __init__(self, function: Callable[[Arrays], Arrays], inputs: Arrays) -> None:
        traced = {name: Traced.new((1, *array.shape[1:])) for name, array in inputs.items()}
        self.calls: list[Call] = []
        self.inputs = {name: array.buffer for name, array in traced.items()}
        self.results: dict[Hashable, Buffer] = {}

        token = recording.set(self)
        try:
            results = function(cast(Arrays, traced))
            self._take_results(cast(Mapping[Hashable, Traced], results))
        finally:
            recording.reset(token)

    def add(self, instruction: Instruction, option: int, operands: Sequence[Operand]) -> None:
        """Record a call whose operands are arrays (1, rows, columns, WIDTH)."""
        places = [Place.of(operand) for operand in operands]
        if any(len(place.shape) != 3 or place.shape[0] > 1 for place in places):
            raise TypeError("an instruction on a tape takes one matrix for each operand.")
        self.add_places(instruction, option, places)

    def add_places(self, instruction: Instruction, option: int, places: Sequence[Place]) -> None:
        """Record a call, given the places of its matrices."""
        self.calls.append(Call(instruction, option, places))

    def add_python_call(self, function: Callable[..., None], arguments: Sequence[object]) -> None:
        """Record a call of a Python function. Arguments that are not traced are constants."""
        places = [Place.with_lanes(item) for item in arguments if isinstance(item, Traced)]
        constants = {i: item for i, item in enumerate(arguments) if not isinstance(item, Traced)}
        self.calls.append(Call(PythonCall(function, constants), 0, places))

    def _take_results(self, results: Mapping[Hashable, Traced]) -> None:
        """Give each result a whole buffer of its own, if need be by copying it."""
        taken = set(self.inputs.values())
        for name, result in results.items():
            fills_buffer = result.view is result.buffer.dummy
            if not fills_buffer or result.buffer in taken:
                result = result.copy()
            taken.add(result.buffer)
            self.results[name] = result.buffer


class Tape:
    """A recorded function, which maps one dictionary of arrays in lanes to another.

    The arguments `function` and `inputs` are those of `Recording`.

    Attributes:
        calls_python: Whether the tape has a `python_call`.
        recording: The recording if `keeps_recording` or `calls_python`, so that the tape can be
            split; see `replay`. Otherwise None, since it takes far more memory than the tape.
        workspace: The bytes that the intermediate results of one group take.
    """

    def __init__(
        self, function: Callable[[Arrays], Arrays], inputs: Arrays, keeps_recording: bool = False
    ) -> None:
        record = Recording(function, inputs)
        self.calls_python = any(isinstance(call.instruction, PythonCall) for call in record.calls)
        self.recording = record if keeps_recording or self.calls_python else None
        self._input_names = list(inputs)
        self._results = record.results
        self._playlist = Playlist(record.calls, [*record.inputs.values(), *record.results.values()])
        self.workspace = self._playlist.workspace

    def __call__(self, inputs: Arrays, groups: int) -> Arrays:
        """The results for `groups` groups. An input that has a single group is used for all."""
        input_arrays = [linalg.contiguous(inputs[name]) for name in self._input_names]
        results = self.new_results(groups)
        self._playlist.bind([*input_arrays, *results.values()], groups)()
        return results

    def new_results(self, groups: int) -> Arrays:
        """An uninitialised array for each result."""
        return {name: _new_array(buffer, groups) for name, buffer in self._results.items()}


def _new_array(buffer: Buffer, groups: int) -> Array:
    """An uninitialised array in which each group is laid out as the buffer is."""
    _, *shape, lanes = buffer.dummy.shape
    if buffer.is_by_cell:
        return np.moveaxis(np.empty((groups, lanes, *shape)), 1, -1)
    return linalg.empty(groups, *shape)
