"""A number type for numba that holds one value for each of `WIDTH` cells.

Arrays of the element have the cells of a group along their last axis. Inside a kernel,
`lanes(array)` drops that axis and reads each run of `WIDTH` floats as one SIMD vector, so the
kernel is written as if for a single cell, and every operation is a vector instruction. LLVM
splits the vectors on processors with narrower registers.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()


def reads(ndim: int) -> Any:
    """The numba type of a kernel's input with `ndim` axes before the lanes."""
    return types.Array(types.float64, ndim + 1, "A", readonly=True)


def writes(ndim: int) -> Any:
    """The numba type of a kernel's output with `ndim` axes before the lanes."""
    return types.Array(types.float64, ndim + 1, "A")


@intrinsic
def lanes(typing_context: Any, array: Any) -> Any:
    """View a kernel's argument (..., WIDTH), contiguous along its last axis, as vectors."""
    view_type = types.Array(_LANES, array.ndim - 1, "A", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(view_type)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(floats.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, floats.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, floats.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=None,  # The caller keeps the argument alive.
        )
        return view._getvalue()

    return view_type(array), generate


@intrinsic
def splat(typing_context: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(None), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))

    return _LANES(types.float64), generate


@intrinsic
def sqrt(typing_context: Any, vector: Any) -> Any:
    """The square root of every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        )
        return builder.call(function, arguments)

    return _LANES(_LANES), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to bring an entry of a contiguous array into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address, flag = builder.gep(data, [arguments[1]]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [builder.bitcast(address, cgutils.voidptr_t), flag(0), flag(2), flag(1)]
        )

    return types.void(array, types.int64), generate


def _define(instruction: str, *operators: Any) -> None:
    """Make Python operators emit an LLVM instruction, which may fuse into a multiply-add."""

    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _LANES(_LANES, _LANES), generate

    def select(left, right):  # type: ignore[no-untyped-def]  # numba matches the signatures.
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
