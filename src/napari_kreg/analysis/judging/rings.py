"""A plane's power in narrow rings of frequency, and the ring at which its signal ends."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats

from napari_kreg.analysis.filters import smoothed
from napari_kreg.instrument.noise import NoiseModel
from napari_kreg.runtime.progress import report

_STEP = 1.12  # from one ring to the next
_SIGNAL = 1 / 3  # of the noise's power. Two half exposures would then correlate by 1/7.
_SURE = 4.0  # standard errors
_FLAT = 1.35
_KEPT = 0.1  # of the contrast: about what is left at Rayleigh's limit
_RISE = 1.25
_FAINT = 2e-4  # of the strongest ring's power
_PRECISE = 0.12
_ROUNDING = 0.13  # whole numbers add a variance of 1/12


class Rings(NamedTuple):
    """For each ring. `power` is [all of the plane, its brightest part]."""

    frequency: np.ndarray  # in cycles for each of the shorter side of a pixel
    power: np.ndarray
    typical: np.ndarray  # the median, in which a lattice's peaks have no part
    error: np.ndarray  # of the power, as a share
    is_skewed: bool  # in its coarse detail, as objects on a background are and noise is not
    contrast: np.ndarray | None  # that another image has of this one's detail
    rounding: float  # the most power that rounding alone could give
    is_coloured: bool

    @classmethod
    def of(
        cls,
        planes: np.ndarray,
        aspect: tuple[float, float],
        noise: NoiseModel,
        other: np.ndarray | None = None,
    ) -> Rings:
        """Both are (z, y, x), and NaN where unknown. The power is over the noise's spectrum."""
        known = np.isfinite(planes) & (True if other is None else np.isfinite(other))
        down, across = (np.arange(n) / (2 * n) for n in planes.shape[1:])
        radius = np.hypot(down[:, None] / aspect[0], across / aspect[1])
        whitening = noise.spectrum_at(down[:, None], across) ** -0.5
        scale = float(np.ptp(planes[known])) or 1.0

        def transformed(values: np.ndarray) -> np.ndarray:
            values = np.where(known, values, smoothed(values, known, (0, 1.5, 1.5)))
            spectrum = fft.dctn((values - values.mean()) / scale, axes=(1, 2), norm="ortho")
            return (_without_stripes(spectrum) * whitening).astype(np.float32)

        spectrum, theirs = transformed(planes), None if other is None else transformed(other)
        usable = ndimage.minimum_filter(known, (1, 5, 5)) if known.mean() > 0.8 else known
        usable = usable if usable.any() else known
        level = smoothed(planes, known, (0, 4, 4))
        bright = usable & (level >= np.quantile(level[usable][::5], 0.85))
        parts = np.array([usable, bright], np.float32).reshape(2, -1)
        sizes = parts.sum(axis=1)

        skew = stats.skew(level[usable][::5] / scale) if np.ptp(level) > 1e-9 * scale else 0
        is_skewed = bool(abs(skew) > np.clip(_SURE * math.sqrt(6 * 130 / sizes[0]), 0.5, 1.5))

        coarsest = max(3 / min(planes.shape[1:]), 1 / 128) / max(aspect)
        count = int(math.log(0.6 / coarsest, _STEP)) + 1
        frequency = 0.6 / _STEP ** np.arange(count)[::-1]
        frequency = frequency[frequency < 0.9 * radius.max()]
        logarithm = (np.log(radius + 1e-9) / math.log(_STEP)).astype(np.float32)
        rows = []
        for centre in frequency:
            report()
            steps = logarithm - np.float32(math.log(centre, _STEP))
            distance, ring = np.abs(steps), _bell(steps / 1.2)
            passed, inside = float(np.mean(ring**2)), spectrum * ring
            band = fft.idctn(inside, axes=(1, 2), norm="ortho").ravel()
            power = parts @ np.square(band) / sizes / passed
            typical = np.median(np.square(spectrum[:, distance < 1])) / 0.455
            # Photons make the noise of a few bright places count for most.
            squares = np.square(band[usable.ravel()], dtype=float)
            lumps = np.mean(squares**2) / (np.mean(squares) ** 2 + 1e-300) / 3
            error = np.sqrt(2 * np.clip(lumps, 1, 4) / (1.3 * passed * sizes))
            shared = 0 if theirs is None else np.sum(theirs * ring * inside, dtype=float)
            share = shared / (np.sum(inside**2, dtype=float) + 1e-300)
            rows.append([*power, typical, *error, share])
        table, seen = np.array(rows).T, planes[known]
        rounding = max(_ROUNDING * (not (seen % 1).any()), (2e-6 * np.abs(seen).max()) ** 2)
        rounding *= float(np.median(whitening[radius > frequency[-4]])) ** 2
        contrast = None if other is None else table[5]
        floor = rounding / scale**2, noise.spectrum is not None
        return cls(frequency, table[:2], table[2], table[3:5], is_skewed, contrast, *floor)

    def ends_in_noise(self, part: int = 0) -> bool:
        """Whether the finest detail is as a detector leaves it: flat, and more than rounding."""
        power = self.power[part]
        # A filter, too, can leave a faint floor, but only a short one.
        finest = power[-7 if power[-1] < _FAINT * power.max() else -4 :]
        flat = _FLAT * (1 + 2 * self.is_coloured) * (1 + 2 * self.error[part, -4])
        return bool(self.rounding < finest.min() and finest.max() < flat * finest.min())

    def above_noise(self) -> float:
        """The highest frequency that stands out from the finest detail; 0 if none does."""
        if self.is_coloured:  # that spectrum is known only roughly, so its bumps must not count
            floor = np.quantile(self.power[0, -10:], 0.3) + 1e-300
            needed = np.maximum(1 + 2 * _SIGNAL, _by_chance(self.error[0]))
            return self._end_of_run(self.power[0] / floor / needed)
        # Scenes have less and less of finer detail. A spectrum that rises again was sharpened.
        risen, found = self._risen(self.typical), 0.0
        has_bright = self.ends_in_noise(1) and self.power[1, -1] > self.power[0, -1] / 2
        for part in range(1 + has_bright):
            power = self.power[part]
            finest = np.mean(np.sort(power[-4:])[:2]) * (1 + 1.5 * self.error[part, -3])
            floor = max(finest, power.max(where=risen, initial=0))
            needed = np.maximum(1 + _SIGNAL, _by_chance(self.error[part]))
            found = max(found, self._last_above(power / (floor + 1e-300) / needed))
        return found

    def cautious(self) -> float:
        """For a filtered image: where its spectrum has faded, or levels off into filtered noise."""
        power, margin = self.power[0], 1 + 2 * self.error[0]
        coarse = self.frequency < max(1 / 12, self.frequency[3])
        falls = (power / margin)[coarse].max() > 3 * (power * margin)[coarse][-1]
        if not falls and not self.is_skewed:
            return 0.0  # even its coarse detail is like noise
        weighted = power * self.frequency
        fallen = weighted * margin * _RISE < np.maximum.accumulate(weighted / margin)
        risen = self._risen(np.where(np.maximum.accumulate(fallen), weighted, np.inf))
        found = self._end_of_run(power / (_KEPT**2 * np.median(power[coarse]) + 1e-300))
        found = min(found, self.above_noise() or found)
        if risen.any():
            start, stop = np.argmax(fallen), np.argmax(risen)
            precise = np.where(self.error[0] < _PRECISE, weighted, np.inf)
            found = min(found, float(self.frequency[start + np.argmin(precise[start:stop])]))
        return found

    def _risen(self, values: np.ndarray) -> np.ndarray:
        """Where they are surely above what they were at some lower frequency."""
        margin = np.where(self.error[0] < _PRECISE, 1 + _SURE / 2 * self.error[0], np.inf)
        return values > _RISE * margin * np.minimum.accumulate((values + 1e-300) * margin)

    def kept(self, limit: float) -> float:
        """The frequency, up to `limit`, to which the other image keeps the contrast."""
        assert self.contrast is not None
        share = self.contrast / (abs(self.contrast[:3].mean()) + 1e-300) / _KEPT
        return min(limit, self._end_of_run(share))

    def _end_of_run(self, values: np.ndarray) -> float:
        """Where the values first fall below 1, and stay there for three rings."""
        low = ndimage.minimum_filter1d(values < 1, 3, origin=-1, mode="nearest")
        ended = np.maximum.accumulate(low & np.maximum.accumulate(values >= 1))
        return self._last_above(np.where(ended, np.minimum(values, 0.999), values))

    def _last_above(self, values: np.ndarray) -> float:
        """The last frequency at which the values are 1 or more."""
        above = np.flatnonzero(values >= 1)
        if not len(above):
            return 0.0
        last = above[-1]
        # A ring also takes in some of the stronger detail just below it.
        high, low = np.log(np.maximum(np.append(values, values[-1] / 1e9)[last : last + 2], 1e-9))
        return min(float(self.frequency[last] * _STEP ** (high / (high - low + 1e-12) - 0.3)), 0.5)


def _by_chance(error: np.ndarray) -> np.ndarray:
    """How far above its mean a sum of squares may lie, after Wilson and Hilferty."""
    return (1 + _SURE * error / 3) ** 3


def _bell(distance: np.ndarray) -> np.ndarray:
    return np.square(np.cos(np.minimum(np.abs(distance), 1) * np.float32(np.pi / 2)))


def _without_stripes(spectrum: np.ndarray) -> np.ndarray:
    """Offsets of rows and columns fill the axes of a spectrum. A lattice's peaks are kept."""
    for view in (spectrum, spectrum.swapaxes(1, 2)):
        line = view[:, 0, 3:]
        is_peak = np.abs(line) > 8 * ndimage.median_filter(np.abs(line), (1, 31))
        line[...] = np.where(is_peak, line, view[:, 2, 3:])
    return spectrum
