"""Images and PSFs on pixels twice as large, with all the detail that those can hold.

The filters are windowed sincs. They are short, so that a bright object rings only close by.
"""

import itertools
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.instrument.operators.convolution import Convolution, separable_filter
from napari_kreg.runtime.jit import Array


def _sinc(count: int) -> NDArray[np.float64]:
    taps = np.sinc((np.arange(count) - (count - 1) / 2) / 2) * np.kaiser(count + 2, 7.0)[1:-1]
    return np.asarray(taps / taps.sum())


_BETWEEN, _CENTRED = _sinc(20), _sinc(15)
_RINGING = 5e-4  # of a coarser PSF's light: this much of its ends is cut off


def halve(image: Array, halved: tuple[bool, ...]) -> Array:
    """Of a (channel, z, y, x) image of even lengths. A new pixel covers two old ones."""
    filtered = _filter(tuple(-1 if one else None for one in halved))(image, adjoint=True)
    return np.ascontiguousarray(filtered[:, *(slice(None, None, 1 + one) for one in halved)])


def double(image: Array, halved: tuple[bool, ...]) -> Array:
    """The way back from `halve`."""
    finer = np.empty(np.multiply(image.shape, np.add((0, *halved), 1)), np.float32)
    for phases in itertools.product(*((0, 1) if one else (None,) for one in halved)):
        places = (slice(None) if phase is None else slice(phase, None, 2) for phase in phases)
        finer[:, *places] = _filter(phases)(image, adjoint=True)
    return finer


@cache
def _filter(phases: tuple[int | None, ...]) -> Convolution:
    """For each axis: None leaves it, −1 halves it, and 0 and 1 give its even and odd pixels."""
    taps = {
        None: np.ones(1),
        -1: np.r_[0, 0, _BETWEEN],
        0: 2 * _BETWEEN[::2],
        1: np.r_[0, 0, 2 * _BETWEEN[1::2]],
    }
    return separable_filter(*(taps[phase] for phase in phases))


def on_coarser_pixels(psf: np.ndarray, halved: tuple[bool, ...]) -> np.ndarray:
    """A (z, y, x) PSF of odd lengths, which passes the same share of each coarse frequency."""
    for axis in np.flatnonzero(np.logical_and(halved, np.greater(psf.shape, 1))):
        room = 6 + psf.shape[axis] // 2 % 2  # so that the centre is at an even place
        wider = np.pad(psf, [(room * (other == axis),) * 2 for other in range(3)])
        psf = ndimage.correlate1d(wider, _CENTRED, axis, mode="constant")
        psf = psf[*[slice(None)] * axis, ::2]
        profile = np.abs(np.moveaxis(psf, axis, 0)).sum(axis=(1, 2))
        faint = int(np.searchsorted(np.cumsum(profile + profile[::-1]), _RINGING * profile.sum()))
        psf = psf.take(np.arange(faint, len(profile) - faint), axis)
    return np.asarray(psf / psf.sum())
