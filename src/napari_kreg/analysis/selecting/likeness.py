"""What one kind of damage looks like, and how much of it each pixel holds.

The background is a morphological opening by a box that is wider than the damage (F. Meyer's
top-hat). What is left is split into a part of the damage's colour and a part of any other, after
discounting the way in which the specimen varies, as in a matched filter.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.filters import fill_nearest

MIXINGS = ("covers", "absorbs", "adds")
_BLACK = 0.04  # of the background: light that is darker is mostly noise and flare
_LEAST_CONTRAST = 0.25  # of the example's, for opaque damage on a background of its own colour
_HUE_SPREAD = 0.15  # of the contrast


@dataclass(frozen=True)
class Example:
    """Colours have a value for each channel, in the image's units. Lengths are in pixels."""

    mixing: str  # whether it is opaque, takes a share of the light, or adds to it
    colour: tuple[float, ...]
    background: tuple[float, ...]
    variation: tuple[float, ...]  # the first principal component of the surroundings, `linear`
    width: int  # of a box that does not fit into the damage
    smoothing: float
    level: float = 0.5  # the cover at which the damage ends and its rim begins
    certain: float = 0.9  # the likeness that marks another piece of it
    rim: float = 1.0
    unlike: tuple[tuple[float, ...], ...] = ()  # the `parts` of what was said not to be damage

    @property
    def reach(self) -> int:
        """How far away the pixels lie on which a pixel's cover depends."""
        return self.width + int(4 * self.smoothing) + 1

    def linear(self, values: np.ndarray) -> np.ndarray:
        """On a scale on which twice the damage has twice the contrast: for ink, optical density."""
        if self.mixing != "absorbs":
            return values
        return np.log(np.maximum(values, 0) / max(self.background) + _BLACK)

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's contrast in the damage's colour and in others, as shares of the damage's.

        `values` is (channel, *spatial axes). Both parts are 0 where any channel is NaN.
        """
        values, unknown = known_values(values)
        colour, usual = (self.linear(np.array(c)) for c in (self.colour, self.background))
        contrast, sigmas = colour - usual, (0, *[self.smoothing] * unknown.ndim)
        size = np.linalg.norm(contrast)
        values = ((self.linear(values).T - usual).T / size).astype(np.float32)
        values, contrast = ndimage.gaussian_filter(values, sigmas), contrast / size
        background = np.array([
            sign * ndimage.grey_opening(sign * channel, self.width)
            for channel, sign in zip(values, np.where(contrast < 0, -1, 1).tolist(), strict=True)
        ]).reshape(len(values), -1)  # fmt: skip
        variation = np.array(self.variation) / (_HUE_SPREAD * size)
        stretch = np.sqrt(1 + variation @ variation)
        whiten = np.eye(len(values)) - np.outer(variation, variation) / (stretch * (stretch + 1))
        whiten = (whiten / np.linalg.norm(whiten @ contrast)).astype(np.float32)
        seen = whiten @ (values.reshape(background.shape) - background)
        expected = contrast.astype(np.float32)[:, None]
        expected = whiten @ (expected - background if self.mixing == "covers" else expected)
        length = np.linalg.norm(expected, axis=0) + 1e-6
        along = (seen * expected).sum(axis=0) / length
        across = np.sqrt(np.maximum((seen * seen).sum(axis=0) - along**2, 0))
        scale = ~unknown.ravel() / np.maximum(length, _LEAST_CONTRAST)
        return (along * scale).reshape(unknown.shape), (across * scale).reshape(unknown.shape)

    def scores(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cover, and the likeness, which is stricter about colour. Both are 1 on the damage."""
        along, across = self.parts(values)
        likeness = along - 2 * across
        if self.mixing == "covers":  # nothing is covered more than wholly
            likeness = 1 - np.hypot(along - 1, across)
        for other in self.unlike:
            nearer = np.hypot(along - other[0], across - other[1]) < np.hypot(along - 1, across)
            likeness[nearer] = 0
        return along - across, likeness

    def thresholds(self, looseness: float) -> tuple[float, float, float]:
        """The `level`, `certain` and `rim` at this looseness."""
        power = 2.0**looseness
        return self.level**power, self.certain**power, self.rim * power + max(looseness, 0)


@dataclass(frozen=True)
class Likeness:
    """What was learnt from clicks. As `like`, it selects the same kind of mark in other images."""

    examples: tuple[Example, ...]

    def to_dict(self) -> dict[str, Any]:
        """As plain lists, numbers and strings, for JSON."""
        plain = ({k: np.asarray(v).tolist() for k, v in asdict(e).items()} for e in self.examples)
        return {"examples": list(plain)}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Likeness:
        """The inverse of `to_dict`."""
        return cls(
            tuple(Example(**{k: _tuples(v) for k, v in e.items()}) for e in saved["examples"])
        )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def known_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the nearest known pixel in the place of each unknown one, and where those are."""
    unknown = ~np.isfinite(values).all(axis=0)
    if unknown.any():
        values = np.array([fill_nearest(channel, unknown) for channel in values])
    return np.zeros(values.shape) if unknown.all() else values, unknown


def joined(marks: np.ndarray, seeds: np.ndarray | tuple) -> np.ndarray:
    """The connected pieces of `marks` that hold a seed. `seeds` is an index."""
    pieces, count = ndimage.label(marks, np.ones((3,) * marks.ndim))
    kept = np.zeros(count + 1, bool)
    kept[pieces[seeds]] = True
    kept[0] = False
    return kept[pieces]
