"""The gain, offset and shift between two exposures of one field."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_kreg.analysis.filters import block_means, smoothed

LARGEST_SHIFT = 4  # pixels
_LOBES = 8
REACH = _LOBES + LARGEST_SHIFT + 1
_SMOOTHING = 1.2  # σ in pixels: finer detail is mostly noise
_LEAST_SHIFT = 0.03
_SURE = 4.0  # standard errors
_SHORTEST_AXIS = 24


class Line:
    """The least-squares `y = gain · x + offset`, from samples that come in parts."""

    def __init__(self) -> None:
        self.count, self.means, self.moments = 0, np.zeros(2), np.zeros((2, 2))

    def add(self, x: np.ndarray, y: np.ndarray) -> Line:
        """Pairs that are not both finite are left out."""
        known = np.isfinite(x) & np.isfinite(y)
        x, y = x[known], y[known]
        if x.size:
            means = np.array([x.mean(dtype=float), y.mean(dtype=float)])
            x, y = x - means[0], y - means[1]
            step, share = means - self.means, x.size / (self.count + x.size)
            self.moments += [[x @ x, x @ y], [x @ y, y @ y]]
            self.moments += np.outer(step, step) * self.count * share
            self.count, self.means = self.count + x.size, self.means + share * step
        return self

    @property
    def gain(self) -> float:
        return float(self.moments[0, 1] / self.moments[0, 0]) if self.moments[0, 0] else 1.0

    @property
    def offset(self) -> float:
        return float(self.means[1] - self.gain * self.means[0])

    def error(self, gain: float, offset: float) -> float:
        """The mean square that this line would leave."""
        weights = np.array([-gain, 1])
        spread = max(weights @ self.moments @ weights, 0) / max(self.count, 1)
        return float(spread + (weights @ self.means - offset) ** 2)


def coarse_line(reference: np.ndarray, image: np.ndarray) -> Line:
    """From the image to the reference, by the means of blocks that both know."""
    known = np.isfinite(reference) & np.isfinite(image)
    return Line().add(*(block_means(np.where(known, one, np.nan)) for one in (image, reference)))


def brightness_differs(reference: np.ndarray, image: np.ndarray) -> bool:
    """Whether a gain and an offset explain most of the coarse difference, and it matters."""
    known = np.isfinite(reference) & np.isfinite(image)
    equal = image[known & (image == reference)]
    if 10 * equal.size >= known.sum() and (not known.any() or len(np.unique(equal)) > 2):
        return False  # the same pixels, but for some damage
    line = coarse_line(reference, image)
    has_same_mean = np.ptp(line.means) <= 0.03 * math.sqrt(line.error(0, line.means[1]))
    if has_same_mean and 0.5 < line.gain < 2:
        return False  # smoothing and sharpening change the contrast, but not the mean
    before, after = line.error(1, 0), line.error(line.gain, line.offset)
    fine = np.mean(np.square(reference[known] - image[known]))
    return bool(line.gain > 0 and before - after > max(after, 0.1 * fine))


def shifted(values: np.ndarray, shift: Sequence[float]) -> np.ndarray:
    """Moved by Lanczos's filter, which leaves noise as strong as it was. NaN spreads.

    What comes in from beyond the frame is NaN too.
    """
    for axis, distance in enumerate(shift):
        if not distance:
            continue
        whole = round(distance)
        places = np.arange(-_LOBES, _LOBES + 1) - (distance - whole)
        taps = np.sinc(places) * np.sinc(places / (_LOBES + 1))
        lost = ~np.isfinite(values)
        if distance != whole:
            values = np.where(lost, smoothed(values, ~lost, 1.0), values) if lost.any() else values
            values = ndimage.convolve1d(values, taps / taps.sum(), axis)
            values[ndimage.maximum_filter1d(lost, 3, axis)] = np.nan
        values = np.roll(values, whole, axis)
        rim = math.ceil(abs(distance))
        np.moveaxis(values, axis, 0)[slice(rim) if distance > 0 else slice(-rim, None)] = np.nan
    return values


def find_shift(reference: np.ndarray, image: np.ndarray) -> tuple[float, ...]:
    """How far the image lies from the reference along each axis; 0 where that is not sure."""
    known = np.isfinite(reference) & np.isfinite(image)
    free = [axis for axis, n in enumerate(image.shape) if n >= _SHORTEST_AXIS]
    shift = np.zeros(image.ndim)
    if not free or known.sum() < 100:
        return tuple(shift.tolist())
    sigma = [_SMOOTHING * (axis in free) for axis in range(image.ndim)]
    fixed, moving = (smoothed(values, known, sigma) for values in (image, reference))
    shift[free] = _whole_shift(moving, fixed, free)
    inner = tuple(slice(5, -5) if axis in free else slice(None) for axis in range(image.ndim))
    errors = np.zeros(image.ndim)
    for _ in range(6):  # Gauss and Newton's method
        moved = shifted(moving, shift.tolist())
        slopes = [np.gradient(moved, axis=axis) for axis in free]
        used = (known & np.isfinite(sum(slopes)) & np.isfinite(moved))[inner]
        terms = np.stack([term[inner][used] for term in (moved, *slopes, fixed)])
        terms -= terms.mean(axis=1, keepdims=True) if used.any() else 0
        products = terms @ terms.T
        inverse = np.linalg.pinv(products[:-1, :-1])
        gain, *steps = fit = inverse @ products[:-1, -1]
        if not gain:
            return (0.0,) * image.ndim
        shift[free] -= np.clip(np.divide(steps, gain), -1, 1)
        left = max(products[-1, -1] - fit @ products[:-1, -1], 0)
        independent = used.sum() / (2 * math.sqrt(math.pi) * _SMOOTHING) ** len(free)
        errors[free] = np.sqrt(np.diag(inverse)[1:].clip(0) * left / independent) / abs(gain)
        if np.abs(steps).max() < 0.002 * abs(gain):
            break
    sure = np.abs(shift) > np.maximum(_SURE * errors, _LEAST_SHIFT)
    return tuple((shift * sure * (np.abs(shift).max() <= LARGEST_SHIFT + 0.5) + 0.0).tolist())


def _whole_shift(moving: np.ndarray, fixed: np.ndarray, axes: list[int]) -> np.ndarray:
    edges = [ndimage.laplace(values - values.mean()) for values in (fixed, moving)]
    lengths = [fft.next_fast_len(fixed.shape[axis] + LARGEST_SHIFT) for axis in axes]
    first, second = (fft.rfftn(values, lengths, axes) for values in edges)
    others = tuple(axis for axis in range(fixed.ndim) if axis not in axes)
    match = fft.irfftn(first * second.conj(), lengths, axes).sum(axis=others)
    near = np.arange(-LARGEST_SHIFT, LARGEST_SHIFT + 1)
    match = np.abs(match[np.ix_(*[near] * len(axes))])
    if match.max() <= 1.05 * match[(LARGEST_SHIFT,) * len(axes)]:
        return np.zeros(len(axes))
    return near[list(np.unravel_index(match.argmax(), match.shape))]
