"""Whether noise grows with brightness as that of photons does, and by how much."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.noise.blocks import FLATTEST, Blocks, flattest
from napari_kreg.instrument.noise.model import NoiseModel

_Values = NDArray[np.float64]

_MOST_PHOTONS = 1e7  # in a pixel. Finer "noise" is rounding, or detail of an image without any.


class Curve(NamedTuple):
    """The noise's variance at rising brightnesses, and the number of blocks behind each."""

    means: _Values
    variances: _Values
    counts: _Values

    @classmethod
    def of(cls, blocks: Blocks, share: float = FLATTEST) -> "Curve":
        """From this `share` of the blocks at each brightness: the flattest."""
        varying, rows = blocks.variance > 0, []
        if varying.any():
            # Quantiles resolve the background, and geometric steps the few bright blocks.
            means = blocks.mean[varying]
            quantiles = np.quantile(means, [0.03, 0.1, 0.3, 0.5, 0.7, 0.85])
            steps = quantiles[1] + (means.max() - quantiles[1]) * 0.5 ** np.arange(0.5, 16)
            order = np.flatnonzero(varying)[np.argsort(means, kind="stable")]
            edges = np.concatenate([quantiles, steps[steps > quantiles[3]]])
            cuts = np.searchsorted(np.sort(means), edges)
            first = 0
            for last in [*np.unique(cuts[cuts <= len(order) - 6]), len(order)]:
                if last - first >= min(12, len(order)) or last == len(order):
                    among = np.zeros_like(varying)
                    among[order[first:last]] = True
                    flat, first = flattest(blocks, among, share), last
                    variance = np.median(blocks.variance[flat])
                    rows.append((np.median(blocks.mean[flat]), variance, len(flat)))
        return cls(*np.array(rows, float).reshape(-1, 3).T)

    def without_sharp_objects(self, black: float | None = None) -> "Curve":
        """Up to the first leap in variance that only detail can make.

        Photons leap too, from a background at the `black` level, but keep their gain.
        """
        leaping = self.variances[1:] > 20 * self.variances[:-1]
        if black is not None:
            gains = self.variances / np.maximum(self.means - black, 1e-12)
            leaping &= gains[1:] > 20 * gains[:-1]
        leaps = np.flatnonzero(leaping)
        return Curve(*(values[: leaps[0] + 1] for values in self)) if len(leaps) else self

    def doubt(self) -> _Values:
        """The relative error of each variance: that of its median, and what texture adds."""
        return np.sqrt(0.25 / self.counts + 0.03**2)

    def average(self) -> float:
        """The variance on the image's objects, rather than on its background."""
        contrast = (self.means - self.means[0]) ** 2 + self.variances.min()
        return float(np.average(self.variances, weights=self.counts * contrast))


