"""Instructions for numpy's elementwise functions, and an interpreter for sequences of them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from vem_petsc.kernels.compilation import inline, subroutine
from vem_petsc.kernels.machine import Instruction, operands
from vem_petsc.kernels.simd import (
    WIDTH,
    Block,
    Layout,
    absolute,
    everywhere,
    floats,
    floor,
    integers,
    keep_rolled,
    part,
    power_of_two,
    splat,
    sqrt,
    where,
)

_NAMES = """
    multiply add subtract positive negative divide sqrt absolute sign minimum maximum where less
    less_equal equal not_equal logical_and logical_or logical_not sin cos tan exp log power sinh
    cosh tanh arcsin arccos arctan arctan2 erf
"""
CODES = {name: code for code, name in enumerate(_NAMES.split())}
"""The option that selects each function."""

MULTIPLY, _ADD, _SUBTRACT, COPY, _NEGATIVE, _DIVIDE, _SQRT, _ABSOLUTE, _SIGN = range(9)
_MINIMUM, _MAXIMUM, _WHERE, _LESS, _LESS_EQUAL, _EQUAL, _NOT_EQUAL, _AND, _OR, _NOT = range(9, 19)
_SIN, _COS, _TAN, _EXP, _LOG, _POWER, _SINH, _COSH, _TANH = range(19, 28)
_ARCSIN, _ARCCOS, _ARCTAN, _ARCTAN2 = range(28, 32)

END = -1
LEAF = -2
NUMBER = -3
RESULT = -4
"""The codes of the bytecode steps that are not functions; see `evaluate`."""


def _in_parts(digits: str) -> tuple[float, float, float]:
    """Three floats that add up to a constant, for argument reduction without loss of digits.

    The first two have few enough bits for their products with a small whole number to be exact.
    """
    rest = Fraction(digits)
    parts = []
    for bits in (32, 64):
        parts.append(math.floor(rest * 2**bits) / 2**bits)
        rest -= Fraction(parts[-1])
    return parts[0], parts[1], float(rest)


_HALF_PI = _in_parts("1.57079632679489661923132169163975144209858469968755")
_LOG_TWO = _in_parts("0.69314718055994530941723212145817656807550013436026")
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8, 0, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LARGE = 700.0  # Greater arguments, whose exponential may overflow, go to the C library.


@inline
def _horner(x: Any, coefficients: tuple[float, ...]) -> Any:
    value = splat(coefficients[0])
    for i in range(1, len(coefficients)):
        value = value * x + coefficients[i]
    return value


@inline
def _reduced(x: Any, period: tuple[float, float, float]) -> tuple[Any, Any]:
    """The nearest whole number of periods, and what is left of x."""
    n = floor(x * (1 / period[0]) + 0.5)
    return n, x - n * period[0] - n * period[1] - n * period[2]


@inline
def _by_series(code: int, x: Any) -> Any:
    """The sine, cosine, tangent or exponential, by argument reduction and a Taylor series.

    The C library would take one lane at a time.
    """
    if code == _EXP:
        n, r = _reduced(x, _LOG_TWO)
        return _horner(r, _EXPONENTIAL) * power_of_two(n)
    n, r = _reduced(x, _HALF_PI)
    sine = r + r * (r * r) * _horner(r * r, _SINE)
    cosine = _horner(r * r, _COSINE)
    turns = (n + (1.0 if code == _COS else 0.0)) * 0.25
    is_odd = floor(turns + turns) < turns + turns
    if code == _TAN:
        return where(is_odd, cosine * -1.0, sine) / where(is_odd, sine, cosine)
    value = where(is_odd, cosine, sine)
    return where(turns - floor(turns) < 0.5, value, value * -1.0)


@inline
def _of_vectors(code: int, a: Any, b: Any, c: Any) -> Any:
    zero = splat(0.0)
    one = splat(1.0)
    if code == _DIVIDE:
        return a / b
    if code == _SQRT:
        return sqrt(a)
    if code == _ABSOLUTE:
        return absolute(a)
    if code == _SIGN:
        return where(a == a, (zero < a) - (a < zero), a)
    if code in (_MINIMUM, _MAXIMUM):  # NaN wins, as in numpy.
        return where(a == a, where(a < b if code == _MINIMUM else b < a, a, b), a)
    if code == _WHERE:
        return where(a, b, c)
    if code in (_LESS, _LESS_EQUAL):
        return a < b if code == _LESS else a <= b
    if code in (_EQUAL, _NOT_EQUAL):
        return a == b if code == _EQUAL else one - (a == b)
    if code in (_AND, _OR):
        second = where(b, one, zero)
        return where(a, second, zero) if code == _AND else where(a, one, second)
    return a == zero


@subroutine
def _of_floats(code: int, a: float, b: float) -> float:
    if code <= _TAN:
        return math.sin(a) if code == _SIN else math.cos(a) if code == _COS else math.tan(a)
    if code <= _POWER:
        return math.exp(a) if code == _EXP else np.log(a) if code == _LOG else a**b
    if code <= _TANH:
        return math.sinh(a) if code == _SINH else math.cosh(a) if code == _COSH else math.tanh(a)
    if code <= _ARCCOS:
        return math.asin(a) if code == _ARCSIN else math.acos(a)
    return (
        math.atan(a) if code == _ARCTAN else math.atan2(a, b) if code == _ARCTAN2 else math.erf(a)
    )


@inline
def _along_row(code: int, out: Block, a: Block, b: Block, c: Block) -> None:
    """Apply a function to the first rows. The commonest have loops of their own."""
    if code == MULTIPLY:
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] * b[0, j]
    elif code <= _SUBTRACT:
        sign = splat(1.0 if code == _ADD else -1.0)
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] + b[0, j] * sign
    elif code <= _NEGATIVE:
        sign = splat(1.0 if code == COPY else -1.0)
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] * sign
    elif code < _SIN:
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = _of_vectors(code, a[0, j], b[0, j], c[0, j])
    else:
        for j in range(out.columns):
            keep_rolled(j)
            if code <= _EXP and everywhere(absolute(a[0, j]) < _LARGE):
                out[0, j] = _by_series(code, a[0, j])
                continue
            x = floats(a.address + j * a.across)
            y = floats(b.address + j * b.across)
            for lane in range(WIDTH):
                floats(out.address + j * out.across)[lane] = _of_floats(code, x[lane], y[lane])


@Instruction
def apply(call: int, groups: int) -> None:
    """Apply one of `CODES` to each entry. Unused operands must repeat one that is used."""
    for g in range(groups):
        code, out, a, b, c = operands(call, g)
        for i in range(out.rows):
            x = part(a, i, 0, 0, 0)
            y = part(b, i, 0, 0, 0)
            z = part(c, i, 0, 0, 0)
            _along_row(code, part(out, i, 0, 1, out.columns), x, y, z)


@Instruction
def evaluate(call: int, groups: int) -> None:
    """Run bytecode at all points, as many points at a time as `work` has columns.

    The rows of `work` are the registers. Each row of `steps` holds the integers (code, target, a,
    b, c), of which the last four name registers, with these exceptions: LEAF copies row a of
    `leaves`, NUMBER copies the number in row a of `steps`, and RESULT writes a times b to row
    `target` of `results`. END stops the program.
    """
    for g in range(groups):
        _, results, leaves, steps, work = operands(call, g)
        for first in range(0, results.columns, work.columns):
            count = min(work.columns, results.columns - first)
            for step in range(steps.rows):
                words = integers(steps.address + step * steps.down)
                code = words[0] + 0
                out = part(work, words[1], 0, 1, count)
                a = part(work, words[2], 0, 0, 0)
                b = part(work, words[3], 0, 0, 0)
                if code == END:
                    break
                if code == RESULT:
                    code = MULTIPLY
                    out = part(results, words[1], first, 1, count)
                elif code == LEAF:
                    code = COPY
                    a = part(leaves, words[2], first, 0, 0)
                elif code == NUMBER:
                    code = COPY
                    a = part(steps, words[2], 0, 0, 0)
                    a = Layout(a.address, 0, 0, 0, 0)
                _along_row(code, out, a, b, part(work, words[4], 0, 0, 0))
