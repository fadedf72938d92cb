"""A pattern that many frames share, such as a sensor's."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping.patterns import Pattern
from napari_kreg.method.destriping.scale import local_mean
from napari_kreg.method.destriping.search import measure

MOST_GROUPS = 8
BYTES_PER_PIXEL = 6  # of each group
_MOST_FRAMES = np.iinfo(np.uint16).max  # in each group


class Pool:
    """Is shown frames in turn, and keeps the means of a few groups of them.

    One mean of all would be quicker, but has a trace of a specimen everywhere, where each group
    leaves some ground free. And only groups can show that the pattern is the same throughout.
    """

    def __init__(self, shape: tuple[int, int], groups: int) -> None:
        self._shape, self._groups, self._seen = shape, groups, 0
        self._sums: list[tuple[np.ndarray, np.ndarray]] = []
        self._middle: float | None = None  # so that float32 is exact enough

    def add(self, sheet: Sheet) -> None:
        sample = next(sheet.samples(), None)
        if sample is None or self._seen >= self._groups * _MOST_FRAMES:
            return
        if self._middle is None:
            self._middle = float(np.nanmedian(sample[0]))
        if len(self._sums) < self._groups:
            self._sums.append((np.zeros(self._shape, np.float32), np.zeros(self._shape, np.uint16)))
        total, count = self._sums[self._seen % self._groups]
        for band in sheet.bands():
            values = sheet.rows(band) - self._middle
            total[band] += np.nan_to_num(values)
            count[band] += ~np.isnan(values)
        self._seen += 1

    def sheets(self) -> list[Sheet]:
        return [self._mean(*pair) for pair in self._sums]

    def _mean(self, total: np.ndarray, count: np.ndarray) -> Sheet:
        def read(*box: slice) -> np.ndarray:
            # The rim of a part that only some frames have would pass for a stripe.
            return self._middle + total[box] / np.where(count[box] > most / 2, count[box], np.nan)

        most = int(count.max())
        return Sheet(self._shape, read)


def shared_patterns(
    sheets: Sequence[Sheet], axes: Sequence[int], memory: float, strength: float = 1.0
) -> tuple[Pattern, ...]:
    return measure(sheets, axes, memory, strength).patterns if len(sheets) > 1 else ()


def shows(sheet: Sheet, pattern: Pattern) -> bool:
    """Whether a frame has the pattern, or at least does not contradict it."""
    along, products, squares = pattern.look.along or 0, [], []
    for values, box in sheet.samples():
        seen = ndimage.laplace(values)
        known, seen = ~np.isnan(seen), np.nan_to_num(seen)
        expected = np.nan_to_num(ndimage.laplace(values - pattern.removed(values, box)))
        power = local_mean(np.gradient(seen, axis=along) ** 2, known, 3.0)
        weights = 1 / (power + 1e-3 * np.mean(expected**2) + 1e-300)
        products.append(np.sum(weights * seen * expected, axis=along))
        squares.append(np.sum(weights * expected**2, axis=along))
    if not products or not (total := sum(map(np.sum, squares))):
        return False
    strength = sum(map(np.sum, products)) / total
    doubt = np.linalg.norm(np.concatenate(products) - strength * np.concatenate(squares)) / total
    return bool(strength > 0.5 or strength + 4 * doubt > 1)
