"""What was measured in a plane, in a form that is small and can be taken out of any window."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_kreg.image.windows import Window, shape_of, within
from napari_kreg.instrument.sheet import Sheet, shear, shifted

_LARGEST_LOG_GAIN = 3.0
_ROWS_AT_ONCE = 32


class Look(NamedTuple):
    """A pattern, as a user would describe it."""

    pattern: str  # lines, wander, amplifiers or ripple
    along: int | None  # the axis of the plane
    lean: float  # pixels across for each pixel along
    size: float  # a root mean square: in the image's units, or a share for gains
    zero: float | None = None  # the value that gains leave as it is
    period: float | None = None  # of a ripple, in pixels
    like_specimen: bool = False


@dataclass(frozen=True)
class Stretch:
    """The stripes in a `box`: offsets, or the logarithms of gains."""

    box: Window  # with the stripes' axis first
    rows: int  # of each strip
    values: np.ndarray  # (strip, column), of the upright sheet

    def field(self, rows: slice, columns: slice, lean: float) -> np.ndarray:
        (height, _), (count, width) = shape_of(self.box), self.values.shape
        own = np.arange(rows.start, rows.stop) - self.box[0].start
        starts = columns.start - self.box[1].start + shear(lean, height, own)
        length = columns.stop - columns.start
        # With room for the interpolation, and nothing where nothing was measured.
        places = np.arange(int(np.floor(starts.min())) - 8, int(starts.max()) + length + 8)
        share, strip = np.modf(((own + 0.5) / self.rows - 0.5).clip(0, count - 1))
        above, below = (
            self.values[at.astype(int)].take(places, 1, mode="clip")
            for at in (strip, np.minimum(strip + 1, count - 1))
        )
        field = (above + share[:, None] * (below - above)) * ((places >= 0) & (places < width))
        return shifted(field, starts - places[0], length) if lean else field[:, 8 : 8 + length]


@dataclass(frozen=True)
class Lines:
    look: Look
    stretches: tuple[Stretch, ...]  # one for each amplifier
    unit: float  # of their values

    def removed(self, values: np.ndarray, box: Window) -> np.ndarray:
        result, zero = values.astype(float), self.look.zero
        turned, (rows, columns) = (result.T, box[::-1]) if self.look.along else (result, box)
        # Masked rows beyond the evidence are corrected too.
        seams = np.clip([one.box[0].start for one in self.stretches[1:]], rows.start, rows.stop)
        ends = [rows.start, *map(int, seams), rows.stop]
        for one, (first, last) in zip(self.stretches, pairwise(ends), strict=True):
            for top in range(first, last, _ROWS_AT_ONCE):
                both = slice(top, min(top + _ROWS_AT_ONCE, last))
                own, field = within((both,), (rows,)), one.field(both, columns, self.look.lean)
                if zero is None:
                    turned[own] -= self.unit * field
                else:
                    gain = np.exp(field.clip(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN))
                    turned[own] = zero + (turned[own] - zero) / gain
        return result


@dataclass(frozen=True)
class Ripple:
    """The real part of `amplitude · exp(2πi · frequency · place)`."""

    look: Look
    frequency: tuple[float, float]
    amplitude: complex

    def removed(self, values: np.ndarray, box: Window) -> np.ndarray:
        down, across = wave_factors(self.frequency, box)
        down = self.amplitude * down
        return values - np.outer(down.real, across.real) + np.outer(down.imag, across.imag)


Pattern = Lines | Ripple


def wave_factors(frequency: Iterable[float], box: Window) -> list[np.ndarray]:
    """Of `exp(2πi · frequency · place)`: those of the rows of a box, and those of its columns."""
    each = zip(frequency, box, strict=True)
    return [np.exp(2j * np.pi * f * np.arange(part.start, part.stop)) for f, part in each]


def without(sheet: Sheet, pattern: Pattern) -> Sheet:
    return sheet.changed(pattern.removed).held()
