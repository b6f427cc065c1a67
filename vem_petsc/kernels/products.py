"""The instructions behind `linalg`: products, factorisations, sums and indexing."""

import math

from vem_petsc.kernels.compilation import inline
from vem_petsc.kernels.machine import Instruction, operands
from vem_petsc.kernels.simd import (
    BYTES,
    WIDTH,
    Block,
    Layout,
    address_of,
    floats,
    keep_rolled,
    part,
    registers,
    splat,
    sqrt,
    where,
)

# The bits of the option of `multiply`.
ADD = 1
"""Add the product to c, in place of overwriting c."""
NEGATE = 2
"""Change the sign of the product."""
UPPER = 4
"""Only the upper triangle of c is needed, so most of the lower triangle is skipped."""
LOWER_FACTOR = 8
"""The left factor is zero above its diagonal, so most of its upper triangle is skipped."""

# A product is computed in tiles of up to 4 rows and 3 columns, whose sums stay in registers. The
# inner dimension is cut into runs of at most DEPTH, so that a tile's rows stay in the L1 cache.
_TILE_ENTRIES = 4 * 3
DEPTH = 96
_PANEL_ENTRIES = 4 * DEPTH


@inline
def _tile(option: int, c: Block, a: Block, b: Block, rows: int, columns: int) -> None:
    """Compute the top left tile of c = a b. `rows` and `columns` must be constants."""
    sums = registers(_TILE_ENTRIES)
    for entry in range(_TILE_ENTRIES):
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
def _row_of_tiles(option: int, c: Block, a: Block, b: Block, rows: int, start: int) -> None:
    """Compute the top `rows` of c = a b, from the column `start` on. `rows` must be a constant."""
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
    """Compute the part of the product that comes from one run of the inner dimension.

    The run starts at the column `first` of a and of the weights. b holds only the run's rows.
    """
    panel = address_of(registers(_PANEL_ENTRIES))  # Room for four weighted rows of a.
    for i in range(0, c.rows, 4):
        rows = min(4, c.rows - i)
        depth = b.rows
        if option & LOWER_FACTOR:
            depth = max(min(depth, i + rows - first), 0)
        factors = part(a, i, first, rows, depth)
        out = part(c, i, 0, rows, c.columns)

        if weights.rows:
            weighted: Block = Layout(panel, rows, depth, DEPTH * BYTES, BYTES)
            for row in range(rows):
                for m in range(depth):
                    keep_rolled(m)
                    weighted[row, m] = factors[row, m] * weights[0, first + m]
            factors = weighted

        # Each branch passes a constant, so that LLVM can unroll the loops over a tile.
        start = i if option & UPPER else 0
        if rows == 4:
            _row_of_tiles(option, out, factors, b, 4, start)
        elif rows == 3:
            _row_of_tiles(option, out, factors, b, 3, start)
        elif rows == 2:
            _row_of_tiles(option, out, factors, b, 2, start)
        else:
            _row_of_tiles(option, out, factors, b, 1, start)


