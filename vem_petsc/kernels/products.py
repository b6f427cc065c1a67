"""The instructions behind `linalg`: products, factorisations and sums."""

import math

from vem_petsc.kernels.compilation import inline
from vem_petsc.kernels.machine import Instruction, operands
from vem_petsc.kernels.simd import (
    BYTES,
    Block,
    Layout,
    address_of,
    keep_rolled,
    part,
    registers,
    splat,
    sqrt,
    where,
)

ADD = 1
NEGATE = 2
UPPER = 4
LOWER_FACTOR = 8
"""The option bits of `multiply`. ADD adds the product to c, and NEGATE changes its sign. UPPER
skips most of its lower triangle. LOWER_FACTOR skips most of the left factor's upper triangle, which
must be zero."""

_DEPTH = 96  # The inner dimension is cut into runs this long, so a tile's rows stay in L1 cache.
_PANEL = 4 * _DEPTH


@inline
def _tile(option: int, c: Block, a: Block, b: Block, rows: int, columns: int) -> None:
    """The top left `rows` by `columns` of c. Both must be constants, with a product up to 12."""
    sums = registers(12)
    for entry in range(12):
        sums[entry] = splat(0.0)
    for m in range(a.columns):
        keep_rolled(m)
        for i in range(rows):
            for j in range(columns):
                sums[i * columns + j] += a[i, m] * b[m, j]
    sign = splat(-1.0 if option & NEGATE else 1.0)
    if option & ADD:
        for i in range(rows):
            for j in range(columns):
                c[i, j] += sign * sums[i * columns + j]
    else:
        for i in range(rows):
            for j in range(columns):
                c[i, j] = sign * sums[i * columns + j]


@inline
def _strip(option: int, c: Block, a: Block, b: Block, rows: int, start: int) -> None:
    """The product for a constant number of rows, from the column `start` on."""
    j = start
    while j + 3 <= c.columns:
        _tile(option, part(c, 0, j, 0, 0), a, part(b, 0, j, 0, 0), rows, 3)
        j += 3
    if j + 2 == c.columns:
        _tile(option, part(c, 0, j, 0, 0), a, part(b, 0, j, 0, 0), rows, 2)
    elif j + 1 == c.columns:
        _tile(option, part(c, 0, j, 0, 0), a, part(b, 0, j, 0, 0), rows, 1)


@inline
def _partial_product(option: int, c: Block, a: Block, b: Block, weights: Block, first: int) -> None:
    """The product of b with as many columns of a as b has rows, from the column `first` on."""
    panel = address_of(registers(_PANEL))
    for i in range(0, c.rows, 4):
        rows = min(4, c.rows - i)
        depth = max(min(b.rows, i + rows - first), 0) if option & LOWER_FACTOR else b.rows
        factors = part(a, i, first, rows, depth)
        out = part(c, i, 0, rows, c.columns)
        if weights.rows:
            weighted: Block = Layout(panel, rows, depth, _DEPTH * BYTES, BYTES)
            for row in range(rows):
                for m in range(depth):
                    keep_rolled(m)
                    weighted[row, m] = factors[row, m] * weights[0, first + m]
            factors = weighted
        start = i if option & UPPER else 0
        if rows == 4:
            _strip(option, out, factors, b, 4, start)
        elif rows == 3:
            _strip(option, out, factors, b, 3, start)
        elif rows == 2:
            _strip(option, out, factors, b, 2, start)
        else:
            _strip(option, out, factors, b, 1, start)


@Instruction
def multiply(call: int, groups: int) -> None:
    """The product c = a diag(weights) b, in tiles that stay in registers. Weights may be absent."""
    for g in range(groups):
        (option, c, a, b, weights) = operands(call, g)
        first = 0
        while True:
            left = a.columns - first
            depth = left if left <= _DEPTH else min(_DEPTH, (left + 1) // 2)
            _partial_product(option, c, a, part(b, first, 0, depth, b.columns), weights, first)
            first = first + depth
            option = option | ADD
            if first == a.columns:
                break


@Instruction
def mirror(call: int, groups: int) -> None:
    """Copy the upper triangle to the lower, two rows at a time so as to read whole cache lines."""
    for g in range(groups):
        _, a = operands(call, g)[:2]
        for i in range(0, a.rows, 2):
            last = min(i + 1, a.rows - 1)
            for j in range(last):
                a[i, j], a[last, j] = a[j, i], a[j, last]


@Instruction
def add_column_products(call: int, groups: int) -> None:
    """Add the diagonal of aᵀ b to a row."""
    for g in range(groups):
        _, c, a, b = operands(call, g)[:4]
        for i in range(a.rows):
            for j in range(a.columns):
                c[0, j] += a[i, j] * b[i, j]


@Instruction
def summarize(call: int, groups: int) -> None:
    """The sum, the least and the greatest of each row."""
    for g in range(groups):
        _, out, a = operands(call, g)[:3]
        for i in range(a.rows):
            total = splat(0.0)
            low = splat(math.inf)
            high = splat(-math.inf)
            for j in range(a.columns):
                value = a[i, j]
                total += value
                low = where(value < low, value, low)
                high = where(high < value, value, high)
            out[i, 0] = total
            out[i, 1] = low
            out[i, 2] = high


@Instruction
def cholesky(call: int, groups: int) -> None:
    """Factor a = L Lᵀ, given its upper triangle.

    L overwrites the lower triangle, with its diagonal inverted as `substitute` expects.
    """
    for g in range(groups):
        _, a = operands(call, g)[:2]
        for j in range(a.rows):
            for i in range(j, a.rows):
                rest = a[j, i]
                for m in range(j):
                    rest -= a[i, m] * a[j, m]
                a[i, j] = rest * a[j, j] if i > j else splat(1.0) / sqrt(rest)


@Instruction
def eliminate(call: int, groups: int) -> None:
    """Overwrite a with its LU factors, without pivoting.

    U has a unit diagonal. That of L is stored inverted, as `substitute` expects.
    """
    for g in range(groups):
        _, a = operands(call, g)[:2]
        for m in range(a.rows):
            a[m, m] = splat(1.0) / a[m, m]
            for j in range(m + 1, a.rows):
                a[m, j] *= a[m, m]
            for i in range(m + 1, a.rows):
                factor = a[i, m]
                for j in range(m + 1, a.rows):
                    a[i, j] -= factor * a[m, j]


@inline
def _substitute(is_unit: int, x: Block, lower: Block, columns: int) -> None:
    rests = registers(8)
    for i in range(x.rows):
        for j in range(columns):
            rests[j] = x[i, j]
        for m in range(i):
            keep_rolled(m)
            for j in range(columns):
                rests[j] -= lower[i, m] * x[m, j]
        scale = splat(1.0) if is_unit else lower[i, i]
        for j in range(columns):
            x[i, j] = rests[j] * scale


@Instruction
def substitute(call: int, groups: int) -> None:
    """Forward substitution. The diagonal is stored inverted, or is 1 if the option is set."""
    for g in range(groups):
        is_unit, x, lower = operands(call, g)[:3]
        j = 0
        while j < x.columns:
            rest = part(x, 0, j, x.rows, x.columns - j)
            if rest.columns >= 8:
                _substitute(is_unit, rest, lower, 8)
                j += 8
            elif rest.columns >= 3:
                _substitute(is_unit, rest, lower, 3)
                j += 3
            else:
                _substitute(is_unit, rest, lower, 1)
                j += 1
