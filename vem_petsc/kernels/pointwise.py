"""Instructions for the elementwise functions of `opcodes`, and an interpreter of bytecode."""

import math
from fractions import Fraction

import numpy as np

from vem_petsc.kernels.compilation import inline, subroutine
from vem_petsc.kernels.machine import Instruction, operands
from vem_petsc.kernels.opcodes import (
    END,
    FIRST_LIBRARY,
    FIRST_SERIES,
    LEAF,
    NUMBER,
    RESULT,
    Opcode,
)
from vem_petsc.kernels.simd import (
    WIDTH,
    Block,
    Layout,
    Vector,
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

CODES = {opcode.name: opcode.value for opcode in Opcode}
"""The option of `apply` that selects each function, by the function's name in numpy."""


def num_operands(name: str) -> int:
    """How many operands the function of this name takes."""
    if name == Opcode.where.name:
        return 3
    return getattr(np, name).nin if hasattr(np, name) else 1  # Only erf is not numpy's.


def _split_constant(digits: str) -> tuple[float, float, float]:
    """Three floats that add up to a constant, for the argument reduction of Cody and Waite.

    The first two have few enough bits for their products with a small whole number to be exact.
    """
    rest = Fraction(digits)
    high = math.floor(rest * 2**32) / 2**32
    rest -= Fraction(high)
    middle = math.floor(rest * 2**64) / 2**64
    rest -= Fraction(middle)
    return high, middle, float(rest)


_HALF_PI = _split_constant("1.57079632679489661923132169163975144209858469968755")
_LOG_TWO = _split_constant("0.69314718055994530941723212145817656807550013436026")

# Taylor coefficients, the highest first. _SINE and _COSINE give (sin r - r) / r³ and cos r as
# polynomials in r². _EXPONENTIAL gives exp r as a polynomial in r.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8, 0, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(n) for n in range(13, -1, -1))

# Larger arguments, whose exponential may overflow, go to the C library.
_MAX_SERIES_ARGUMENT = 700.0


@inline
def _horner(x: Vector, coefficients: tuple[float, ...]) -> Vector:
    value = splat(coefficients[0])
    for i in range(1, len(coefficients)):
        value = value * x + coefficients[i]
    return value


@inline
def _reduce_argument(x: Vector, period: tuple[float, float, float]) -> tuple[Vector, Vector]:
    """The whole number n and the smallest remainder r with x = n period + r."""
    high, middle, low = period
    n = floor(x * (1 / high) + 0.5)
    return n, x - n * high - n * middle - n * low


@inline
def _by_series(code: int, x: Vector) -> Vector:
    """The sine, cosine, tangent or exponential, by argument reduction and a Taylor series.

    The series takes all lanes at once, whereas the C library would take one at a time.
    """
    if code == Opcode.exp:
        n, r = _reduce_argument(x, _LOG_TWO)
        return _horner(r, _EXPONENTIAL) * power_of_two(n)

    quadrant, r = _reduce_argument(x, _HALF_PI)
    sine = r + r * (r * r) * _horner(r * r, _SINE)
    cosine = _horner(r * r, _COSINE)

    # The cosine is the sine of the next quadrant.
    shift = 1.0 if code == Opcode.cos else 0.0
    turns = (quadrant + shift) * 0.25
    is_odd_quadrant = floor(turns + turns) < turns + turns
    if code == Opcode.tan:
        return where(is_odd_quadrant, cosine * -1.0, sine) / where(is_odd_quadrant, sine, cosine)

    value = where(is_odd_quadrant, cosine, sine)
    is_first_half_turn = turns - floor(turns) < 0.5
    return where(is_first_half_turn, value, value * -1.0)


@inline
def _of_vectors(code: int, a: Vector, b: Vector, c: Vector) -> Vector:
    """Evaluate the function with opcode `code`, if it needs only a few SIMD instructions.

    The test `a == a` fails only for NaN. It makes sign, minimum and maximum propagate NaN as in
    numpy.
    """
    zero = splat(0.0)
    one = splat(1.0)
    if code == Opcode.sqrt:
        return sqrt(a)
    if code == Opcode.absolute:
        return absolute(a)
    if code == Opcode.sign:
        return where(a == a, (zero < a) - (a < zero), a)
    if code == Opcode.minimum:
        return where(a == a, where(a < b, a, b), a)
    if code == Opcode.maximum:
        return where(a == a, where(b < a, a, b), a)
    if code == Opcode.where:
        return where(a, b, c)
    if code == Opcode.less:
        return a < b
    if code == Opcode.less_equal:
        return a <= b
    if code == Opcode.equal:
        return a == b
    if code == Opcode.not_equal:
        return one - (a == b)
    if code == Opcode.logical_and:
        return where(a, where(b, one, zero), zero)
    if code == Opcode.logical_or:
        return where(a, one, where(b, one, zero))
    if code == Opcode.logical_not:
        return a == zero
    return splat(math.nan)


@subroutine
def _of_floats(code: int, a: float, b: float) -> float:
    """A function of the C library, for a single lane."""
    if code == Opcode.sin:
        return math.sin(a)
    if code == Opcode.cos:
        return math.cos(a)
    if code == Opcode.tan:
        return math.tan(a)
    if code == Opcode.exp:
        return math.exp(a)
    if code == Opcode.log:
        return np.log(a)
    if code == Opcode.power:
        return a**b
    if code == Opcode.sinh:
        return math.sinh(a)
    if code == Opcode.cosh:
        return math.cosh(a)
    if code == Opcode.tanh:
        return math.tanh(a)
    if code == Opcode.arcsin:
        return math.asin(a)
    if code == Opcode.arccos:
        return math.acos(a)
    if code == Opcode.arctan:
        return math.atan(a)
    if code == Opcode.arctan2:
        return math.atan2(a, b)
    if code == Opcode.erf:
        return math.erf(a)
    return math.nan


@inline
def _along_row(code: int, out: Block, a: Block, b: Block, c: Block) -> None:
    """Apply a function to the first rows of a, b and c, and write the first row of `out`.

    The commonest functions have separate loops, so that they do not branch at each entry.
    """
    if code == Opcode.multiply:
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] * b[0, j]
    elif code == Opcode.add or code == Opcode.subtract:
        sign = splat(1.0 if code == Opcode.add else -1.0)
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] + b[0, j] * sign
    elif code == Opcode.positive or code == Opcode.negative:
        sign = splat(1.0 if code == Opcode.positive else -1.0)
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] * sign
    elif code == Opcode.divide:
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = a[0, j] / b[0, j]
    elif code < FIRST_SERIES:
        for j in range(out.columns):
            keep_rolled(j)
            out[0, j] = _of_vectors(code, a[0, j], b[0, j], c[0, j])
    else:
        for j in range(out.columns):
            keep_rolled(j)
            if code < FIRST_LIBRARY and everywhere(absolute(a[0, j]) < _MAX_SERIES_ARGUMENT):
                out[0, j] = _by_series(code, a[0, j])
                continue

            a_lanes = floats(a.address + j * a.across)
            b_lanes = floats(b.address + j * b.across)
            out_lanes = floats(out.address + j * out.across)
            for lane in range(WIDTH):
                out_lanes[lane] = _of_floats(code, a_lanes[lane], b_lanes[lane])


