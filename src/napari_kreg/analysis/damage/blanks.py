"""The planes of a stack that were never exposed."""

from __future__ import annotations

import numpy as np

from napari_kreg.instrument.sheet import Sheet


class Blanks:
    """Is shown each plane of one channel in turn."""

    def __init__(self) -> None:
        self._blank: dict[int, float] = {}
        self._backgrounds: dict[int, float | None] = {}  # the value of most pixels, if there is one

    def add(self, sheet: Sheet) -> bool:
        """Whether the plane has one value only, apart from NaN."""
        number, low, high = len(self._blank) + len(self._backgrounds), np.nan, np.nan
        for rows in sheet.bands(least=1):
            band = sheet.rows(rows)
            low, high = (
                np.fmin.reduce(band, None, initial=low),
                np.fmax.reduce(band, None, initial=high),
            )
            if low < high:
                break
        else:
            self._blank[number] = low
            return True
        values = np.concatenate([tile[~np.isnan(tile)] for tile, _ in sheet.samples()])
        middle = np.median(values)
        self._backgrounds[number] = middle if (values == middle).mean() >= 0.5 else None
        return False

    def unexposed(self) -> list[int]:
        """The blank planes, except where the nearest other plane is mostly as empty.

        That is so at the ends of a volume with few photons, or with its background set to zero.
        """
        others = np.array(list(self._backgrounds))
        return [
            number
            for number, value in self._blank.items()
            if others.size and self._backgrounds[others[np.abs(others - number).argmin()]] != value
        ]
