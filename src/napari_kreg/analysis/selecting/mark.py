"""What one kind of mark looks like, and how much of it each pixel holds.

The background is a morphological opening by a box that is wider than the mark (F. Meyer's
top-hat). What is left is split into a part of the mark's colour and a part of any other, after
discounting the way in which the specimen varies, as in a matched filter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.filters import fill_nearest

MIXINGS = ("covers", "absorbs", "adds")
OPAQUE_MATCH = 0.93
_BLACK = 0.04  # of the background: light that is darker is mostly noise and flare
_LEAST_CONTRAST = 0.25  # of the clicked one's, for an opaque mark on a ground of its own colour
_HUE_SPREAD = 0.15  # of the contrast


@dataclass(frozen=True)
class Mark:
    """Colours have a value for each channel, in the image's units. Sizes are in pixels."""

    mixing: str  # whether it is opaque, takes a share of the light, or adds to it
    colour: tuple[float, ...]
    background: tuple[float, ...]
    variation: tuple[float, ...]  # the background's first principal component, over the contrast
    width: int  # of a box that does not fit into the mark
    smoothing: float
    level: float = 0.5  # the cover at which the mark ends and its rim begins
    rim: float = 1.0
    unlike: tuple[tuple[float, ...], ...] = ()  # the `parts` of what was said not to be a mark
    lengths: tuple[float, ...] = (0.0, 1.0)  # the least and the greatest `length` of a mark

    @property
    def reach(self) -> int:
        """How far away the pixels lie on which a pixel's cover depends."""
        return self.width + int(4 * self.smoothing) + 1

    def scaled(self, factor: float) -> Mark:
        colour, background = (tuple(factor * v for v in c) for c in (self.colour, self.background))
        return replace(self, colour=colour, background=background)

    def length(self, box: tuple[slice, ...]) -> float:
        """Of a piece, as a share of twice the reach, beyond which all count as long."""
        return min(max(part.stop - part.start for part in box) / (2 * self.reach), 1.0)

    def linear(self, values: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """On a scale on which twice the mark has twice the contrast: for ink, optical density."""
        if self.mixing != "absorbs":
            return np.asarray(values)
        return np.log(np.maximum(values, 0) / max(self.background) + _BLACK)

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's contrast in the mark's colour and in others, as shares of the mark's.

        `values` is (channel, *spatial axes). Both parts are 0 where any channel is NaN.
        """
        values, unknown = known_values(values)
        usual = self.linear(self.background)
        contrast = self.linear(self.colour) - usual
        size = np.linalg.norm(contrast)
        values = ((self.linear(values).T - usual).T / size).astype(np.float32, order="C")
        values = ndimage.gaussian_filter(values, (0, *[self.smoothing] * unknown.ndim))
        contrast = (contrast / size).astype(np.float32)[:, None]
        signs = np.where(contrast[:, 0] < 0, -1, 1).tolist()
        # A gap between two parts of the specimen is not half covered by an opaque mark.
        least = 0 if self.mixing == "covers" else -np.inf
        opened = [
            sign * np.maximum(ndimage.grey_opening(sign * channel, self.width), least)
            for channel, sign in zip(values, signs, strict=True)
        ]
        background = np.reshape(opened, (len(values), -1))
        variation = np.array(self.variation) / _HUE_SPREAD
        stretch = np.sqrt(1 + variation @ variation)
        whiten = np.eye(len(values)) - np.outer(variation, variation) / (stretch * (stretch + 1))
        whiten = (whiten / np.linalg.norm(whiten @ contrast)).astype(np.float32)
        seen = whiten @ (values.reshape(background.shape) - background)
        expected = whiten @ (contrast - background if self.mixing == "covers" else contrast)
        length = np.linalg.norm(expected, axis=0) + 1e-6
        along = (seen * expected).sum(axis=0) / length
        across = np.sqrt(np.maximum((seen * seen).sum(axis=0) - along**2, 0))
        scale = ~unknown.ravel() / np.maximum(length, _LEAST_CONTRAST)
        return (along * scale).reshape(unknown.shape), (across * scale).reshape(unknown.shape)

    def scores(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cover, and the match, which is stricter about colour. Both are 1 on the mark."""
        along, across = self.parts(values)
        # Nothing is covered more than wholly, but ink can be thicker.
        match = 1 - np.hypot(along - 1, across) if self.mixing == "covers" else along - 2 * across
        for other in self.unlike:
            nearer = np.hypot(along - other[0], across - other[1]) < np.hypot(along - 1, across)
            # The rim of something stronger looks like the mark.
            match[ndimage.maximum_filter(nearer, self.width // 2 | 1 if other[0] > 1 else 1)] = 0
        return along - across, match

    def thresholds(self, looseness: float) -> tuple[float, float, float]:
        """The level, the match that another piece must reach, and the rim, at this looseness."""
        power = 2.0**looseness
        match = OPAQUE_MATCH if self.mixing == "covers" else (1 + self.level) / 2
        return self.level**power, match**power, self.rim * power + max(looseness, 0)


def known_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the nearest known pixel in the place of each unknown one, and where those are."""
    unknown = ~np.isfinite(values).all(axis=0)
    if unknown.any():
        values = np.array([fill_nearest(channel, unknown) for channel in values])
    return np.zeros(values.shape) if unknown.all() else values, unknown


def joined(found: np.ndarray, seeds: np.ndarray | tuple) -> np.ndarray:
    """The connected pieces of `found` that hold a seed. `seeds` is an index."""
    pieces, count = ndimage.label(found, np.ones((3,) * found.ndim))
    kept = np.zeros(count + 1, bool)
    kept[pieces[seeds]] = True
    kept[0] = False
    return kept[pieces]
