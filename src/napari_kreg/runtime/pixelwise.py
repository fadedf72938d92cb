"""NumPy formulas as one compiled pass over memory, on all threads and without temporary arrays.

The formula is called once with stand-ins, whose arithmetic emits LLVM instructions. It may use
+, −, ×, ÷, <, >, and NumPy's `sqrt`, `square`, `abs`, `maximum` and `minimum`. A comparison is 0
or 1. Whatever it reads besides its arguments is compiled in as a constant.

LLVM is given these few instructions directly. Through numba, each formula would take a tenth of a
second to compile. If they cannot be compiled, NumPy computes the same, more slowly.
"""

import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from napari_kreg.runtime import progress, team, threads
from napari_kreg.runtime.loops import WORD, Loop, built
from napari_kreg.runtime.simd import INT, LANES, broadcast, call

_CHUNK = 16_384  # pixels
_FLOAT, _NO_SUMS = np.dtype(np.float32), np.zeros((0, 0))
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "greater": ">", "minimum": "<", "maximum": ">"}
_FUNCTIONS = {"sqrt": "sqrt", "absolute": "fabs"}


class Sum(NamedTuple):
    """A formula's result that is added up over the pixels, in float64, and not stored."""

    terms: Any


class Pixelwise:
    """Decorates a formula that returns one result or a tuple.

    Arguments are numbers, or arrays: whole ones, or with length 1 on the first axis or on all the
    others. `out` holds a contiguous float32 array or None for each stored result, and may hold
    arguments.
    """

    def __init__(self, formula: Callable[..., Any]) -> None:
        self.formula = formula
        with np.errstate(all="ignore"):
            results = formula(*np.ones(formula.__code__.co_argcount))
        self._single = type(results) is not tuple
        self._summed = [isinstance(one, Sum) for one in _each(results)]
        self.stored = self._summed.count(False)
        self._words = struct.Struct(f"{1 + formula.__code__.co_argcount + self.stored}q")

    def __call__(self, *arguments: Any, out: Any = None) -> Any:
        arrays = [np.asarray(argument, np.float32, "C") for argument in arguments]
        outputs = out if isinstance(out, tuple) else (out,) * self.stored
        shapes = {array.shape for array in arrays if array.size != 1}
        if len(shapes) > 1 or any(one is None for one in outputs):
            shape = np.broadcast(*arrays).shape
            outputs = tuple(np.empty(shape, np.float32) if one is None else one for one in outputs)
        if len(shapes) <= 1:
            sums = self._run(arrays, outputs)
        else:
            parts = []
            for channel in range(shape[0]):
                own = [a if a.size == 1 else a[channel % len(a)] for a in arrays]
                parts.append(self._run(own, tuple(output[channel] for output in outputs)))
            sums = np.concatenate(parts) if parts else _NO_SUMS
        if len(outputs) < len(self._summed):
            stored, totals = iter(outputs), iter(sums.sum(axis=0).tolist())
            outputs = tuple(next(totals, 0.0) if one else next(stored) for one in self._summed)
        return outputs[0] if self._single else outputs

    def _run(self, arrays: list[Any], outputs: tuple[Any, ...]) -> Any:
        """The sums of each chunk."""
        whole = tuple([array.size != 1 for array in arrays])
        sizes = {array.size for array in arrays} - {1}
        for output in outputs:
            sizes.add(output.size if output.dtype == _FLOAT and output.flags.carray else -1)
        if len(sizes) > 1 or -1 in sizes:
            raise ValueError(f"The arrays of {self.formula.__name__} do not match.")
        loop, size = _compiled(self, whole), max(sizes, default=1)
        count = len(self._summed) - self.stored
        sums = np.zeros((-(-size // _CHUNK), count)) if count else _NO_SUMS
        if loop:
            words = self._words.pack(id(sums), *map(id, arrays), *map(id, outputs))
            team.share(loop, words, size, _CHUNK, threads.count())
        else:
            _with_numpy(self.formula, arrays, outputs, size, sums)
        return sums


def _each(results: Any) -> tuple[Any, ...]:
    return results if type(results) is tuple else (results,)


class _Floats(np.lib.mixins.NDArrayOperatorsMixin):
    """An array that computes as the compiled code does, where NumPy's own rules differ."""

    def __init__(self, value: Any) -> None:
        self.value = np.asarray(value, np.float32)  # also of a comparison

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any) -> "_Floats":
        values = [one.value if isinstance(one, _Floats) else np.float32(one) for one in operands]
        if ufunc in (np.minimum, np.maximum):  # if either is NaN, the second
            a, b = values
            return _Floats(np.where(a < b if ufunc is np.minimum else a > b, a, b))
        return _Floats(ufunc(*values))


def _with_numpy(
    formula: Callable[..., Any], arrays: list[Any], outputs: tuple[Any, ...], size: int, sums: Any
) -> None:
    """A chunk at a time, which keeps the temporary arrays small."""
    inputs = [np.broadcast_to(array.reshape(-1), size) for array in arrays]
    for chunk, start in enumerate(range(0, size, _CHUNK)):
        part = slice(start, start + _CHUNK)
        with np.errstate(all="ignore"):
            # Copies, because a result may be an argument that another result replaces.
            results = _each(formula(*(_Floats(array[part].copy()) for array in inputs)))
            if sums.size:
                sums[chunk] = [r.terms.value.sum(dtype=float) for r in results if type(r) is Sum]
        for output, result in zip(outputs, [r for r in results if type(r) is not Sum], strict=True):
            output.reshape(-1)[part] = result.value
        progress.report()


class _Pixels(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array while the formula is traced."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any) -> "_Pixels":
        builder, kind, name = self.builder, self.value.type, ufunc.__name__
        values = [
            one.value if isinstance(one, _Pixels) else kind([float(one)] * kind.count)
            for one in operands
        ]
        if name == "square":
            return self * self
        if name in _ARITHMETIC:
            result = getattr(builder, _ARITHMETIC[name])(*values, flags=("contract",))
        elif name in _FUNCTIONS:
            result = call(builder, _FUNCTIONS[name], values)
        else:
            holds = builder.fcmp_ordered(_COMPARISONS[name], *values)
            chooses = name in ("minimum", "maximum")
            result = builder.select(holds, *values) if chooses else builder.uitofp(holds, kind)
        return _Pixels(builder, result)


@cache
def _compiled(formula: Pixelwise, whole: tuple[bool, ...]) -> Loop | None:
    """For arguments of which these are `whole` arrays, and the others single numbers."""
    return built(_traced, formula, whole)


def _traced(pixelwise: Pixelwise, whole: tuple[bool, ...]) -> Loop:
    loop = Loop()
    builder, start, stop = loop.builder, loop.start, loop.stop
    sums = loop.field(loop.next_word(), ir.DoubleType())
    arrays = [loop.field(loop.next_word(), ir.FloatType()) for _ in whole]
    outputs = [loop.field(loop.next_word(), ir.FloatType()) for _ in range(pixelwise.stored)]
    inputs = [a if is_whole else builder.load(a) for a, is_whole in zip(arrays, whole, strict=True)]
    middle = builder.sub(stop, builder.urem(builder.sub(stop, start), WORD(LANES)))
    for first, last, lanes in ((start, middle, LANES), (middle, stop, 1)):
        parts = _pass(builder, pixelwise.formula, inputs, outputs, first, last, lanes)
        row = builder.mul(builder.udiv(start, WORD(_CHUNK)), WORD(len(parts)))
        for k, part in enumerate(parts):
            total = builder.gep(sums, [builder.add(row, WORD(k))])
            builder.store(builder.fadd(builder.load(total), part), total)
    return loop.finish(1)


def _pass(
    builder: Any,
    formula: Callable[..., Any],
    inputs: list[Any],
    outputs: list[Any],
    first: Any,
    last: Any,
    lanes: int,
) -> list[Any]:
    floats, doubles = (ir.VectorType(kind, lanes) for kind in (ir.FloatType(), ir.DoubleType()))

    def place(pointer: Any) -> Any:
        return builder.bitcast(builder.gep(pointer, [index]), floats.as_pointer())

    def read(source: Any) -> Any:
        if isinstance(source.type, ir.PointerType):
            return builder.load(place(source), align=4)
        return broadcast(builder, source, lanes)

    before = builder.block
    with cgutils.for_range_slice(builder, first, last, first.type(lanes)) as (index, _):
        results = formula(*(_Pixels(builder, read(source)) for source in inputs))
        targets, totals = iter(outputs), []
        for result in _each(results):
            if isinstance(result, Sum):
                # The sum so far, which is carried round the loop in a register.
                with builder.goto_block(index.parent):
                    builder.position_at_start(index.parent)
                    totals.append(total := builder.phi(doubles))
                total.add_incoming(doubles(None), before)
                terms = builder.fpext(result.terms.value, doubles)
                total.add_incoming(builder.fadd(total, terms), builder.block)
            else:
                builder.store(result.value, place(next(targets)), align=4)
    sums = []
    for total in totals:
        sums.append(ir.DoubleType()(0))
        for lane in range(lanes):
            sums[-1] = builder.fadd(sums[-1], builder.extract_element(total, INT(lane)))
    return sums
