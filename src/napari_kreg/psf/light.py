"""An image of beads less its background, read a box at a time."""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Piece, Window, equal_cuts, equal_tiles, whole, widened
from napari_kreg.psf.common import budget, check_one_channel

BLOCK = 48  # pixels over which the background is taken as a plane, at least
_TILE_VOXELS, _LEAST_SIDE, HALO = 2**17, 32, 6
_TILE_BYTES = 50  # for each voxel
_RUN = 9  # equal pixels in a row or a column
_SHOULDER = 0.1  # a hot pixel's neighbours have less than this share of its height


class Light:
    """`spare` is the memory that is left for the beads."""

    def __init__(self, image: Any, memory: float | str | None) -> None:
        image = image.data if hasattr(image, "dims") else image
        self._image = image if getattr(image, "chunks", None) is not None else np.asanyarray(image)
        check_one_channel(self._image, least_side=8)
        self.shape: tuple[int, ...] = tuple(self._image.shape)
        self.ndim, depth = len(self.shape), math.prod(self.shape[:-2])
        self._side = max(int((_TILE_VOXELS / depth) ** 0.5), _LEAST_SIDE)
        widest = max(self._side + 2 * HALO, BLOCK)
        needed = _TILE_BYTES * depth * math.prod(min(n, widest) for n in self.shape[-2:])
        self.spare = budget(memory, needed) - needed
        if (size := math.prod(self.shape) * self._image.dtype.itemsize) < self.spare / 3:
            self.spare -= size * (not isinstance(self._image, np.ndarray))
            self._image = np.asanyarray(self._image)

        self._padding: list[float] = []
        self._padding = self._find_padding()
        self.fit_background()
        noises, self.has_gaps = [], False
        for light in map(self._less_background, self.tiles()):
            noises.append(noise_of(light[~np.isnan(light)]))
            self.has_gaps |= bool(np.isnan(light).any())
        self.noise = float(np.nanmedian(noises))

    def tiles(self, side: int | None = None) -> list[Window]:
        """They go through all planes."""
        return equal_tiles(self.shape, (*self.shape[:-2], *[side or self._side] * 2))

    def values(self, box: Window) -> np.ndarray:
        """As they were recorded, with NaN for padding and its rim."""
        part = self._image[box]
        part = part.compute(scheduler="sync") if hasattr(part, "compute") else part
        values = np.ma.filled(part.astype(np.float32), np.nan)
        values[~np.isfinite(values)] = np.nan
        if self._padding:
            is_padding = np.isin(values, self._padding)
            values[ndimage.maximum_filter(is_padding, 3, axes=(-2, -1))] = np.nan
        return values

    def read(self, box: Window) -> np.ndarray:
        """Without the background and hot pixels, and with NaN where there are no data."""
        piece = Piece.of(box, 1, self.shape)
        light = self._less_background(piece.around)
        cross = np.reshape([0, 1, 0, 1, 0, 1, 0, 1, 0], (1,) * (self.ndim - 2) + (3, 3)) / 4
        around = ndimage.correlate(np.nan_to_num(light), cross, mode="mirror")
        hot = (light > 6 * self.noise) & (around < _SHOULDER * light)
        return np.where(hot, around, light)[piece.inner]

    def _less_background(self, box: Window) -> np.ndarray:
        down, across = (curve[part] for curve, part in zip(self._curves, box[-2:], strict=True))
        light = self.values(box)
        light -= (down @ self._levels @ across.T).astype(np.float32)
        return light - self._rise[box[0], None, None] if self.ndim == 3 else light

    def fit_background(self, block: int = BLOCK) -> None:
        """A smooth surface through the medians of blocks, which may rise evenly with depth.

        On a slope, beads and gaps shift a block's median, so the rest is measured once more.
        """
        cuts = [equal_cuts(n, block) for n in self.shape[-2:]]
        self._curves = [_curves(parts) for parts in cuts]
        self._levels = np.zeros([len(parts) for parts in cuts])
        self._rise = np.zeros(self.shape[0], np.float32)
        for _ in range(3):
            levels, by_plane = np.full(self._levels.size, np.nan), []
            for number, box in enumerate(self.tiles(block)):
                some = (slice(part.start, part.stop, -(-block // BLOCK)) for part in box[-2:])
                light = self._less_background((*box[:-2], *some))
                if (known := ~np.isnan(light)).mean() > 0.2 / levels.size**0.5:
                    levels[number] = np.median(light[known])
                    if self.ndim == 3:
                        light = np.where(known, light - levels[number], 0)
                        by_plane.append(np.median(light, axis=(1, 2)))
            if np.isnan(levels).all():
                raise ValueError("image has next to no finite pixels: give an image of beads.")
            empty = np.isnan(levels).reshape(self._levels.shape)
            self._levels += levels.reshape(empty.shape)
            nearest = ndimage.distance_transform_edt(empty, None, False, True)
            self._levels = self._levels[tuple(nearest)]
            if by_plane and self.shape[0] > 2:
                depths = np.linspace(-1, 1, self.shape[0])
                self._rise += np.median(by_plane, axis=0) @ depths / (depths @ depths) * depths

    def _find_padding(self) -> list[float]:
        """The values of runs at which the image ends abruptly. A background is neared gently."""
        abrupt, edges = Counter[float](), Counter[float]()
        for box in self.tiles():
            values = self.values(widened(box, HALO, self.shape))
            for axis in (-2, -1):
                lines = np.moveaxis(values, axis, -1)
                equal = (lines == np.roll(lines, 1, -2)) & (lines == np.roll(lines, -1, -2))
                runs = ndimage.minimum_filter1d(equal, _RUN - 2, -2)
                for way in (1, -1):
                    line, run = lines[..., ::way], runs[..., ::way]
                    run = run | np.all([line == np.roll(line, n, -1) for n in range(1, 5)], axis=0)
                    ends = run[..., :-4] & (line[..., :-4] != line[..., 1:-3])
                    own, near, far = (
                        line[..., n : line.shape[-1] - 4 + n][ends] for n in (0, 2, 4)
                    )
                    is_far = np.abs(near - own) > 3 * np.abs(far - near) + 2 * (near % 1 == 0)
                    for counter, which in (abrupt, own[is_far]), (edges, own):
                        common, counts = np.unique(which, return_counts=True)
                        top = np.argsort(-counts)[:3]
                        counter.update(dict(zip(common[top].tolist(), counts[top], strict=True)))
        found = [v for v, count in edges.most_common(3) if abrupt[v] > max(0.75 * count, 24)]
        return [value for value in found if self._lines_the_frame(value)]

    def _lines_the_frame(self, value: float) -> bool:
        """Whether it lies along the frame's edge, or below the rest. Saturated tops do neither."""
        for axis, end in np.ndindex(2, 2):
            side, at = list(whole(self.shape)), end * (self.shape[axis - 2] - 1)
            side[axis - 2] = slice(at, at + 1)
            values = self.values(tuple(side))
            if np.mean(values == value) > 0.2 or np.mean(values > value) > 0.5:
                return True
        return False


def noise_of(light: np.ndarray) -> float:
    """From the dark side, which holds no beads. NaN if there are too few values."""
    if light.size < 32:
        return np.nan
    low, middle = np.percentile(light, [2.3, 50])
    return float(middle - low) / 2


def _curves(parts: list[slice]) -> np.ndarray:
    """The share of each block's level in each pixel: a spline that runs on to the ends."""
    from scipy.interpolate import make_interp_spline  # slow to import

    if len(parts) == 1:
        return np.ones((parts[0].stop, 1))
    middles, order = [(part.start + part.stop - 1) / 2 for part in parts], min(len(parts) - 1, 2)
    return make_interp_spline(middles, np.eye(len(parts)), order)(np.arange(parts[-1].stop))
