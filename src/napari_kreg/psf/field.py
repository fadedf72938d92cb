"""A field of beads: its spots, and cutting them out."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_kreg.image.windows import Piece, Window, start_of, window_at
from napari_kreg.psf.common import offsets
from napari_kreg.psf.light import BLOCK, HALO, Light, noise_of
from napari_kreg.psf.sizes import widths_at

_SIGNIFICANCE = 7.0
_FAINTEST = 0.05  # as a share of a typical bead's height
_MOST_SPOTS = 5000
_MARGIN = 2  # takes up what a shift wraps around
_FWHM_TO_SIGMA = 0.4247
_WIDEST = 64  # pixels from a spot's top to half its height
_BACKGROUND = 14  # widths of a bead: finer background would take up its rings
_NEARLY = 0.97  # of the height of a saturated bead

_FLAT = 0.03  # how far below the top a clipped pixel may lie, as a share of the height
_FEWEST_FLAT, _FEWEST_FLANK = 4, 8
_OVERSHOOT = 1.15  # a Gaussian through the flanks of an Airy disc rises about a tenth too high


@dataclass(frozen=True)
class Field:
    """`spots` are in order of falling height."""

    light: Light
    spots: np.ndarray
    widths: np.ndarray  # of a typical spot at half its height, in pixels
    saturated: np.ndarray  # for each spot

    @classmethod
    def of(cls, image: Any, memory: float | str | None) -> Field:
        light = Light(image, memory)
        spots, heights = _peaks(light)
        if not len(spots):
            raise ValueError("Found no beads: nothing in the image stands out from its noise.")
        widths = _typical_widths(light, spots[:15])
        if (block := int(_BACKGROUND * widths[-2:].max())) > 1.2 * BLOCK:
            light.fit_background(block)
        distinct = _distinct(spots, heights, widths)
        spots, heights = spots[distinct], heights[distinct]
        spots = spots[heights > _FAINTEST * np.median(heights[:15])]
        field = cls(light, spots, _typical_widths(light, spots[:15]), np.zeros(len(spots), bool))
        saturated = field._find_saturated()
        sound = spots if saturated.all() else spots[~saturated]
        return replace(field, widths=_typical_widths(light, sound[:40]), saturated=saturated)

    def _find_saturated(self) -> np.ndarray:
        """The spots with a flat top, and those that reach as high, or a converter's last value."""
        found, tops, heights = np.zeros(len(self.spots), bool), [], []
        for number, spot in enumerate(self.spots):
            box = self.box(spot, np.ceil(self.widths * [0.3, 1.5, 1.5][-len(spot) :]).astype(int))
            light, values = np.nan_to_num(self.light.read(box)), self.light.values(box)
            peak = tuple(spot - start_of(box))
            found[number] = _has_flat_top(light[peak[:-2]], peak[-2:], self.light.noise)
            tops.append(values.flat[light.argmax()])
            heights.append(light.max())
            # Without noise, as many as four pixels around a centre are equal.
            found[number] |= np.count_nonzero(values == tops[-1]) > 2 ** len(spot)
        top, height = np.array(tops), np.array(heights)
        found |= (top >= 255) & (np.log2(np.maximum(top, 0) + 1.0) % 1 == 0) & (top == top.max())
        if found.any():
            found |= np.abs(top - np.median(top[found])) < (1 - _NEARLY) * height
        return found

    def box(self, centre: np.ndarray, radii: np.ndarray) -> Window:
        """As much of it as lies in the image."""
        middle = np.rint(centre).astype(int)
        starts, stops = np.clip([middle - radii, middle + radii + 1], 0, self.light.shape)
        return tuple(map(slice, starts, stops))

    def refined(self, centre: np.ndarray) -> np.ndarray:
        """The centre of the spot nearby: the point that is the centroid in a window around it."""
        sigmas = np.maximum(_FWHM_TO_SIGMA * self.widths, 1.0)
        box = self.box(centre, np.ceil(4 * sigmas + 1).astype(int))
        light, grids = np.nan_to_num(self.light.read(box)), np.ogrid[box]
        for _ in range(30):
            squares = sum(((g - c) / s) ** 2 for g, c, s in zip(grids, centre, sigmas, strict=True))
            weights = np.maximum(light, 0) * np.exp(-0.5 * squares)
            if not weights.sum() > 0:
                break
            previous = centre
            centre = np.array([(weights * g).sum() for g in grids]) / weights.sum()
            if np.abs(centre - previous).max() < 1e-3:
                break
        return centre

    def cut_out(self, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The box around a spot, less its background, shifted so that `centre` is its middle."""
        middle = np.rint(centre).astype(int)
        box = self.box(centre, radii + _MARGIN)
        places = [
            np.clip(m + offsets(2 * (r + _MARGIN) + 1).astype(int), s.start, s.stop - 1) - s.start
            for m, r, s in zip(middle, radii, box, strict=True)
        ]
        light = _levelled(np.nan_to_num(self.light.read(box))[np.ix_(*places)])
        spectrum = ndimage.fourier_shift(fft.fftn(light), middle - centre)
        return fft.ifftn(spectrum).real[(slice(_MARGIN, -_MARGIN),) * len(radii)].astype(float)

    def has_gaps(self, centre: np.ndarray, radii: np.ndarray) -> bool:
        """Whether its box reaches into padding or missing pixels, beyond a few lone ones."""
        gaps = np.isnan(self.light.values(self.box(centre, radii)))
        core = np.isnan(self.light.values(self.box(centre, np.ceil(self.widths).astype(int))))
        return bool(core.any() or gaps.mean() > 0.002)


def _has_flat_top(plane: np.ndarray, peak: tuple[int, ...], noise: float) -> bool:
    """Whether the top is level where a spot with these flanks would go on rising.

    Once a dark frame or a flat field has been taken out, flat tops no longer share one value.
    """
    groups, _ = ndimage.label(plane > 0.05 * plane[peak])
    spot = (groups == groups[peak]) & (groups > 0)
    if not spot.any():
        return False
    top = plane[spot].max()
    slack = max(_FLAT * top, 3 * noise)
    flat = spot & (plane > top - 2 * slack)
    flank = spot & ~flat & (plane > max(0.1 * top, slack))
    if flat.sum() < _FEWEST_FLAT or slack > 0.1 * top:
        return False
    if flank.sum() < _FEWEST_FLANK:  # so much is cut off that the sides are sheer
        return bool(flat.sum() > 2 * _FEWEST_FLAT)
    y, x = np.indices(plane.shape) - np.reshape(peak, (2, 1, 1))
    terms = np.stack([1 + 0 * y, y, x, y * y, y * x, x * x], axis=-1)
    heights = plane[flank] / top
    fit = np.linalg.lstsq(terms[flank] * heights[:, None], np.log(heights) * heights)[0]
    expected, seen = np.exp(np.minimum(terms[flat] @ fit, 20)), plane[flat] / top
    return bool(expected.max() > _OVERSHOOT and expected.std() > max(3 * seen.std(), _FLAT))


def _levelled(light: np.ndarray) -> np.ndarray:
    """Less the plane that runs through its four sides, near the focus."""
    near = light[len(light) // 3 : len(light) - len(light) // 3] if light.ndim == 3 else light
    top, bottom, left, right = (
        np.median(near.take(ends, axis)) for axis in (-2, -1) for ends in ([0, 1], [-2, -1])
    )
    down, across = (np.linspace(-0.5, 0.5, n) for n in light.shape[-2:])
    background = (top + bottom + left + right) / 4 + (bottom - top) * down[:, None]
    return light - (background + (right - left) * across).astype(light.dtype)


def _peaks(light: Light) -> tuple[np.ndarray, np.ndarray]:
    """The places and heights of the tops that stand above the noise, the highest first."""
    places, heights, noises = [], [], []
    for tile in light.tiles():
        piece = Piece.of(tile, HALO, light.shape)
        values, own = light.read(piece.around), piece.inner
        smooth = ndimage.gaussian_filter(np.nan_to_num(values), 1.0, mode="constant")
        noises.append(noise_of(smooth[~np.isnan(values)]))
        is_peak = ((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 0))[own]
        is_peak &= smooth[own] > 0.3 * _SIGNIFICANCE * np.nanmin([np.inf, *noises])
        places.append(np.argwhere(is_peak) + start_of(tile))
        heights.append(smooth[own][is_peak])
    place, height = np.concatenate(places), np.concatenate(heights)
    least = max(_SIGNIFICANCE * np.nanmedian(noises), 1e-4 * height.max(initial=0))
    order = np.argsort(-height, kind="stable")[: min(np.count_nonzero(height > least), _MOST_SPOTS)]
    return place[order], height[order]


def _typical_widths(light: Light, spots: np.ndarray) -> np.ndarray:
    widths = np.empty(spots.shape)
    for number, axis in np.ndindex(spots.shape):
        point = window_at(spots[number], (1,) * light.ndim)
        line = Piece.of(point, _WIDEST * (np.arange(light.ndim) == axis), light.shape)
        profile = np.nan_to_num(light.read(line.around)).ravel()
        (widths[number, axis],) = widths_at(profile, [line.inner[axis].start])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all NaN
        found = np.nanmedian(widths, axis=0)
    if np.isnan(found).any():
        raise ValueError(
            f"The beads do not fade to half along axis {np.isnan(found).argmax()}: "
            "record further above and below the focus, or give a single plane."
        )
    return np.maximum(found, 1.0)


def _distinct(spots: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Which peaks are neither a second top of a brighter spot, nor part of its rings and cone."""
    kept = np.ones(len(spots), bool)
    for index, spot in enumerate(spots):
        if kept[index]:
            apart = np.linalg.norm((spots[index + 1 :] - spot) / widths, axis=1)
            halo = 0.6 * heights[index] / np.maximum(apart, 1) ** 1.5
            kept[index + 1 :] &= (apart > 0.7) & ((heights[index + 1 :] > halo) | (apart > 8))
    return kept
