"""One plane of the user's array, and which of its pixels can carry stripes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Piece, Window, moved
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.sheet import Sheet, computed
from napari_kreg.method.destriping.patterns import Pattern
from napari_kreg.runtime import progress
from napari_kreg.runtime.dtypes import cast

_HALO = 10
_FLAT = 5  # the side of the smallest flat area


class Frame:
    """`image` and `mask` have two axes, and may be lazy."""

    def __init__(self, image: Any, mask: Any = None) -> None:
        self._image, self._mask = image, mask
        self._values = Sheet.copying(image)

    @property
    def sheet(self) -> Sheet:
        """The pixels that count in measuring."""

        def hidden(values: np.ndarray, box: Window) -> np.ndarray:
            values[self._is_fixed(box)] = np.nan
            if self._mask is not None:
                values[np.ma.filled(computed(self._mask[box]), 0) != 0] = np.nan
            return values

        return self._values.changed(hidden)

    def write(
        self, patterns: Sequence[Pattern], share: float, box: Window, out: np.ndarray
    ) -> None:
        """Put this window, less that share of the patterns, into `out`."""
        for band in self._values.part(*box).bands(least=1):
            progress.report()
            own = *moved((band,), box[0].start), box[1]
            out[band] = values = self._values.read(*own)
            if patterns:
                fixed = self._is_fixed(own)
                values[fixed] = 0
                level = values
                for pattern in patterns:
                    level = pattern.removed(level, own)
                level += (1 - share) * (values - level)
                np.copyto(out[band], cast(level, out.dtype), where=~fixed)

    def _is_fixed(self, box: Window) -> np.ndarray:
        rows, columns = box
        packed = self._fixed[rows, columns.start // 8 : -(-columns.stop // 8)]
        bits = np.unpackbits(packed, axis=1)[:, columns.start % 8 :]
        return bits[:, : columns.stop - columns.start].view(bool)

    @cached_property
    def _fixed(self) -> np.ndarray:
        """A bit for each pixel without data, in padding or in a saturated area."""
        height, width = self._values.shape
        absent, flat = np.zeros((2, height, -(-width // 8)), np.uint8)
        marks: set[float] = set()
        solid = rest = 0
        bands = self._values.bands()
        for band in bands:
            progress.report()
            values, own = self._around(band)
            known = np.isfinite(values)
            blank, seen = find_no_data(values[None], known[None], marks)
            marks |= seen
            level = _flat_areas(np.where(known, values, 0))
            absent[band] = np.packbits((~known | blank[0])[own], axis=1)
            flat[band] = np.packbits(level[own], axis=1)
            varies = ~level & known & (values != np.roll(values, 1, 0))
            varies &= values != np.roll(values, 1, 1)
            solid += int(np.sum(varies[own] & ndimage.minimum_filter(~level, _FLAT)[own]))
            rest += int(np.sum((~level & known)[own]))
        for band in bands if marks and len(bands) > 1 else ():  # found in a later band, perhaps
            values, own = self._around(band)
            blank, _ = find_no_data(values[None], np.isfinite(values)[None], marks)
            absent[band] |= np.packbits(blank[0, own], axis=1)
        # Without noise, the level ground between a few stripes is the best evidence there is.
        return absent | flat if solid > 0.2 * rest else absent

    def _around(self, band: slice) -> tuple[np.ndarray, slice]:
        piece = Piece.of((band,), _HALO, self._values.shape[:1])
        return self._values.rows(*piece.around), piece.inner[0]


def _flat_areas(values: np.ndarray) -> np.ndarray:
    level = ndimage.maximum_filter(values, _FLAT) == ndimage.minimum_filter(values, _FLAT)
    return ndimage.maximum_filter(level, _FLAT)
