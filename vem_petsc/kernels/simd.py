"""A number type for numba that holds one value for each of `WIDTH` cells, and matrices of it.

The arrays of this package end in an axis of `WIDTH` *lanes*, one for each cell of a *group*. A
kernel reads those `WIDTH` floats as one SIMD vector. So the kernel is written as if for a single
cell, and each of its operations is a vector instruction.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from vem_petsc.kernels.compilation import inline

WIDTH = 8 if binding.get_host_cpu_features().get("avx512f", False) else 4
"""The number of floats in one of the processor's vectors, and so of cells in a group."""

BYTES = 8 * WIDTH
"""The size of a vector."""

LANES = types.Array(types.float64, 4, "A", readonly=True)
"""The numba type of an array (groups, rows, columns, WIDTH)."""

# These three exist only in compiled code, so no Python type describes them.
Vector = Any
"""One float for each lane. It supports + - * /, and the comparisons < <= ==, which give 1 or 0."""
Block = Any
"""A matrix of vectors: a `Layout` that is indexed as `a[i, j]`."""
Intrinsic = Any
"""A function that only kernels can call, and whose code is written in LLVM."""

_Emitter = Callable[..., ir.Value | None]
"""A function that writes LLVM code. It takes LLVM's builder, and then the arguments."""

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INLINE = {"forceinline": True}


class _VectorType(types.Type):
    """The numba type of a `Vector`."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `Vector` in one of LLVM's vectors."""

    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


_VECTOR = _VectorType()


def primitive(result: types.Type, *arguments: types.Type) -> Callable[[_Emitter], Intrinsic]:
    """Decorator that makes an `Intrinsic` of the given numba types from a function that emits LLVM.

    The decorated function takes LLVM's builder first. Kernels call it without the builder.
    """

    def define(emit: _Emitter) -> Intrinsic:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: list[ir.Value],
        ) -> ir.Value | None:
            return emit(builder, *values)

        definition = result(*arguments), generate
        # numba reads the number of arguments off the function that it is given.
        by_arity = {
            1: lambda context, a: definition,
            2: lambda context, a, b: definition,
            3: lambda context, a, b, c: definition,
        }
        return intrinsic(by_arity[len(arguments)])

    return define


# Memory.


