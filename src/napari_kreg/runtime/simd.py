"""A vector of eight float32 values for numba code.

LLVM's auto-vectoriser gives up on short, strided or register-blocked loops, so the hot loops
say what they mean. LLVM lowers the type to whatever the processor has (AVX, SSE or NEON).

Memory is addressed by a flat index into a C-contiguous array and is NOT bounds-checked:
callers pad their arrays so that a whole vector is always in range.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)


def whole_vectors(count: int) -> int:
    """`count` rounded up to a multiple of the vector length."""
    return -(-count // LANES) * LANES


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _operation(typer: Callable[..., Any]) -> Any:
    # Typed as Any: callers pass every argument of the typer but its first.
    return intrinsic(typer)


@_operation
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight values of a float32 or uint16 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.dtype == types.float32:
            return builder.load(_address(context, builder, signature, args, _FLOATS), align=4)
        shorts = builder.load(_address(context, builder, signature, args, _SHORTS), align=2)
        return builder.sitofp(builder.zext(shorts, _INTS), _FLOATS)

    if array.dtype in (types.float32, types.uint16) and array.layout == "C":
        return _vector(array, types.intp), generate
    return None


@_operation
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write eight values to a float32 array or, truncated, to a uint16 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.dtype == types.float32:
            builder.store(args[2], _address(context, builder, signature, args, _FLOATS), align=4)
        else:
            shorts = builder.trunc(builder.fptosi(args[2], _INTS), _SHORTS)
            builder.store(shorts, _address(context, builder, signature, args, _SHORTS), align=2)
        return context.get_dummy_value()

    if array.dtype in (types.float32, types.uint16) and array.layout == "C":
        return types.none(array, types.intp, _vector), generate
    return None


@_operation
def peek(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        return builder.load(_address(context, builder, signature, args, element))

    return (array.dtype(array, types.intp), generate) if array.layout == "C" else None


@_operation
def poke(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type))
        return context.get_dummy_value()

    return (types.none(array, types.intp, array.dtype), generate) if array.layout == "C" else None


@_operation
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of `array.flat[index]`. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, number = _address(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@_operation
def registers(_: Any, like: Any) -> Any:
    """Room for one vector for each item of a tuple. Unrolled loops keep it out of memory."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(_FLOATS, len(like)))
        array = context.make_array(signature.return_type)(context, builder)
        array.data = builder.bitcast(room, ir.FloatType().as_pointer())
        return array._getvalue()

    return types.float32[::1](like), generate


@_operation
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _vector(types.float32), lambda context, builder, signature, args: _splat(builder, *args)


@_operation
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f32", args)

    return _vector(_vector, _vector, _vector), generate


@_operation
def root(_: Any, value: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.sqrt.v8f32", args)

    return _vector(_vector), generate


@_operation
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `a < b`, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return _vector(_vector, _vector, _vector, _vector), generate


@_operation
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for shift in (4, 2, 1):
            order = _INTS([lane ^ shift for lane in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_vector), generate


@_operation
def smallest(_: Any, value: Any) -> Any:
    """The least of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        least = args[0]
        for shift in (4, 2, 1):
            other = builder.shuffle_vector(least, least, _INTS([i ^ shift for i in range(LANES)]))
            least = builder.select(builder.fcmp_ordered("<", least, other), least, other)
        return builder.extract_element(least, ir.IntType(32)(0))

    return types.float32(_vector), generate


@_operation
def transpose_block(
    _: Any, source: Any, start: Any, source_row: Any, target: Any, at: Any, target_row: Any
) -> Any:
    """Write the transpose of the 8 × 8 block at `source[start]` to `target[at]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def rows(first: int) -> list[Any]:
            array, corner, row = args[first : first + 3]
            data = context.make_array(signature.args[first])(context, builder, array).data
            starts = (builder.add(corner, builder.mul(row, row.type(i))) for i in range(LANES))
            return [builder.bitcast(builder.gep(data, [s]), _FLOATS.as_pointer()) for s in starts]

        block = [builder.load(row, align=4) for row in rows(0)]
        for bit in (1, 2, 4):  # exchange this bit of the row's number with that of the column's
            low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
            orders = _INTS(low), _INTS([lane + bit for lane in low])
            block = [
                builder.shuffle_vector(block[i & ~bit], block[i | bit], orders[i & bit > 0])
                for i in range(LANES)
            ]
        for row, values in zip(rows(3), block, strict=True):
            builder.store(values, row, align=4)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _define(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def _type(context: Any) -> Any:
        return lambda a, b: _vector if a == b == _vector else None

    @lower_builtin(python_operator, _vector, _vector)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
