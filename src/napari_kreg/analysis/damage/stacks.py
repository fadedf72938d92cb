"""What only a stack shows: blank planes, spoilt sections, and faint pixels that persist."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from napari_kreg.analysis.damage.labelling import Defect, by_colour, label_pixels
from napari_kreg.analysis.damage.pixel_noise import PixelNoise
from napari_kreg.analysis.filters import decimate, smoothed
from napari_kreg.image.windows import cuts, shape_of, whole
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.runtime.progress import report

FEWEST_PLANES = 3
BYTES_PER_PIXEL = 12  # of the mean plane and its counts

Planes = Sequence[tuple[Callable[[], Sheet], np.ndarray]]  # how to read each, and its labels

_SIDE = 128  # of a thumbnail
_BAND = (1.5, 6.0)  # the σ of two Gaussians, in its pixels
_LONGEST_RUN = 3
_LEAST_CORRELATION = 0.3  # of the sections on both sides
_CHANCE = 24  # unrelated thumbnails do not reach this correlation, over the root of their area
_LEAST_SHARE = 0.6  # of their covariance, that a sound section has with one of them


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


class Sections:
    """Is shown the planes of one channel in turn. Each `length` of them are one stack.

    A spoilt one lacks the structure that those on both sides share. The measure is the covariance
    of band-passed planes, to which noise adds nothing. It falls alike for a section that is empty,
    dim or out of place, and not for one in which something lights up.
    """

    def __init__(self, length: int) -> None:
        self._length, self._agreement = length, 1.0
        self._recent: deque[tuple[int, np.ndarray]] = deque(maxlen=_LONGEST_RUN + 2)
        self._covariances: dict[tuple[int, int], float] = {}

    def add(self, number: int, sheet: Sheet) -> None:
        if self._length < 4 or min(sheet.shape) < 2 * _BAND[1]:
            return
        self._recent.append((number, structure := _structure(sheet)))
        self._agreement = max(_LEAST_CORRELATION, _CHANCE / structure.size**0.5)
        for other, earlier in self._recent:
            if other // self._length == number // self._length:
                self._covariances[other, number] = float(np.vdot(earlier, structure))

    def spoilt(self) -> set[int]:
        """The first and the last section of a stack have nothing to be compared with."""
        found: set[int] = set()
        for (before, after), shared in self._covariances.items():
            sizes = self._covariance(before, before) ** 0.5 * self._covariance(after, after) ** 0.5
            between, least = range(before + 1, after), _LEAST_SHARE * shared
            pairs = itertools.product(between, (before, after))
            # Channels that take turns in a stack also differ from both their neighbours.
            goes_on = max(self._covariance(before - 1, before), self._covariance(after, after + 1))
            if (
                shared > self._agreement * sizes
                and goes_on > least
                and all(self._covariance(*pair) < least for pair in pairs)
            ):
                found.update(n for n in between if (n, n) in self._covariances)
        return found

    def _covariance(self, one: int, other: int) -> float:
        return self._covariances.get((min(one, other), max(one, other)), 0.0)


def _structure(sheet: Sheet) -> np.ndarray:
    steps = [-(-length // _SIDE) for length in sheet.shape]
    blocks = []
    for rows in cuts(sheet.shape[0] // steps[0] * steps[0], 8 * steps[0]):
        values = sheet.rows(rows)
        shares = decimate(~np.isnan(values), steps)
        blocks.append(decimate(np.nan_to_num(values), steps) / np.where(shares, shares, np.nan))
    small = np.concatenate(blocks)
    known = ~np.isnan(small)
    fine, coarse = (smoothed(small, known, sigma) for sigma in _BAND)
    return np.where(known, fine - coarse, 0)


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