class Line(NamedTuple):
    """`variance = gain · (brightness − darkest) + at_darkest`."""

    gain: float
    darkest: float
    at_darkest: float
    gain_error: float = 0.0
    texture: float = 0.0  # what detail adds to the measured variance, over the squared rise

    @classmethod
    def through(cls, curve: Curve, gain: float | None = None, *, textured: bool = False) -> "Line":
        """In a `textured` image, detail is mistaken for noise as the square of the brightness."""
        if not len(curve.means):
            return cls(gain or 0.0, 0.0, 0.0)
        rise = curve.means - curve.means[0]
        free = np.array([True, gain is None, textured and len(rise) > 4])
        terms, known = rise[:, None] ** np.arange(3), (gain or 0.0) * rise
        expected, doubt = curve.variances, curve.doubt()
        for _ in range(8):
            rows = terms * free / (doubt * expected)[:, None]
            sizes = np.linalg.norm(rows, axis=0) + 1e-300
            fit = optimize.nnls(rows / sizes, (curve.variances - known) / (doubt * expected))[0]
            fit /= sizes
            expected = np.maximum(terms @ fit + known, 0.1 * curve.variances.min())
            # Detail that is mistaken for noise only ever raises a variance.
            excess = np.log(curve.variances / expected)
            doubt = np.hypot(curve.doubt(), np.where(excess > 0, 0.5, 0.4) * excess)
        rows = rows / sizes * (True, True, fit[2] > 0)
        error = np.linalg.pinv(rows.T @ rows)[1, 1] ** 0.5 / sizes[1]
        slope = float(fit[1]) if gain is None else gain
        return cls(slope, float(curve.means[0]), float(fit[0]), float(error), float(fit[2]))

    @classmethod
    def within_pattern(cls, values: NDArray[np.float32], level: float) -> "Line | None":
        """From 4 × 4 parts of the blocks, if a pattern is so fine that all blocks are as bright."""
        if len(values) < 30 or values.var() - level**2 < max(8 * values.mean(1).var(), level**2):
            return None
        side = round(values.shape[1] ** 0.5)
        parts = values.reshape(-1, side // 4, 4, side // 4, 4).swapaxes(2, 3).reshape(-1, 16)
        finest = np.outer(*[np.array([1, -3, 3, -1]) / 20**0.5] * 2).ravel()
        means = np.einsum("bp,p->b", parts, finest**2)
        squares = np.einsum("bp,p->b", parts, finest) ** 2
        bins = np.array_split(np.argsort(means, kind="stable"), 8)
        rows = [(means[b].mean(), squares[b].mean() + 1e-30, len(b) / 8) for b in bins]
        curve = Curve(*np.transpose(rows)).without_sharp_objects()
        line = cls.through(curve)
        return line if line.explains(curve) else None

    @classmethod
    def from_skew(cls, values: NDArray[np.float32], level: float) -> "Line | None":
        """In an even, dim image: the third moment of photon noise is the gain times the second.

        `values` are blocks, and `level` is the noise. None if they are not skewed like that.
        """
        variances = values.var(axis=1, dtype=float)
        if len(values) < 30 or not 0 < np.median(variances) < 1.5 * level**2:
            return None
        means = values.mean(axis=1, dtype=float)
        thirds = np.mean((values - means[:, None]) ** 3, axis=1)
        gain = float(np.median(thirds) / np.median(variances))
        if gain < 0.3 * level:
            return None
        return cls(gain, float(np.median(means)), float(np.median(variances)), 0.1 * gain)

    def raised_if_processed(self, curve: Curve) -> "Line":
        """Noise that outgrows that of photons, under a blur, is the mark of an earlier restoration.

        That has also emptied the dark parts, which are then no surer than the objects.
        """
        common = np.flatnonzero(curve.counts > 0.06 * curve.counts.sum())
        if not len(common):
            return self
        excess = curve.variances / self.at(curve.means)
        if not 1.35 < excess[common[-1]] <= excess[-1]:
            return self
        times = min(excess[-1], 3 * excess[common[-1]])  # the brightest few may be sharp detail
        return self._replace(gain=self.gain * float(times), at_darkest=curve.average())

    def at(self, brightness: _Values) -> _Values:
        rise = np.maximum(brightness - self.darkest, 0)
        return np.maximum(self.at_darkest + self.gain * rise, 0.2 * self.gain**2)

    def explains(self, curve: Curve) -> bool:
        """Whether this is clearly a better account of the curve than one level is."""
        if not self.gain > max(3 * self.gain_error, np.ptp(curve.means) / _MOST_PHOTONS):
            return False
        texture = self.texture * (curve.means - self.darkest) ** 2
        logs, expected = np.log(curve.variances), np.log(self.at(curve.means) + texture)
        line, level = (np.mean(np.abs(logs - fit)) for fit in (expected, np.median(logs)))
        return bool(np.ptp(expected) > np.log(1.3) and line < 0.6 * level)


def photon_model(line: Line, given: StatedNoise, values: _Values) -> NoiseModel:
    """`given`, completed from the line. `values` are the known pixels.

    The line fixes only one of offset and read noise. With neither given, the offset is taken to
    be the darkest level, and the read noise is the noise there.
    """
    gain, offset, read_noise = line.gain, given.offset, given.read_noise
    if offset is None:
        excess = 0.0 if read_noise is None or not gain else (line.at_darkest - read_noise**2) / gain
        offset = line.darkest - excess
    if read_noise is None:
        read_noise = max(0.0, line.at_darkest - gain * (line.darkest - offset)) ** 0.5
    dark = given.offset
    if dark is None and gain > 0:
        # Where the variance would be zero, if the gain is at the low end of its error.
        dark = line.darkest - line.at_darkest / max(gain - line.gain_error, gain / 2)
        dark = min(dark, float(np.quantile(values, 1e-4)) + 3 * line.at_darkest**0.5)
    variance = gain * max(float(np.mean(values)) - offset, 0) + read_noise**2
    return NoiseModel(max(variance, 0.2 * gain**2) ** 0.5, gain, offset, read_noise, dark)
