"""What the steps across the columns say: whether there are stripes, and of what kind."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from napari_kreg.method.destriping import periodic
from napari_kreg.method.destriping.strips import Strips, steps, summed

PARTS = 8  # of a column, whose steps are compared
CLEAR = 0.2  # an agreement that scattered lines do not reach
# Filters of the steps. What came through a lens is nearly invisible to the first.
_SHARP, _SOFT = np.array([1, -5, 10, -10, 5, -1.0]), np.array([1, 3, 2, -2, -3, -1.0])
_SURE = 7.0  # standard errors, if neighbouring columns did not vote alike
_OUTLIER = 7.0  # over the median size
_DEEP = 3.0  # a soft line must stand out by so much more than a sheer one
_BROAD = 15  # columns
_SHEER = 0.6  # the share of a bump's height that lies within two columns
_BRIGHT, _VERY_BRIGHT = 0.9, 3.0  # skewnesses
_LITTLE, _A_TRACE = 0.4, 0.01  # of the plane's variance

_FIBRE = 9  # columns
_GAIN_PARTS = (2, 8)  # of a column: long ones for even stripes, and short ones for those that fade
_SURELY_GAINS = 2.0  # standard errors


@dataclass(frozen=True)
class Profile:
    strips: Strips
    in_a_lattice: bool

    @cached_property
    def waves(self) -> np.ndarray:
        """The frequencies of a real grating or lattice."""
        mean = self.means(1)[0][0]
        waves = periodic.real_waves(mean, self.in_a_lattice)
        dominate = periodic.without_waves(mean, waves).var() < mean.var() / 2
        return waves if dominate or self.in_a_lattice else waves[:0]

    @cached_property
    def agreement(self) -> float:
        """From 0 to 1: how widely parts of a column that do not touch have the same steps."""
        filters = [_SHARP] if self.waves.size else [_SHARP, _SOFT]
        lengths = {PARTS, max(self.strips.levels.shape[1] // 2, PARTS)}
        return max(self._vote(taps, parts) for taps in filters for parts in lengths)

    @cached_property
    def zero(self) -> float | None:
        """Of gains, or None if the stripes are offsets."""
        return _zero_of_gains(self.strips, self._weights)

    @property
    def lone_columns(self) -> int:
        """How many stand far out along most of their length, with sheer sides."""
        broad, narrow = np.abs(self._bumps)
        return int(np.sum(narrow > np.maximum(self._far, _SHEER * broad)))

    @property
    def has_shadows(self) -> bool:
        """Whether some columns are far darker along most of their length, away from the rim."""
        return bool(np.any((self._bumps[0] < -_DEEP * self._far)[_BROAD:-_BROAD]))

    @property
    def size(self) -> float:
        """A rough root mean square."""
        return float(np.std(np.cumsum(self._steps) if self.wanders else self._bumps[0]))

    @cached_property
    def wanders(self) -> bool:
        """Whether the steps add up, as those between a scanning probe's rows do.

        They then hold as much at low frequencies as at high ones, where those of stripes cancel.
        """
        levels = ndimage.median_filter(np.cumsum(self._steps), 7, mode="mirror")
        rise, step = np.abs(steps(levels, 6)), ndimage.maximum_filter1d(abs(self._steps), 7)[3:-3]
        has_an_edge = np.any((rise > _OUTLIER * np.median(rise)) & (step < _SHEER * rise))
        if has_an_edge or not self._vote(_SHARP, PARTS):  # a jump takes one step
            return False
        first, second = (_band_powers(one) for one in [[1, 1], [1, -1]] @ self.means(2)[0])
        low, middle, high = first - second
        is_shared = np.all(first[:2] > 3 * second[:2])
        is_flat = low > 0.3 * middle and 0.2 * high < min(low, middle) < 3 * high
        return bool(is_shared and is_flat and self.zero is None)

    def is_like_a_specimen(self, stripes: np.ndarray | None = None) -> bool:
        """Soft lines are, if they are all there is to see, or if they add light as fibres do.

        Until the `stripes` are measured, sharp detail in most columns speaks for the instrument.
        """
        broad, narrow = self._bumps if stripes is None else _bumps(stripes.mean(0, dtype=float))
        if self.wanders or narrow @ broad**3 >= _SHEER * np.sum(broad**4):
            return False
        levels = np.ma.masked_array(self.strips.levels, np.isinf(self.strips.variance))
        rest, total = (levels - levels.mean(axis=(0, 1))).var(), levels.var()
        if rest < _LITTLE * total and self._bumps[0].var() > _A_TRACE * total:
            return True
        skewness = np.mean(broad**3) / np.mean(broad**2) ** 1.5
        if self.zero is not None or (stripes is None and self._vote(_SHARP, PARTS) > CLEAR):
            return bool(skewness > _VERY_BRIGHT)
        return bool(skewness > _BRIGHT or self.agreement < CLEAR)

    def means(self, parts: int, sheets: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The mean step in each (part, column), and its precision."""
        weights = self._weights[sheets]
        total = summed(weights, parts)
        return summed(weights * steps(self.strips.levels[sheets]), parts) / (total + 1e-30), total

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.strips.weights([1])[1]

    @cached_property
    def _steps(self) -> np.ndarray:
        """The median leaves out what crosses only some parts."""
        means, precision = self.means(PARTS)
        median = np.ma.median(np.ma.masked_array(means, precision == 0), axis=0).filled(0)
        return periodic.without_waves(median.astype(float), self.waves)

    @cached_property
    def _bumps(self) -> list[np.ndarray]:
        return _bumps(np.append(0, np.cumsum(self._steps)))

    @cached_property
    def _far(self) -> np.ndarray:
        """The height from which a bump stands out. None does in a grating."""
        means, precision = self.means(PARTS)
        usual = max(np.median(np.abs(self._steps)), 1 / np.sqrt(precision.sum(0).mean() + 1e-30))
        uneven = np.median(np.abs(means - self._steps) * (precision > 0), axis=0)
        least = np.inf if self.waves.size else _OUTLIER * usual
        return np.maximum(least, 2 * np.append(uneven, uneven[-1]))

    def _vote(self, taps: np.ndarray, parts: int) -> float:
        """From −1 to 1, or 0 if it may be chance. Half of the sheets vote against the others."""
        signs, ballots, count = [], [], len(self._weights)
        for start in (0, 1):
            means, precision = self.means(parts, slice(start % count, None, 2))
            means = periodic.without_waves(means, self.waves)
            signs.append(np.sign(ndimage.correlate1d(means, taps, mode="mirror")))
            ballots.append(ndimage.minimum_filter1d(precision, 3) ** 0.25)
        ballot = np.minimum(ballots[0][2:], ballots[1][:-2])
        votes, turnout = np.sum(signs[0][2:] * signs[1][:-2] * ballot, 0), ballot.sum(axis=0)
        mean = votes.sum() / (turnout.sum() + 1e-30)
        return float(mean * (votes.sum() > _SURE * np.linalg.norm(votes - mean * turnout)))


