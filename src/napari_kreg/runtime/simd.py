"""Vectors of float32 values for numba code: of eight, and as wide as the processor has them.

LLVM's auto-vectoriser gives up on short, strided or register-blocked loops, so the hot loops
say what they mean. LLVM lowers the type to whatever the processor has (AVX, SSE or NEON).

Memory is addressed by a flat index into a C-contiguous array and is NOT bounds-checked:
callers pad their arrays so that a whole vector is always in range.
"""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8


@cache
def processor() -> tuple[str, str]:
    """The name and the features of the one that numba compiles for."""
    name, features = (getattr(config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every system
            features = ""
    return binding.get_host_cpu_name() if name is None else name, features


# Loops over wide vectors add each lane's terms in the same order, whatever the width.
WIDE = 16 if "+avx512f" in processor()[1] else LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_STORED = (types.float32, types.uint16, types.int16)


def whole_vectors(count: int, lanes: int = LANES) -> int:
    """`count` rounded up to a multiple of the vector length."""
    return -(-count // lanes) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float32) -> Any:
    """Zeros that start on a cache line, so that no vector lies across two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float32x{lanes}")


_vector, _wide = _VectorType(LANES), _VectorType(WIDE)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    return builder.bitcast(element(context, builder, signature, args, 0), pointee.as_pointer())


def element(context: Any, builder: Any, signature: Any, args: Any, first: int) -> Any:
    """A pointer into the array that is argument `first`, at the index that is the next one."""
    data = context.data_model_manager[signature.args[first]].get(builder, args[first], "data")
    return builder.gep(data, [args[first + 1]])


def broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    number, nothing = ir.IntType(32), ir.VectorType(scalar.type, lanes)(ir.Undefined)
    first = builder.insert_element(nothing, scalar, number(0))
    return builder.shuffle_vector(first, first, ir.VectorType(number, lanes)([0] * lanes))


def call(builder: Any, name: str, args: Any) -> Any:
    """One of LLVM's functions of vectors."""
    kind = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * len(args)), f"llvm.{name}.v{kind.count}f32"
    )
    return builder.call(function, args)


def operation(typer: Callable[..., Any]) -> Any:
    # Typed as Any: callers pass every argument of the typer but its first.
    return intrinsic(typer)


@operation
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight values of a float32 or 16-bit array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.dtype == types.float32:
            return builder.load(_address(context, builder, signature, args, FLOATS), align=4)
        shorts = builder.load(_address(context, builder, signature, args, _SHORTS), align=2)
        widen = builder.sext if array.dtype.signed else builder.zext
        return builder.sitofp(widen(shorts, _INTS), FLOATS)

    if array.dtype in _STORED and array.layout == "C":
        return _vector(array, types.intp), generate
    return None


@operation
def load_wide(_: Any, array: Any, index: Any) -> Any:
    """`WIDE` values of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(_wide)
        return builder.load(_address(context, builder, signature, args, kind), align=4)

    if array.dtype == types.float32 and array.layout == "C":
        return _wide(array, types.intp), generate
    return None


@operation
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector to a float32 array, or eight values, truncated, to a 16-bit one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.dtype == types.float32:
            builder.store(
                args[2], _address(context, builder, signature, args, args[2].type), align=4
            )
        else:
            shorts = builder.trunc(builder.fptosi(args[2], _INTS), _SHORTS)
            builder.store(shorts, _address(context, builder, signature, args, _SHORTS), align=2)
        return context.get_dummy_value()

    if array.dtype in _STORED and array.layout == "C":
        return types.none(array, types.intp, value), generate
    return None


def _lane_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    first, places = (element(context, builder, signature, args, index) for index in (0, 2))
    steps = (builder.load(builder.gep(places, [ir.IntType(32)(lane)])) for lane in range(LANES))
    return [builder.gep(first, [step]) for step in steps]


@operation
def load_each(_: Any, array: Any, index: Any, places: Any, at: Any) -> Any:
    """The vector of `array.flat[index + places.flat[at + lane]]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = FLOATS(ir.Undefined)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
        return vector

    return _vector(array, types.intp, places, types.intp), generate


@operation
def add_each(_: Any, array: Any, index: Any, places: Any, at: Any, value: Any) -> Any:
    """Add each lane to where `load_each` would read it. Two lanes may name one place."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for lane, address in enumerate(_lane_addresses(context, builder, signature, args)):
            part = builder.extract_element(args[4], ir.IntType(32)(lane))
            builder.store(builder.fadd(builder.load(address), part), address)
        return context.get_dummy_value()

    return types.none(array, types.intp, places, types.intp, _vector), generate


@operation
def peek(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(element(context, builder, signature, args, 0))

    return (array.dtype(array, types.intp), generate) if array.layout == "C" else None


@operation
def poke(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], element(context, builder, signature, args, 0))
        return context.get_dummy_value()

    return (types.none(array, types.intp, array.dtype), generate) if array.layout == "C" else None


@operation
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of `array.flat[index]`. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, number = _address(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@operation
def flat(_: Any, array: Any) -> Any:
    """The array as one of one axis, for `load` and `peek`. It has no length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(signature.return_type)(context, builder)
        view.data = context.data_model_manager[array].get(builder, args[0], "data")
        return view._getvalue()

    return array.dtype[::1](array), generate


@operation
def registers(_: Any, like: Any) -> Any:
    """Room for one vector for each item of a tuple. Unrolled loops keep it out of memory."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(FLOATS, len(like)))
        array = context.make_array(signature.return_type)(context, builder)
        array.data = builder.bitcast(room, ir.FloatType().as_pointer())
        return array._getvalue()

    return types.float32[::1](like), generate


@operation
def scratch(_: Any, size: Any) -> Any:
    """Aligned float32 zeros and a spare wide vector, which must be handed to `release`."""
    return _zeros(types.float32)


@operation
def index_scratch(_: Any, size: Any) -> Any:
    """Likewise, of int64."""
    return _zeros(types.int64)


def _zeros(dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.return_type)(context, builder)
        number, itemsize = args[0].type, dtype.bitwidth // 8
        kind = ir.FunctionType(cgutils.voidptr_t, [number, number])
        allocate = cgutils.get_or_insert_function(builder.module, kind, "PyMem_RawCalloc")
        room = builder.call(allocate, [builder.add(args[0], number(32)), number(itemsize)])
        line = builder.and_(builder.add(builder.ptrtoint(room, number), number(63)), number(-64))
        context.populate_array(
            array, data=builder.inttoptr(line, array.data.type), shape=args,
            strides=[number(itemsize)], itemsize=number(itemsize), meminfo=None, parent=room,
        )  # fmt: skip
        return array._getvalue()

    return dtype[::1](types.intp), generate


@operation
def release(_: Any, arrays: Any) -> Any:
    """Free a tuple of scratch arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        free = cgutils.get_or_insert_function(builder.module, kind, "PyMem_RawFree")
        for array, value in zip(arrays, cgutils.unpack_tuple(builder, args[0]), strict=True):
            builder.call(free, [context.data_model_manager[array].get(builder, value, "parent")])
        return context.get_dummy_value()

    return types.none(arrays), generate


def _in_every_lane(vector: _VectorType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, args[0], vector.lanes)

    return operation(lambda _, value: (vector(types.float32), generate))


splat, splat_wide = _in_every_lane(_vector), _in_every_lane(_wide)


@operation
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, "fmuladd", args)

    return a(a, a, a), generate


def _of_each_lane(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, name, args)

    return operation(lambda _, value: (_vector(_vector), generate))


root = _of_each_lane("sqrt")
rounded = _of_each_lane("rint")  # to the nearest whole number


def _first_if(comparison: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *args), *args)

    return operation(lambda _, a, b: (_vector(_vector, _vector), generate))


larger, smaller = _first_if(">"), _first_if("<")  # of two vectors, in each lane


@operation
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `a < b`, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return _vector(_vector, _vector, _vector, _vector), generate


@operation
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for shift in (4, 2, 1):
            order = _INTS([lane ^ shift for lane in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_vector), generate


@operation
def lanes_below(_: Any, a: Any, b: Any) -> Any:
    """An integer with one bit for each lane in which `a < b`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_vector, _vector), generate


@operation
def bit_count(_: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(*args)


@operation
def lowest_bit(_: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@operation
def transpose_block(
    _: Any, source: Any, start: Any, source_row: Any, target: Any, at: Any, target_row: Any
) -> Any:
    """Write the transpose of the 8 × 8 block at `source[start]` to `target[at]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def rows(first: int) -> list[Any]:
            data, row = element(context, builder, signature, args, first), args[first + 2]
            starts = (builder.mul(row, row.type(i)) for i in range(LANES))
            return [builder.bitcast(builder.gep(data, [s]), FLOATS.as_pointer()) for s in starts]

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
        return lambda a, b: a if a == b and isinstance(a, _VectorType) else None

    @lower_builtin(python_operator, _VectorType, _VectorType)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
