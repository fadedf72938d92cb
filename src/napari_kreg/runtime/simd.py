"""Vectors of float32 values for numba code: of eight, and as wide as the processor has them.

LLVM's auto-vectoriser gives up on short, strided or register-blocked loops, so the hot loops
say what they mean. LLVM lowers the type to whatever the processor has (AVX, SSE or NEON).

Memory is addressed by a flat index into a C-contiguous array and is NOT bounds-checked:
callers pad their arrays so that a whole vector is always in range.
"""

import math
import operator
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NamedTuple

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

INT = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(INT, LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_STORED = {types.float32: FLOATS, types.uint16: _SHORTS, types.int16: _SHORTS}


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


class Memory(NamedTuple):
    """An array, as an `operation` sees it."""

    builder: Any
    data: Any
    dtype: Any

    def at(self, index: Any, kind: Any = None) -> Any:
        """A pointer to the value at this flat index, or to something of this `kind` there."""
        place = self.builder.gep(self.data, [index])
        return place if kind is None else self.builder.bitcast(place, kind.as_pointer())


def operation(signature: Any) -> Callable[[Any], Any]:
    """Turns `emit(builder, *arguments)`, which writes LLVM instructions, into a function for numba.

    `signature` is numba's, or a function that gives it from the types of the arguments. Arrays come
    as `Memory`. An array that is returned is a pointer to its values, and has no length.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
            def argument(kind: Any, value: Any) -> Any:
                if not isinstance(kind, types.Array):
                    return value
                data = context.data_model_manager[kind].get(builder, value, "data")
                return Memory(builder, data, kind.dtype)

            result = emit(builder, *map(argument, typed.args, values))
            if not isinstance(typed.return_type, types.Array):
                return context.get_dummy_value() if result is None else result
            array = context.make_array(typed.return_type)(context, builder)
            array.data = result
            return array._getvalue()

        @wraps(emit)
        def typer(_: Any, *kinds: Any) -> Any:
            if any(kind.layout != "C" for kind in kinds if isinstance(kind, types.Array)):
                return None
            return signature(*kinds) if callable(signature) else signature, generate

        return intrinsic(typer)

    return decorate


def broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, lanes)(ir.Undefined), scalar, INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT, lanes)([0] * lanes))


def call(builder: Any, name: str, args: Any) -> Any:
    """One of LLVM's functions of vectors."""
    kind = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * len(args)), f"llvm.{name}.v{kind.count}f32"
    )
    return builder.call(function, args)


@operation(lambda array, _: _vector(array, types.intp))
def load(builder: Any, array: Memory, index: Any) -> Any:
    """Eight values of a float32 or 16-bit array."""
    place = array.at(index, _STORED[array.dtype])
    if array.dtype == types.float32:
        return builder.load(place, align=4)
    widen = builder.sext if array.dtype.signed else builder.zext
    return builder.sitofp(widen(builder.load(place, align=2), _INTS), FLOATS)


@operation(lambda array, _: _wide(array, types.intp))
def load_wide(builder: Any, array: Memory, index: Any) -> Any:
    """`WIDE` values of a float32 array."""
    assert array.dtype == types.float32
    return builder.load(array.at(index, ir.VectorType(ir.FloatType(), WIDE)), align=4)


@operation(lambda array, _, vector: types.none(array, types.intp, vector))
def store(builder: Any, array: Memory, index: Any, vector: Any) -> None:
    """Write a vector to a float32 array, or eight values, truncated, to a 16-bit one."""
    if array.dtype == types.float32:
        builder.store(vector, array.at(index, vector.type), align=4)
    else:
        shorts = builder.trunc(builder.fptosi(vector, _INTS), _SHORTS)
        builder.store(shorts, array.at(index, _STORED[array.dtype]), align=2)


def _lane_addresses(builder: Any, first: Any, places: Any) -> list[Any]:
    steps = (builder.load(builder.gep(places, [INT(lane)])) for lane in range(LANES))
    return [builder.gep(first, [step]) for step in steps]


@operation(lambda array, _, places, at: _vector(array, types.intp, places, types.intp))
def load_each(builder: Any, array: Memory, index: Any, places: Memory, at: Any) -> Any:
    """The vector of `array.flat[index + places.flat[at + lane]]`."""
    vector = FLOATS(ir.Undefined)
    for lane, address in enumerate(_lane_addresses(builder, array.at(index), places.at(at))):
        vector = builder.insert_element(vector, builder.load(address), INT(lane))
    return vector


@operation(lambda array, _, places, *__: types.none(array, types.intp, places, types.intp, _vector))
def add_each(builder: Any, array: Memory, index: Any, places: Memory, at: Any, vector: Any) -> None:
    """Add each lane to where `load_each` would read it. Two lanes may name one place."""
    for lane, address in enumerate(_lane_addresses(builder, array.at(index), places.at(at))):
        part = builder.extract_element(vector, INT(lane))
        builder.store(builder.fadd(builder.load(address), part), address)


