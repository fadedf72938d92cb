"""One pass of a Stockham FFT, on eight transforms at once: one in each lane.

A complex vector is eight real parts followed by eight imaginary ones. The butterflies are written
out as LLVM instructions, which compiles many times faster than the same code in numba's Python.
"""

import cmath
from dataclasses import dataclass
from typing import Any

from numba import types
from numba.core import cgutils

from napari_kreg.runtime.simd import FLOATS, INT, LANES, Memory, broadcast, operation

RADICES = (8, 7, 6, 5, 4, 3, 2)
COMPLEX = 2 * LANES  # floats in a complex vector

_FAST = ("contract", "nsz")


@dataclass(frozen=True)
class _Complex:
    """A complex vector, whose arithmetic emits instructions."""

    builder: Any
    real: Any
    imag: Any

    def _each(self, instruction: str, real: Any, imag: Any) -> "_Complex":
        emit = getattr(self.builder, instruction)
        return _Complex(
            self.builder, emit(self.real, real, flags=_FAST), emit(self.imag, imag, flags=_FAST)
        )

    def __add__(self, other: "_Complex") -> "_Complex":
        return self._each("fadd", other.real, other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return self._each("fsub", other.real, other.imag)

    def scaled(self, factor: Any) -> "_Complex":
        factor = FLOATS([factor] * LANES) if isinstance(factor, float) else factor
        return self._each("fmul", factor, factor)

    def times_i(self) -> "_Complex":
        return _Complex(self.builder, self.builder.fneg(self.imag), self.real)

    def turned(self, real: Any, imag: Any) -> "_Complex":
        return self.scaled(real) + self.times_i().scaled(imag)


def _dft(values: list[_Complex]) -> list[_Complex]:
    """For a length that is even or odd, and short."""
    count = len(values)
    roots = [cmath.exp(-2j * cmath.pi * k / count) for k in range(count)]
    if count % 2 == 0:
        low, high = [], []
        for k, (even, odd) in enumerate(zip(_dft(values[::2]), _dft(values[1::2]), strict=True)):
            if 4 * k == count:
                low.append(even - odd.times_i())
                high.append(even + odd.times_i())
                continue
            odd = odd.turned(roots[k].real, roots[k].imag) if k else odd
            low.append(even + odd)
            high.append(even - odd)
        return low + high
    pairs = range(1, count // 2 + 1)
    sums = {j: values[j] + values[-j] for j in pairs}
    differences = {j: (values[j] - values[-j]).times_i() for j in pairs}
    result = [sum(sums.values(), values[0])] * count
    for k in pairs:
        even = sum((sums[j].scaled(roots[j * k % count].real) for j in pairs), values[0])
        first, *others = (differences[j].scaled(roots[j * k % count].imag) for j in pairs)
        odd = sum(others, first)
        result[k], result[-k] = even + odd, even - odd
    return result


@operation(lambda array, *_: types.none(*[array, types.intp] * 3, *[types.intp] * 3))
def fourier_pass(
    builder: Any, source: Memory, start: Any, target: Memory, at: Any,
    twiddles: Memory, first: Any, radix: Any, rows: Any, columns: Any,
) -> None:  # fmt: skip
    """From [radix, rows, columns] complex vectors at `source[start]` to [rows, radix, columns].

    Those go to `target[at]`, times the [rows, radix] complex numbers at `twiddles[first]`.
    """

    def moved(pointer: Any, count: Any, size: int) -> Any:
        return builder.gep(pointer, [builder.mul(count, count.type(size))])

    def halves(pointer: Any) -> list[Any]:
        real = builder.bitcast(pointer, FLOATS.as_pointer())
        return [real, builder.gep(real, [INT(1)])]

    inputs, outputs, factors = source.at(start), target.at(at), twiddles.at(first)
    block = builder.mul(rows, columns)

    def butterflies(size: int, row: Any) -> None:
        numbers = moved(factors, row, 2 * size)
        turns = [
            broadcast(builder, builder.load(builder.gep(numbers, [row.type(k)])))
            for k in range(2, 2 * size)
        ]
        before = builder.mul(row, columns)
        with cgutils.for_range(builder, columns) as column:
            read = moved(moved(inputs, before, COMPLEX), column.index, COMPLEX)
            write = moved(moved(outputs, before, size * COMPLEX), column.index, COMPLEX)
            places = (halves(moved(read, block, k * COMPLEX)) for k in range(size))
            values = [_Complex(builder, *(builder.load(p, align=4) for p in h)) for h in places]
            for k, value in enumerate(_dft(values)):
                value = value.turned(*turns[2 * k - 2 : 2 * k]) if k else value
                real, imag = halves(moved(write, columns, k * COMPLEX))
                builder.store(value.real, real, align=4)
                builder.store(value.imag, imag, align=4)

    for size in RADICES:
        is_chosen = builder.icmp_signed("==", radix, radix.type(size))
        with builder.if_then(is_chosen), cgutils.for_range(builder, rows) as row:
            butterflies(size, row.index)