@primitive(_VECTOR, types.int64)
def load(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """The vector at an address."""
    return builder.load(builder.inttoptr(address, _LLVM_VECTOR.as_pointer()), align=8)


@primitive(types.void, types.int64, _VECTOR)
def store(builder: ir.IRBuilder, address: ir.Value, vector: ir.Value) -> None:
    """Write a vector to an address."""
    builder.store(vector, builder.inttoptr(address, _LLVM_VECTOR.as_pointer()), align=8)


@primitive(types.CPointer(types.float64), types.int64)
def floats(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """A pointer to the floats at an address, through which single lanes are read and written."""
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@primitive(types.CPointer(types.int32), types.int64)
def integers(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """A pointer to the 32-bit integers at an address."""
    return builder.inttoptr(address, ir.IntType(32).as_pointer())


# Functions of vectors.


def _constant(number: float) -> ir.Constant:
    """LLVM's constant that has the same number in every lane."""
    return _LLVM_VECTOR([number] * WIDTH)


@primitive(_VECTOR, types.float64)
def splat(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    """The vector that has the same number in every lane."""
    index_type = ir.IntType(32)
    in_first_lane = builder.insert_element(_LLVM_VECTOR(None), number, index_type(0))
    zero_indices = ir.VectorType(index_type, WIDTH)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, zero_indices)


@primitive(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def where(
    builder: ir.IRBuilder, condition: ir.Value, if_true: ir.Value, if_false: ir.Value
) -> ir.Value:
    """In each lane, `if_true` where the condition is not zero, and else `if_false`."""
    holds = builder.fcmp_unordered("!=", condition, _constant(0.0))
    return builder.select(holds, if_true, if_false)


@primitive(types.boolean, _VECTOR)
def everywhere(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
    """Whether a condition holds in all lanes."""
    holds = builder.fcmp_unordered("!=", condition, _constant(0.0))
    mask_type = ir.IntType(WIDTH)  # One bit for each lane.
    return builder.icmp_signed("==", builder.bitcast(holds, mask_type), mask_type(-1))


@primitive(_VECTOR, _VECTOR)
def power_of_two(builder: ir.IRBuilder, exponent: ir.Value) -> ir.Value:
    """2 to the power of a whole number.

    Adding 2⁵² puts the biased exponent into the lowest bits, and a shift moves it from there into
    the exponent field of a float.
    """
    words = ir.VectorType(ir.IntType(64), WIDTH)
    biased = builder.bitcast(builder.fadd(exponent, _constant(2.0**52 + 1023)), words)
    return builder.bitcast(builder.shl(biased, words([52] * WIDTH)), _LLVM_VECTOR)


def _llvm_function(name: str) -> Intrinsic:
    """One of LLVM's built-in functions of a single vector."""

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        function_type = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR])
        full_name = f"llvm.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
        return builder.call(function, [vector])

    return primitive(_VECTOR, _VECTOR)(emit)


sqrt = _llvm_function("sqrt")
absolute = _llvm_function("fabs")
floor = _llvm_function("floor")


# Operators. The overloads cannot have type annotations: numba requires an overload to have the same
# signature as the lambda that it returns, annotations included.


def _define_operators(emit: _Emitter, *operators: Callable[..., object]) -> None:
    """Give binary operators a meaning for vectors. The right operand may also be a plain number."""
    apply = primitive(_VECTOR, _VECTOR, _VECTOR)(emit)

    def select(left, right):  # type: ignore[no-untyped-def]
        if left == _VECTOR and right == _VECTOR:
            return lambda left, right: apply(left, right)
        if left == _VECTOR and isinstance(right, types.Number):
            return lambda left, right: apply(left, splat(right))
        return None

    for python_operator in operators:
        overload(python_operator, jit_options=_INLINE)(select)


def _arithmetic(name: str) -> _Emitter:
    """One of LLVM's arithmetic instructions. The flag allows fused multiply-adds."""
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(relation: str) -> _Emitter:
    """A comparison that gives 1 in the lanes where it holds, and 0 in the others."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        holds = builder.fcmp_ordered(relation, a, b)
        return builder.select(holds, _constant(1.0), _constant(0.0))

    return emit


_define_operators(_arithmetic("fadd"), operator.add, operator.iadd)
_define_operators(_arithmetic("fsub"), operator.sub, operator.isub)
_define_operators(_arithmetic("fmul"), operator.mul, operator.imul)
_define_operators(_arithmetic("fdiv"), operator.truediv, operator.itruediv)
_define_operators(_comparison("<"), operator.lt)
_define_operators(_comparison("<="), operator.le)
_define_operators(_comparison("=="), operator.eq)


# Matrices of vectors.


class Layout(NamedTuple):
    """Where a matrix of vectors lies in memory.

    Attributes:
        address: The address of the entry (0, 0).
        rows: The number of rows.
        columns: The number of columns.
        down: The stride from one row to the next, in bytes.
        across: The stride from one column to the next, in bytes.
    """

    address: int
    rows: int
    columns: int
    down: int
    across: int


_BLOCK = types.NamedUniTuple(types.int64, len(Layout._fields), Layout)


@overload(operator.getitem, jit_options=_INLINE)
def _get_entry(a, at):  # type: ignore[no-untyped-def]
    if a == _BLOCK and isinstance(at, types.BaseTuple):
        return lambda a, at: load(a.address + at[0] * a.down + at[1] * a.across)


@overload(operator.setitem, jit_options=_INLINE)
def _set_entry(a, at, vector):  # type: ignore[no-untyped-def]
    if a == _BLOCK:
        return lambda a, at, vector: store(a.address + at[0] * a.down + at[1] * a.across, vector)


@inline
def part(a: Block, i: int, j: int, rows: int, columns: int) -> Block:
    """The submatrix of `rows` by `columns` entries that starts at the entry (i, j).

    Indices are never checked, so a caller passes 0 for a size that no loop reads.
    """
    return Layout(a.address + i * a.down + j * a.across, rows, columns, a.down, a.across)


# Control over the machine code.


@intrinsic(prefer_literal=True)
def registers(typing_context: Context, count: types.IntegerLiteral) -> tuple[Signature, _Emitter]:
    """A fixed number of vectors. They stay in registers if the loops over them can be unrolled."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return cgutils.alloca_once(builder, _LLVM_VECTOR, size=count.literal_value)

    return types.CPointer(_VECTOR)(count), generate


@primitive(types.int64, types.CPointer(_VECTOR))
def address_of(builder: ir.IRBuilder, vectors: ir.Value) -> ir.Value:
    """The address of some `registers`. Taking the address puts those vectors on the stack."""
    return builder.ptrtoint(vectors, ir.IntType(64))


@primitive(types.void, types.int64)
def keep_rolled(builder: ir.IRBuilder, counter: ir.Value) -> None:
    """Stop LLVM from unrolling the enclosing loop, which would run out of registers."""
    no_result = ir.FunctionType(ir.VoidType(), [])
    empty_assembly = ir.InlineAsm(no_result, "", "", side_effect=True)
    builder.call(empty_assembly, [], attrs=("convergent",))


@primitive(types.void, types.int64)
def prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Start to bring the memory at an address into the processor's cache."""
    flag = ir.IntType(32)
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")

    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    for_reading = flag(0)
    locality = flag(2)  # From 0 for data that is used once, to 3 for the nearest cache.
    data_cache = flag(1)
    builder.call(function, [pointer, for_reading, locality, data_cache])
