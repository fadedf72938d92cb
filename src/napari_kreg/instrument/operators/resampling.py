"""Images and PSFs on pixels twice as large, with all the detail that those can hold.

The filters are windowed sincs. They are short, so that a bright object rings only close by.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.runtime.jit import Array


def _sinc(count: int) -> NDArray[np.float64]:
    taps = np.sinc((np.arange(count) - (count - 1) / 2) / 2) * np.kaiser(count + 2, 7.0)[1:-1]
    return np.asarray(taps / taps.sum())


_BETWEEN, _CENTRED = _sinc(20), _sinc(15)
_RINGING = 5e-4  # of a coarser PSF's light: this much of its ends is cut off


def halve(image: Array, halved: tuple[bool, ...]) -> Array:
    """Of a (channel, z, y, x) image of even lengths. A new pixel covers two old ones."""
    for axis in np.flatnonzero(halved) + 1:
        image = ndimage.correlate1d(image, _BETWEEN, axis, origin=-1)[_along(axis, 0)]
    return np.ascontiguousarray(image)


def double(image: Array, halved: tuple[bool, ...]) -> Array:
    """The way back from `halve`."""
    for axis in np.flatnonzero(halved) + 1:
        finer = np.empty(np.multiply(image.shape, 1 + (np.arange(4) == axis)), np.float32)
        for phase in (0, 1):
            taps = 2 * _BETWEEN[phase::2]
            finer[_along(axis, phase)] = ndimage.correlate1d(image, taps, axis, origin=-phase)
        image = finer
    return image


def on_coarser_pixels(psf: NDArray[Any], halved: tuple[bool, ...]) -> NDArray[Any]:
    """A (z, y, x) PSF of odd lengths, which passes the same share of each coarse frequency."""
    for axis in np.flatnonzero(np.logical_and(halved, np.greater(psf.shape, 1))):
        room = 6 + psf.shape[axis] // 2 % 2  # so that the centre is at an even place
        wider = np.pad(psf, [(room * (other == axis),) * 2 for other in range(3)])
        psf = ndimage.correlate1d(wider, _CENTRED, axis, mode="constant")[_along(axis, 0)]
        profile = np.abs(np.moveaxis(psf, axis, 0)).sum(axis=(1, 2))
        faint = int(np.searchsorted(np.cumsum(profile + profile[::-1]), _RINGING * profile.sum()))
        psf = psf.take(np.arange(faint, len(profile) - faint), axis)
    return np.asarray(psf / psf.sum())


def _along(axis: Any, first: int) -> tuple[slice, ...]:
    return (*(slice(None),) * axis, slice(first, None, 2))