@Instruction
def multiply(call: int, groups: int) -> None:
    """Compute c = a diag(weights) b. The weights are a row, and may be absent."""
    for g in range(groups):
        option, c, a, b, weights = operands(call, g)
        first = 0
        while True:  # At least one run is needed, to clear c if the inner dimension is 0.
            depth = a.columns - first
            if depth > DEPTH:
                depth = min(DEPTH, (depth + 1) // 2)  # The last two runs are equally long.
            _partial_product(option, c, a, part(b, first, 0, depth, b.columns), weights, first)

            first += depth
            option |= ADD
            if first == a.columns:
                break


@Instruction
def mirror(call: int, groups: int) -> None:
    """Copy the upper triangle to the lower, two rows at a time so as to read whole cache lines."""
    for g in range(groups):
        _, a = operands(call, g)[:2]
        for i in range(0, a.rows, 2):
            below = min(i + 1, a.rows - 1)
            for j in range(below):
                a[i, j], a[below, j] = a[j, i], a[j, below]


@Instruction
def add_column_products(call: int, groups: int) -> None:
    """Add the diagonal of aᵀ b to the row c."""
    for g in range(groups):
        _, c, a, b = operands(call, g)[:4]
        for i in range(a.rows):
            for j in range(a.columns):
                c[0, j] += a[i, j] * b[i, j]


@Instruction
def take_rows(call: int, groups: int) -> None:
    """Set out[i] to the row rows[i] of a. Each lane has its own indices, stored as floats."""
    for g in range(groups):
        _, out, a, rows = operands(call, g)[:4]
        for i in range(out.rows):
            indices = floats(rows.address + i * rows.down)
            for lane in range(WIDTH):
                source = a.address + int(indices[lane]) * a.down
                for j in range(out.columns):
                    target = floats(out.address + i * out.down + j * out.across)
                    target[lane] = floats(source + j * a.across)[lane]


@Instruction
def add_at(call: int, groups: int) -> None:
    """Add a[i, j] to out[rows[i], columns[j]]. The indices are as in `take_rows`."""
    for g in range(groups):
        _, out, a, rows, columns = operands(call, g)
        for i in range(a.rows):
            row_indices = floats(rows.address + i * rows.down)
            for j in range(a.columns):
                column_indices = floats(columns.address + j * columns.down)
                values = floats(a.address + i * a.down + j * a.across)
                for lane in range(WIDTH):
                    row = out.address + int(row_indices[lane]) * out.down
                    target = floats(row + int(column_indices[lane]) * out.across)
                    target[lane] += values[lane]


@Instruction
def summarize(call: int, groups: int) -> None:
    """Write the sum, the minimum and the maximum of each row of a to that row of out."""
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
    """Factor a = L Lᵀ, given the upper triangle of a.

    L overwrites the lower triangle. The diagonal of L is stored inverted, as `substitute` expects.
    """
    for g in range(groups):
        _, a = operands(call, g)[:2]
        for j in range(a.rows):
            for i in range(j, a.rows):
                rest = a[j, i]
                for m in range(j):
                    rest -= a[i, m] * a[j, m]
                if i > j:
                    a[i, j] = rest * a[j, j]
                else:
                    a[j, j] = splat(1.0) / sqrt(rest)


@Instruction
def eliminate(call: int, groups: int) -> None:
    """Overwrite a with its LU factors, without pivoting.

    U has a unit diagonal. The diagonal of L is stored inverted, as `substitute` expects.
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
def _substitute_columns(has_unit_diagonal: int, x: Block, lower: Block, columns: int) -> None:
    """Forward substitution in the first columns of x. `columns` must be a constant up to 8."""
    rests = registers(8)
    for i in range(x.rows):
        for j in range(columns):
            rests[j] = x[i, j]

        for m in range(i):
            keep_rolled(m)
            for j in range(columns):
                rests[j] -= lower[i, m] * x[m, j]

        scale = splat(1.0) if has_unit_diagonal else lower[i, i]
        for j in range(columns):
            x[i, j] = rests[j] * scale


@Instruction
def substitute(call: int, groups: int) -> None:
    """Overwrite x with lower⁻¹ x, by forward substitution.

    The diagonal of `lower` is stored inverted. If the option is set, the diagonal is taken to be 1.
    """
    for g in range(groups):
        has_unit_diagonal, x, lower = operands(call, g)[:3]
        j = 0
        while j < x.columns:
            remaining = part(x, 0, j, x.rows, x.columns - j)
            if remaining.columns >= 8:
                _substitute_columns(has_unit_diagonal, remaining, lower, 8)
                j += 8
            elif remaining.columns >= 3:
                _substitute_columns(has_unit_diagonal, remaining, lower, 3)
                j += 3
            else:
                _substitute_columns(has_unit_diagonal, remaining, lower, 1)
                j += 1
