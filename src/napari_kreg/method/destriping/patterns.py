"""What was measured in a plane, in a form that is small and can be taken out of any window."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_kreg.image.windows import Window, within
from napari_kreg.instrument.sheet import Sheet, shear, shifted

_LARGEST_LOG_GAIN = 3.0
_ROWS_AT_ONCE = 32


class Look(NamedTuple):
    """A pattern, as a user would describe it."""

    pattern: str  # lines, wander, amplifiers, ripple, irregular or bundle
    along: int | None  # the axis of the plane
    lean: float  # pixels across for each pixel along
    size: float  # a root mean square: in the image's units, or a share for gains
    zero: float | None = None  # the value that gains leave as it is
    period: float | None = None  # of a ripple, in pixels


@dataclass(frozen=True)
class Stretch:
    """Stripes `shares @ values.T` that were measured in `box`, and apply to the rows in `span`."""

    span: slice
    box: Window
    shares: np.ndarray  # (row, mode)
    values: np.ndarray  # (column, mode), of the upright sheet
    zero: float | None  # None for offsets; else the values are the logarithms of gains

    @property
    def power(self) -> float:
        products = (a.T @ a / len(a) for a in (self.shares, self.values))
        return float(np.sum(np.multiply(*products)))

    def field(self, rows: slice, columns: slice, lean: float) -> np.ndarray:
        own = np.arange(rows.start, rows.stop) - self.box[0].start
        starts = columns.start - self.box[1].start + shear(lean, len(self.shares), own)
        shares, count = self.shares[own.clip(0, len(self.shares) - 1)], columns.stop - columns.start
        # With room for the interpolation, and nothing where nothing was measured.
        places = np.arange(int(np.floor(starts.min())) - 8, int(starts.max()) + count + 8)
        inside = (places >= 0) & (places < len(self.values))
        field = shares @ (self.values.take(places, 0, mode="clip") * inside[:, None]).T
        return shifted(field, starts - places[0], count, 0) if lean else field[:, 8 : 8 + count]


@dataclass(frozen=True)
class Lines:
    look: Look
    stretches: tuple[Stretch, ...]

    def removed(self, values: np.ndarray, box: Window) -> np.ndarray:
        result = values.astype(float)
        turned, (rows, columns) = (result.T, box[::-1]) if self.look.along else (result, box)
        for one in self.stretches:
            first, last = max(rows.start, one.span.start), min(rows.stop, one.span.stop)
            for top in range(first, last, _ROWS_AT_ONCE):
                both = slice(top, min(top + _ROWS_AT_ONCE, last))
                own, field = within((both,), (rows,)), one.field(both, columns, self.look.lean)
                turned[own] = less(turned[own], field, one.zero)
        return result


@dataclass(frozen=True)
class Ripple:
    """The real part of `amplitude(row, column) · exp(2πi · frequency · place)`."""

    look: Look
    frequency: tuple[float, float]
    amplitudes: tuple[np.ndarray, np.ndarray]  # its factors for each row and each column

    def removed(self, values: np.ndarray, box: Window) -> np.ndarray:
        down, across = (
            factors[part] * np.exp(2j * np.pi * f * np.arange(part.start, part.stop))
            for factors, f, part in zip(self.amplitudes, self.frequency, box, strict=True)
        )
        return values - np.outer(down.real, across.real) + np.outer(down.imag, across.imag)


Pattern = Lines | Ripple


def without(sheet: Sheet, pattern: Pattern) -> Sheet:
    return sheet.changed(pattern.removed).held()


def less(values: np.ndarray, field: np.ndarray, zero: float | None) -> np.ndarray:
    if zero is None:
        return values - field
    return zero + (values - zero) * np.exp(-field.clip(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN))
