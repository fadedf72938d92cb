"""What only a stack shows: planes that were never exposed, and faint pixels that persist."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from napari_kreg.analysis.damage.labelling import Defect, by_colour, label_pixels
from napari_kreg.analysis.damage.pixel_noise import PixelNoise
from napari_kreg.image.windows import shape_of, whole
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.runtime.progress import report

FEWEST_PLANES = 3
BYTES_PER_PIXEL = 12  # of the mean plane and its counts

Planes = Sequence[tuple[Callable[[], Sheet], np.ndarray]]  # how to read each, and its labels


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
            low = np.fmin.reduce(band, None, initial=low)
            high = np.fmax.reduce(band, None, initial=high)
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


def label_persistent(planes: Planes, is_mosaic: bool, threshold: float, hold: bool) -> None:
    """Pixels that are bad in most planes, or in the mean of all, in which the noise fades.

    With `hold`, each plane is read once and the mean is kept. Else it is made anew for each window.
    """
    shape = planes[0][1].shape
    mean = Sheet(shape, lambda *box: _mean(planes, *box))
    mean = Sheet.of(_mean(planes, *whole(shape))) if hold else mean.held()
    found = np.zeros(shape, np.uint8)
    for sheet, own in by_colour(mean, found, is_mosaic):
        label_pixels(sheet, own, PixelNoise.of(sheet), threshold, tracks=False)
    for rows in mean.bands(least=1):
        report()
        seen = sum(labels[rows] <= Defect.DEAD for _, labels in planes)
        for kind in (Defect.HOT, Defect.DEAD):
            votes = sum(labels[rows] == kind for _, labels in planes)
            found[rows][(seen >= FEWEST_PLANES) & (2 * votes > seen)] = kind
        for _, labels in planes:
            np.copyto(labels[rows], found[rows], where=labels[rows] == 0)


def _mean(planes: Planes, rows: slice, columns: slice) -> np.ndarray:
    """Of the pixels without a label."""
    size = shape_of((rows, columns))
    total, count = np.zeros(size), np.zeros(size, np.int32)
    for read, labels in planes:
        part = read().part(rows, columns)
        for band in part.bands(least=1):
            report()
            values = part.rows(band)
            sound = (labels[rows, columns][band] == 0) & ~np.isnan(values)
            total[band] += np.where(sound, values, 0)
            count[band] += sound
    total[count < FEWEST_PLANES] = np.nan
    total /= count
    return total
