"""A plane that is read a window at a time, so that no step holds a copy of all of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.image import windows
from napari_kreg.image.windows import Window

BAND_PIXELS = 2**16
_HELD_PIXELS = 2**18
_SAMPLE_SIDE, _SAMPLE_PIXELS = 128, 2**17
_TAPS = 4  # on each side, of the windowed sinc


@dataclass(frozen=True)
class Sheet:
    """`read` gives floats, with NaN for the pixels that are no evidence. Do not write to them."""

    shape: tuple[int, int]
    read: Callable[[slice, slice], np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray) -> Sheet:
        return cls((values.shape[0], values.shape[1]), lambda rows, columns: values[rows, columns])

    @classmethod
    def copying(cls, array: Any) -> Sheet:
        """Of any array, also a lazy or masked one. Its windows are copies, and may be changed."""

        def read(*box: slice) -> np.ndarray:
            return np.ma.filled(computed(array[box]).astype(float, order="C"), np.nan)

        return cls(array.shape, read)

    @property
    def whole(self) -> Window:
        return windows.whole(self.shape)

    def rows(self, rows: slice) -> np.ndarray:
        return self.read(rows, self.whole[1])

    def held(self) -> Sheet:
        """Read once and for all, if it is small."""
        small = self.shape[0] * self.shape[1] <= _HELD_PIXELS
        return Sheet.of(np.ascontiguousarray(self.read(*self.whole))) if small else self

    def down(self, axis: int) -> Sheet:
        """With this axis down the columns."""
        if axis == 0:
            return self
        return Sheet(self.shape[::-1], lambda r, c: np.ascontiguousarray(self.read(c, r).T))

    def part(self, rows: slice, columns: slice) -> Sheet:
        return Sheet(
            (rows.stop - rows.start, columns.stop - columns.start),
            lambda *box: self.read(*windows.moved(box, (rows.start, columns.start))),
        )

    def every_second(self, top: int, left: int) -> Sheet:
        """One site of a colour mosaic."""

        def read(*box: slice) -> np.ndarray:
            pairs = zip(box, (top, left), strict=True)
            wide = (slice(2 * part.start + n, 2 * part.stop + n - 1) for part, n in pairs)
            return self.read(*wide)[::2, ::2]

        return Sheet(((self.shape[0] + 1 - top) // 2, (self.shape[1] + 1 - left) // 2), read)

    def changed(self, change: Callable[[np.ndarray, Window], np.ndarray]) -> Sheet:
        return Sheet(self.shape, lambda r, c: change(self.read(r, c), (r, c)))

    def middle(self, side: int) -> Window:
        return windows.middle(self.shape, side)

    def upright(self, lean: float) -> Sheet:
        """Sheared, so that each line `column + lean · row = constant` is a column."""
        if not lean:
            return self
        height, width = self.shape

        def read(rows: slice, columns: slice) -> np.ndarray:
            starts = columns.start - shear(lean, height, np.arange(rows.start, rows.stop))
            count = columns.stop - columns.start
            first = int(np.clip(starts.min() - _TAPS, 0, width - 1))
            last = int(np.clip(starts.max() + count + _TAPS + 1, first + 1, width))
            values = shifted(self.read(rows, slice(first, last)), starts - first, count)
            places = starts[:, None] + np.arange(count)
            return np.where((places > -1) & (places < width), values, np.nan)

        return Sheet((height, width + int(abs(lean) * (height - 1))), read)

    def around(self, box: Window, halo: int) -> tuple[Window, Window]:
        """A window with a halo, and where the window lies in that."""
        piece = windows.Piece.of(box, halo, self.shape)
        return piece.around, piece.inner

    def bands(self, least: int = 32) -> list[slice]:
        return windows.equal_cuts(self.shape[0], max(BAND_PIXELS // self.shape[1], least))

    def tiles(self, side: int) -> list[Window]:
        return windows.equal_tiles(self.shape, side)

    def samples(self) -> Iterator[tuple[np.ndarray, Window]]:
        """Tiles from all over the sheet, until they hold enough known pixels."""
        tiles, count = self.tiles(_SAMPLE_SIDE), 0
        for index in np.random.default_rng(0).permutation(len(tiles)):
            values = self.read(*tiles[index])
            if known := int(np.count_nonzero(~np.isnan(values))):
                yield values, tiles[index]
            if (count := count + known) >= _SAMPLE_PIXELS:
                return


def computed(array: Any) -> Any:
    """On the caller's thread, which may itself be running a task of Dask's."""
    return array.compute(scheduler="sync") if hasattr(array, "compute") else array


def shear(lean: float, height: int, rows: np.ndarray) -> np.ndarray:
    """How far to the right `Sheet.upright` moves each of these rows."""
    return lean * rows - min(lean * (height - 1), 0)


def shifted(values: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """`count` values of each row from its own start on, which may lie between pixels."""
    whole, taps = np.floor(starts).astype(int), np.arange(1 - _TAPS, _TAPS + 1)
    distances = taps - (starts - whole)[:, None]
    weights = np.sinc(distances) * np.sinc(distances / _TAPS)
    weights /= weights.sum(axis=1, keepdims=True)
    places = whole[:, None] + np.arange(taps[0], count + _TAPS)
    aligned = np.take_along_axis(values, places.clip(0, values.shape[1] - 1, out=places), 1)
    runs = np.lib.stride_tricks.sliding_window_view(aligned, len(taps), axis=1)
    return np.einsum("rct,rt->rc", runs, weights.astype(values.dtype))