@operation(lambda array, _: array.dtype(array, types.intp))
def peek(builder: Any, array: Memory, index: Any) -> Any:
    """`array.flat[index]`, without the test for a negative index."""
    return builder.load(array.at(index))


@operation(lambda array, *_: types.none(array, types.intp, array.dtype))
def poke(builder: Any, array: Memory, index: Any, value: Any) -> None:
    """`array.flat[index] = value`, without the test for a negative index."""
    builder.store(value, array.at(index))


@operation(lambda array, _: types.none(array, types.intp))
def prefetch(builder: Any, array: Memory, index: Any) -> None:
    """Start loading the cache line of `array.flat[index]`. Any index is harmless."""
    address = array.at(index, ir.IntType(8))
    kind = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(function, [address, INT(0), INT(3), INT(1)])  # read, keep, data


@operation(lambda array: array.dtype[::1](array))
def flat(builder: Any, array: Memory) -> Any:
    """The array as one of one axis, for `load` and `peek`."""
    return array.data


@operation(lambda like: types.float32[::1](like))
def registers(builder: Any, like: Any) -> Any:
    """Room for one vector for each item of a tuple. Unrolled loops keep it out of memory."""
    room = cgutils.alloca_once(builder, ir.ArrayType(FLOATS, len(like.type)))
    return builder.bitcast(room, ir.FloatType().as_pointer())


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

    return intrinsic(lambda _, size: (dtype[::1](types.intp), generate))


# Aligned zeros and a spare wide vector, which must be handed to `release`.
scratch, index_scratch = _zeros(types.float32), _zeros(types.int64)


def _release(_: Any, arrays: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        free = cgutils.get_or_insert_function(builder.module, kind, "PyMem_RawFree")
        for array, value in zip(arrays, cgutils.unpack_tuple(builder, args[0]), strict=True):
            builder.call(free, [context.data_model_manager[array].get(builder, value, "parent")])
        return context.get_dummy_value()

    return types.none(arrays), generate


release: Any = intrinsic(_release)  # frees a tuple of scratch arrays

splat = operation(_vector(types.float32))(lambda builder, value: broadcast(builder, value))
splat_wide = operation(_wide(types.float32))(lambda builder, value: broadcast(builder, value, WIDE))


@operation(lambda a, *_: a(a, a, a))
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""
    return call(builder, "fmuladd", [a, b, c])


def _of_each_lane(name: str) -> Any:
    return operation(_vector(_vector))(lambda builder, vector: call(builder, name, [vector]))


root = _of_each_lane("sqrt")
rounded = _of_each_lane("rint")  # to the nearest whole number


def _first_if(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    return operation(_vector(_vector, _vector))(emit)


larger, smaller = _first_if(">"), _first_if("<")  # of two vectors, in each lane


@operation(_vector(_vector, _vector, _vector, _vector))
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `a < b`, and `otherwise` in the rest."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@operation(types.float32(_vector))
def total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    for shift in (4, 2, 1):
        order = _INTS([lane ^ shift for lane in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, INT(0))


@operation(types.int64(_vector, _vector))
def lanes_below(builder: Any, a: Any, b: Any) -> Any:
    """An integer with one bit for each lane in which `a < b`."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@operation(types.int64(types.int64))
def bit_count(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@operation(types.int64(types.int64))
def lowest_bit(builder: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""
    return builder.cttz(bits, ir.IntType(1)(1))


@operation(lambda *kinds: types.none(kinds[0], *[types.intp] * 2, kinds[3], *[types.intp] * 2))
def transpose_block(
    builder: Any, source: Memory, start: Any, row: Any, target: Memory, at: Any, target_row: Any
) -> None:
    """Write the transpose of the 8 × 8 block at `source[start]` to `target[at]`."""

    def rows(first: Any, length: Any) -> list[Any]:
        starts = (builder.mul(length, length.type(i)) for i in range(LANES))
        return [builder.bitcast(builder.gep(first, [s]), FLOATS.as_pointer()) for s in starts]

    block = [builder.load(place, align=4) for place in rows(source.at(start), row)]
    for bit in (1, 2, 4):  # exchange this bit of the row's number with that of the column's
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        orders = _INTS(low), _INTS([lane + bit for lane in low])
        block = [
            builder.shuffle_vector(block[i & ~bit], block[i | bit], orders[i & bit > 0])
            for i in range(LANES)
        ]
    for place, values in zip(rows(target.at(at), target_row), block, strict=True):
        builder.store(values, place, align=4)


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
