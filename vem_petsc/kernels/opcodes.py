"""The table of elementwise functions, and the codes by which compiled code selects them.

`Opcode` determines the numpy functions that a traced array accepts, the operations of an expression
graph, and their bytecode. To add a function, such as `cbrt`:

1. List it in `Opcode`, by the name that numpy or `scipy.special` gives it.
2. Compute it in `pointwise.py`: in `_of_vectors` if SIMD instructions can, or else in `_of_floats`.
3. Give its derivative in `symbolic/calculus.py`.
4. If UFL has a class for the function, name that class in `symbolic/translation.py`.

The tests compare the compiled version of every entry with numpy's. The numbers are never stored in
a file, so they may change, and any edit here makes the kernels compile again.
"""

import enum
from collections.abc import Callable

import numpy as np
import scipy

from vem_petsc.utilities.arrays import Array


class Opcode(enum.IntEnum):
    """The elementwise functions that have compiled code."""

    # These take a few SIMD instructions.
    multiply = enum.auto()
    add = enum.auto()
    subtract = enum.auto()
    positive = enum.auto()  # +x, which serves to copy.
    negative = enum.auto()
    divide = enum.auto()
    sqrt = enum.auto()
    absolute = enum.auto()
    sign = enum.auto()
    minimum = enum.auto()
    maximum = enum.auto()
    where = enum.auto()
    less = enum.auto()
    less_equal = enum.auto()
    equal = enum.auto()
    not_equal = enum.auto()
    logical_and = enum.auto()
    logical_or = enum.auto()
    logical_not = enum.auto()

    # From `FIRST_SERIES` on: a Taylor series in SIMD, or the C library for large arguments.
    sin = enum.auto()
    cos = enum.auto()
    tan = enum.auto()
    exp = enum.auto()

    # From `FIRST_LIBRARY` on: the C library, one lane at a time.
    log = enum.auto()
    power = enum.auto()
    sinh = enum.auto()
    cosh = enum.auto()
    tanh = enum.auto()
    arcsin = enum.auto()
    arccos = enum.auto()
    arctan = enum.auto()
    arctan2 = enum.auto()
    erf = enum.auto()


FIRST_SERIES = Opcode.sin.value
FIRST_LIBRARY = Opcode.log.value

UNCOMPILED = {name: code for code, name in enumerate(("jv", "yv", "iv", "kv"), len(Opcode) + 1)}
"""The Bessel functions, which only SciPy computes, and their codes in bytecode."""

MIRRORED = {"greater": "less", "greater_equal": "less_equal"}
"""Comparisons that need no opcode, because they are other comparisons with swapped operands."""

# The steps of bytecode that are not functions; see `pointwise.evaluate`.
END = -1
LEAF = -2
NUMBER = -3
RESULT = -4


def decode(steps: Array) -> list[list[int]]:
    """The five integers of each step of some bytecode (1, rows, 1, WIDTH), up to its END."""
    words = steps[0, :, 0].view(np.int32)[:, :5]
    return words[: np.argmax(words[:, 0] == END)].tolist()


def numpy_function(name: str) -> Callable[..., Array]:
    """The function of this name in numpy, or else in `scipy.special`, which a call loads."""
    if hasattr(np, name):
        return getattr(np, name)
    return lambda *operands: getattr(scipy.special, name)(*operands)
