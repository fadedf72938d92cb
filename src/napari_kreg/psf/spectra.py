"""An image's power, by ring of frequency in the plane and by frequency along z."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

_RING = 1.07  # each is this much finer than the last
_LEAST_NOISE = 1e-9  # of the strongest power: windows leak about as much


class Spectrum(NamedTuple):
    """`power` is [frequency along z, ring]. Frequencies are in cycles for each pixel or plane."""

    axial: np.ndarray
    lateral: np.ndarray
    power: np.ndarray
    counts: np.ndarray  # of the independent values in each mean
    noise: np.ndarray  # for each frequency along z: a camera's fixed pattern has but one

    @classmethod
    def of(cls, stack: np.ndarray, weights: np.ndarray | float = 1.0) -> "Spectrum":
        """Of a (z, y, x) stack, whose pixels count by their `weights`."""
        window = weights * functools.reduce(
            np.multiply.outer, map(_fade, stack.shape, (1, 0.4, 0.4))
        )
        # Without the broadest shapes, whose power would leak into all the rest.
        detail = _levelled(stack)
        detail -= _smoothed(detail, min(stack.shape[1:]) / 8)
        power = np.square(np.abs(fft.rfftn(detail * window))) / np.sum(window**2)
        depth, height, width = stack.shape
        radii = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)).ravel()
        least = 2.5 / min(height, width)
        rings = np.floor(np.log(np.maximum(radii / least, 0.5)) / np.log(_RING)).astype(int)
        # Cameras leave stripes, whose power lies on the axes.
        rings.reshape(height, -1)[0] = rings.reshape(height, -1)[:, 0] = -1
        ring = np.unique(np.maximum(rings, -1), return_inverse=True)[1]
        sizes = np.bincount(ring)
        means = np.array([np.bincount(ring, plane.ravel()) for plane in power]) / sizes
        planes = np.arange(depth // 2 + 1)
        means = (means[planes] + means[-planes])[:, 1:] / 2
        lateral = (np.bincount(ring, radii) / sizes)[1:]
        filled = np.sum(window**2) ** 2 / np.sum(window**4) / window.size
        counts = np.outer(np.where(planes, 2, 1), sizes[1:] * filled)
        fine = lateral > 0.42
        noise = np.average(means[:, fine], axis=1, weights=sizes[1:][fine])[:, None]
        return cls(planes / depth, lateral, means, counts, noise.clip(_LEAST_NOISE * means.max()))

    def signal(self) -> np.ndarray:
        """Where the power clearly exceeds the noise's."""
        return self.power > self.noise * (1.15 + 4 / np.sqrt(self.counts))

    def edge(self) -> float:
        """The frequency in the plane up to which there is a signal; 0 if there is none."""
        seen = ndimage.median_filter(self.signal().any(axis=0), 3, mode="nearest")
        return float(self.lateral[seen].max(initial=0))


def where_detail_is(stack: np.ndarray, frequency: float) -> np.ndarray:
    """Smooth weights for the plane, which favour the objects that are sharpest at this scale."""
    sigma = 0.25 / frequency
    band = ndimage.gaussian_laplace(stack.mean(axis=0), sigma)
    strength = _smoothed(np.square(band), 12 * sigma).clip(0)
    return np.sqrt(strength / (strength.max() or 1) + 0.01)


def _levelled(stack: np.ndarray) -> np.ndarray:
    """Each plane without its tilt."""
    for ramp in np.ix_(*(np.linspace(-1, 1, n) for n in stack.shape[1:])):
        stack = stack - ramp * np.mean(stack * ramp, axis=(1, 2), keepdims=True) / np.mean(ramp**2)
    return stack


def _smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
    """In the plane. Three boxes are nearly a Gaussian, and take no longer for being wide."""
    for _ in range(3):
        values = ndimage.uniform_filter(values, 2 * round(sigma) + 1, axes=(-2, -1))
    return values


def _fade(length: int, share: float) -> np.ndarray:
    """Tukey's window."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_end / (share * length / 2), 1)) ** 2
