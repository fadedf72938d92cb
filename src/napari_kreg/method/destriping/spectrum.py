"""A plane's power spectrum, in which stripes are a ridge and ripple is a peak."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_kreg.method.destriping.scale import local_mean

SIDE = 512  # of the middle of a plane, in which directions and tones are looked for
_PEAK = 30.0  # over the median around it; noise reaches that in one bin of a billion
_FAINT = 0.4  # of that, for the peaks that may make a lattice with a sure one
_RIDGE = 5.0  # standard deviations among the directions
_UPRIGHT = 1.5  # its head start, since the broad ridge of short lines has its top anywhere
_MOST_PEAKS, _MOST_RIDGES = 60, 3
_FEWEST_CYCLES = 4


class Peak(NamedTuple):
    frequency: np.ndarray  # cycles for each pixel, down and across
    power: float
    contrast: float  # over the power around it
    is_sure: bool


class Spectrum:
    """Of an image's fine detail, made equally strong everywhere so that no object dominates."""

    def __init__(self, image: np.ndarray) -> None:
        known = ~np.isnan(image)
        detail = np.where(known, image - local_mean(image, known, 3.0), 0)
        strength = np.sqrt(local_mean(detail**2, known, 6.0))
        detail /= strength + 1e-3 * strength.mean() + 1e-20
        for axis, length in enumerate(image.shape):
            detail *= np.expand_dims(np.hanning(length + 2)[1:-1], 1 - axis)
        half = np.abs(fft.rfft2(detail)) ** 2 + 1e-20
        mirrored = np.roll(half[::-1, 1 : (image.shape[1] + 1) // 2], 1, axis=0)[:, ::-1]
        self._power = np.hstack([half, mirrored])
        # The geometric mean, which a thin ridge or a peak hardly raises.
        usual = np.exp(ndimage.uniform_filter(np.log(self._power), 15, mode="wrap"))
        self._excess = self._power / usual
        self.shape = np.array(image.shape)

    def ridges(self, axis: int) -> list[tuple[float, float]]:
        """The strength and the lean of lines along this axis. The first is always that of 0."""
        excess = np.log1p(np.minimum(self._excess.T if axis else self._excess, 30))
        height, width = excess.shape
        leans = np.linspace(-1, 1, 2 * height + 1)
        columns = range(max(width // 40, 2), width // 2)
        scores = np.zeros(len(leans))
        for column in columns:
            rows = leans * column * height / width
            scores += np.interp(rows, np.arange(height), excess[:, column], period=height)
        scores -= ndimage.median_filter(scores, 2 * (height // 8) + 1, mode="mirror")
        scores /= 1.4826 * np.median(np.abs(scores)) + 1e-30
        tops = np.flatnonzero((scores == ndimage.maximum_filter1d(scores, 9)) & (scores > _RIDGE))
        tops = tops[np.argsort(-scores[tops])[:_MOST_RIDGES]]
        scores[height] *= _UPRIGHT
        return [(float(scores[at]), float(leans[at])) for at in [height, *tops]]

    @cached_property
    def peaks(self) -> list[Peak]:
        """The strongest first, and one of each mirrored pair. None lies on a ridge."""
        tops = self._power == ndimage.maximum_filter(self._power, 5, mode="wrap")
        tops &= self._excess > _FAINT * _PEAK
        places = np.argwhere(tops[:, : self.shape[1] // 2 + 1])
        places = places[np.argsort(-self._power[tuple(places.T)])[: 20 * _MOST_PEAKS]]
        found: list[Peak] = []
        for place in places:
            cycles = (place + self.shape // 2) % self.shape - self.shape // 2
            twin = any(self.are_alike(-cycles / self.shape, peak.frequency) for peak in found)
            if np.hypot(*cycles) < _FEWEST_CYCLES or twin:
                continue
            power = float(self._power[tuple(place)])
            low, _, high = np.sort(self._around(cycles))
            # The level of a ridge is known from few bins.
            contrast, least = power / float(high), _PEAK * (1 + 1.5 * (high > 2 * low))
            if contrast > _FAINT * least:
                frequency = (cycles + self._between(place)) / self.shape
                found.append(Peak(frequency, power, contrast, bool(contrast > least)))
            if len(found) == _MOST_PEAKS:
                break
        strongest = max((peak.power for peak in found if peak.is_sure), default=np.inf)
        return [peak for peak in found if peak.is_sure or peak.power > 0.2 * strongest]

    def are_alike(self, first: np.ndarray, second: np.ndarray, bins: float = 1.0) -> np.ndarray:
        """Whether frequencies are the same on these pixels."""
        return np.all(np.abs((first - second + 0.5) % 1 - 0.5) * self.shape < bins, axis=-1)

    def _around(self, cycles: np.ndarray) -> np.ndarray:
        """The median power along each line through a bin on which a ridge could lie."""
        ways = np.array([cycles / np.abs(cycles).max(), (0, 1), (1, 0)])
        near = np.r_[-14:-2, 3:15]
        places = np.rint(cycles + ways[:, None] * near[:, None]).astype(int) % self.shape
        return np.median(self._power[places[..., 0], places[..., 1]], axis=1)

    def _between(self, place: np.ndarray) -> np.ndarray:
        """How far the top lies from its bin, by a parabola through the logarithms."""
        places = (place + np.eye(2, dtype=int)[:, None] * np.c_[-1:2]) % self.shape
        before, top, after = np.log(self._power[places[..., 0], places[..., 1]]).T
        return 0.5 * (after - before) / (2 * top - before - after + 1e-12)