def _bumps(levels: np.ndarray) -> list[np.ndarray]:
    """Over a broad and a narrow median, which both follow an edge."""
    return [levels - ndimage.median_filter(levels, n, mode="mirror") for n in (_BROAD, 5)]


def _band_powers(steps: np.ndarray) -> np.ndarray:
    """At low, middle and high frequencies. The first two cosines are a specimen's tilt and bow."""
    power, count = fft.dct(steps) ** 2, len(steps)
    low = max(count // 12, 6)
    bands = power[2:low], power[low : low + count // 4], power[count // 2 :]
    return np.array([band.mean() for band in bands])


def _zero_of_gains(strips: Strips, weights: np.ndarray) -> float | None:
    """The brightness at which the stripes vanish, or None if they are as strong at any.

    The steps in each part of a column are fitted by a multiple of `brightness − zero`.
    """
    seen = weights > 0
    # A fibre is no light that a column's gain could have scaled.
    light = (strips.levels[..., 1:] + strips.levels[..., :-1]) / 2 * seen
    light = ndimage.median_filter(light, (1, 1, _FIBRE))
    low, high = np.percentile(light[seen], [1, 99.5]) if seen.any() else (0, 0)
    if high <= low:
        return None
    light = (light - low) / (high - low)
    # Less the specimen's slope, which grows with the brightness too.
    step = steps(strips.levels) * seen
    step -= ndimage.uniform_filter1d(step, 5)
    s0, s1, s2, r0, r1 = (
        np.concatenate([summed(weights * term, parts) for parts in _GAIN_PARTS], dtype=float)
        for term in (1, light, light**2, step, step * light)
    )

    def fit(depth: float) -> np.ndarray:
        # Square roots, so that a few columns with a real line in them do not decide.
        total = np.maximum(s2 + 2 * depth * s1 + depth**2 * s0, 1e-30)
        return np.sqrt(1 + (r1 + depth * r0) ** 2 / total).sum(axis=0)

    depth = max(np.append(0, np.geomspace(0.002, 10, 40)), key=lambda one: fit(one).sum())
    gained = fit(depth) - fit(1e6)
    is_gain = gained.sum() > _SURELY_GAINS * np.linalg.norm(gained)
    return float(low - depth * (high - low)) if is_gain else None
