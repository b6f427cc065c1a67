"""A number type for numba that holds one value for each of `WIDTH` cells, and matrices of it.

Arrays of the element have the cells of a group along their last axis. A kernel reads each run of
`WIDTH` floats as one SIMD vector. So it is written as if for a single cell, and every operation is
a vector instruction.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from vem_petsc.kernels.compilation import inline

WIDTH = 8 if binding.get_host_cpu_features().get("avx512f", False) else 4
BYTES = 8 * WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INLINE = {"forceinline": True}


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()

LANES = types.Array(types.float64, 4, "A", readonly=True)
"""The numba type of an array (groups, rows, columns, WIDTH)."""


def primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorator for a function that kernels call, and that writes its own LLVM code."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *values)

        typed = result(*arguments), generate
        by_arity = [
            lambda context, a: typed,
            lambda context, a, b: typed,
            lambda context, a, b, c: typed,
        ]
        return intrinsic(by_arity[len(arguments) - 1])

    return define


@primitive(_LANES, types.int64)
def load(builder: Any, address: Any) -> Any:
    """The vector at an address."""
    return builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


@primitive(types.void, types.int64, _LANES)
def store(builder: Any, address: Any, vector: Any) -> None:
    """Write a vector to an address."""
    builder.store(vector, builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


@primitive(types.CPointer(types.float64), types.int64)
def floats(builder: Any, address: Any) -> Any:
    """A pointer to the floats at an address, through which single lanes are read and written."""
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@primitive(types.CPointer(types.int32), types.int64)
def integers(builder: Any, address: Any) -> Any:
    """A pointer to the 32-bit integers at an address."""
    return builder.inttoptr(address, ir.IntType(32).as_pointer())


@primitive(_LANES, types.float64)
def splat(builder: Any, number: Any) -> Any:
    """The same number in every lane."""
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(None), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))


@primitive(_LANES, _LANES, _LANES, _LANES)
def where(builder: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """In each lane, `chosen` if the condition is not zero. A comparison gives 1 or 0."""
    return builder.select(builder.fcmp_unordered("!=", condition, _constant(0.0)), chosen, other)


@primitive(types.boolean, _LANES)
def everywhere(builder: Any, condition: Any) -> Any:
    """Whether a condition holds in all lanes."""
    bits = builder.fcmp_unordered("!=", condition, _constant(0.0))
    return builder.icmp_signed("==", builder.bitcast(bits, word := ir.IntType(WIDTH)), word(-1))


@primitive(_LANES, _LANES)
def power_of_two(builder: Any, exponent: Any) -> Any:
    """2 to the power of a whole number.

    Adding 2⁵² puts the biased exponent into the lowest bits, and a shift moves it from there into
    the exponent field of a float.
    """
    words = ir.VectorType(ir.IntType(64), WIDTH)
    biased = builder.bitcast(builder.fadd(exponent, _constant(2.0**52 + 1023)), words)
    return builder.bitcast(builder.shl(biased, words([52] * WIDTH)), _VECTOR)


def _constant(number: float) -> Any:
    """LLVM's constant that has a number in every lane."""
    return _VECTOR([number] * WIDTH)


def _function(name: str) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        module = builder.module
        function = cgutils.get_or_insert_function(module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [vector])

    return primitive(_LANES, _LANES)(emit)


sqrt, absolute, floor = map(_function, ("sqrt", "fabs", "floor"))


def _define(emit: Callable[..., Any], *operators: Any) -> None:
    """Give Python operators a meaning for vectors, of which the second may be a plain number."""
    apply = primitive(_LANES, _LANES, _LANES)(emit)

    def select(left, right):  # type: ignore[no-untyped-def]  # numba matches the signatures.
        if left == _LANES and isinstance(right, types.Number):
            return lambda left, right: apply(left, splat(right))
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None

    for each in operators:
        overload(each, jit_options=_INLINE)(select)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[..., Any]:
    ends = _constant(1.0), _constant(0.0)
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), *ends)


_define(_arithmetic("fadd"), operator.add, operator.iadd)
_define(_arithmetic("fsub"), operator.sub, operator.isub)
_define(_arithmetic("fmul"), operator.mul, operator.imul)
_define(_arithmetic("fdiv"), operator.truediv, operator.itruediv)
_define(_comparison("<"), operator.lt)
_define(_comparison("<="), operator.le)
_define(_comparison("=="), operator.eq)


class Layout(NamedTuple):
    """Where a matrix of vectors is, with its strides in bytes. Kernels index it as `a[i, j]`."""

    address: int
    rows: int
    columns: int
    down: int
    across: int


Block = Any
"""A `Layout`, as a kernel sees it."""

BLOCK = types.NamedUniTuple(types.int64, len(Layout._fields), Layout)


@overload(operator.getitem, jit_options=_INLINE)
def _entry(a, at):  # type: ignore[no-untyped-def]
    if a == BLOCK and isinstance(at, types.BaseTuple):
        return lambda a, at: load(a.address + at[0] * a.down + at[1] * a.across)


@overload(operator.setitem, jit_options=_INLINE)
def _set_entry(a, at, vector):  # type: ignore[no-untyped-def]
    if a == BLOCK:
        return lambda a, at, vector: store(a.address + at[0] * a.down + at[1] * a.across, vector)


@inline
def part(a: Block, i: int, j: int, rows: int, columns: int) -> Block:
    """The submatrix of `rows` by `columns` entries that starts at the entry (i, j)."""
    return Layout(a.address + i * a.down + j * a.across, rows, columns, a.down, a.across)


@intrinsic(prefer_literal=True)
def registers(typing_context: Any, count: Any) -> Any:
    """A fixed number of vectors. They stay in registers if the loops over them can be unrolled."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, _VECTOR, size=count.literal_value)

    return types.CPointer(_LANES)(count), generate


@primitive(types.int64, types.CPointer(_LANES))
def address_of(builder: Any, vectors: Any) -> Any:
    """The address of some `registers`, which then lie on the stack."""
    return builder.ptrtoint(vectors, ir.IntType(64))


@primitive(types.void, types.int64)
def keep_rolled(builder: Any, counter: Any) -> None:
    """Stop LLVM from unrolling a loop of unknown length, which would run it out of registers."""
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("convergent",))


@primitive(types.void, types.int64)
def prefetch(builder: Any, address: Any) -> None:
    """Start to bring the memory at an address into the cache."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(
        function, [builder.inttoptr(address, cgutils.voidptr_t), flag(0), flag(2), flag(1)]
    )