@Instruction
def apply(call: int, groups: int) -> None:
    """Compute out = f(a, b, c) in each entry, where the option is the opcode of f.

    If f has fewer than three arguments, the unused operands must repeat one that is used.
    """
    for g in range(groups):
        code, out, a, b, c = operands(call, g)
        for i in range(out.rows):
            out_row = part(out, i, 0, 1, out.columns)
            a_row = part(a, i, 0, 0, 0)
            b_row = part(b, i, 0, 0, 0)
            c_row = part(c, i, 0, 0, 0)
            _along_row(code, out_row, a_row, b_row, c_row)


@Instruction
def evaluate(call: int, groups: int) -> None:
    """Run bytecode at all points. The operands are `results`, `leaves`, `steps` and `work`.

    The columns of `results` and `leaves` are the points. The rows of `work` are the registers, and
    the bytecode runs on as many points at a time as `work` has columns.

    Each row of `steps` holds five 32-bit integers: code, target, a, b and c. The code is one of

    - an `Opcode` of a function f: the register `target` becomes f of the registers a, b and c;
    - LEAF: the register `target` becomes row a of `leaves`;
    - NUMBER: the register `target` becomes the number that is stored in row a of `steps`;
    - RESULT: row `target` of `results` becomes the product of the registers a and b;
    - END: the program stops.
    """
    for g in range(groups):
        _, results, leaves, steps, work = operands(call, g)
        for first in range(0, results.columns, work.columns):
            count = min(work.columns, results.columns - first)
            for step in range(steps.rows):
                words = integers(steps.address + step * steps.down)
                code = words[0] + 0  # The addition widens the code to 64 bits.
                out = part(work, words[1], 0, 1, count)
                a = part(work, words[2], 0, 0, 0)
                b = part(work, words[3], 0, 0, 0)
                if code == END:
                    break
                if code == RESULT:
                    code = Opcode.multiply.value
                    out = part(results, words[1], first, 1, count)
                elif code == LEAF:
                    code = Opcode.positive.value
                    a = part(leaves, words[2], first, 0, 0)
                elif code == NUMBER:
                    code = Opcode.positive.value
                    number = part(steps, words[2], 0, 0, 0)
                    a = Layout(number.address, 0, 0, 0, 0)  # A stride of 0 repeats the number.
                _along_row(code, out, a, b, part(work, words[4], 0, 0, 0))
