"""The width of a spot, and taking a bead's own size out of it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from napari_kreg.psf.common import checked_lengths, checked_psf

_SAMPLES_PER_PIXEL = 8
_LEAST_TRANSFER = 0.2  # what the bead weakens further is not fully brought back


def widths(psf: ArrayLike, spacing: Sequence[float] | None = None) -> tuple[float, ...]:
    """The full width at half maximum (FWHM) along each axis, through the brightest pixel.

    Parameters
    ----------
    psf
        A PSF without a background.
    spacing
        The pixel size along each axis. By default the widths are in pixels.

    Returns
    -------
    tuple of float
        NaN for an axis along which the PSF does not fall to half within its frame.

    Examples
    --------
    >>> from napari_kreg import psf
    >>> [round(width, 1) for width in widths(psf.gaussian([1.0, 2.0]))]
    [2.4, 4.7]
    """
    values = checked_psf(psf)
    peak = np.unravel_index(values.argmax(), values.shape)
    found = widths_at(values, peak) * pixel_sizes(spacing, values.ndim)
    return tuple(found.tolist())


def pixel_sizes(spacing: Sequence[float] | None, ndim: int) -> np.ndarray:
    given = [1.0] if spacing is None else np.atleast_1d(spacing).tolist()
    sizes = checked_lengths("spacing", given)
    if len(sizes) not in (1, ndim):
        raise ValueError(f"spacing has {len(sizes)} entries for {ndim} axes: give one for each.")
    return np.broadcast_to(sizes, ndim)


def widths_at(values: np.ndarray, peak: Sequence[int | np.integer]) -> np.ndarray:
    """In pixels, of the spot around `peak`."""
    found = np.full(values.ndim, np.nan)
    for axis, at in enumerate(peak):
        profile = values[(*peak[:axis], slice(None), *peak[axis + 1 :])].astype(float)
        places = np.arange((len(profile) - 1) * _SAMPLES_PER_PIXEL + 1) / _SAMPLES_PER_PIXEL
        fine = ndimage.map_coordinates(profile, [places], mode="nearest")
        half, middle = fine[np.abs(places - at) <= 0.5].max() / 2, at * _SAMPLES_PER_PIXEL
        reaches = []
        for side in (fine[middle:], fine[middle::-1]):
            if out := int((side < half).argmax()):
                reaches.append(out - (half - side[out]) / (side[out - 1] - side[out]))
        if len(reaches) == 2:
            found[axis] = sum(reaches) / _SAMPLES_PER_PIXEL
    return found


def without_bead(spot: np.ndarray, diameters: np.ndarray, noise: float) -> np.ndarray:
    """Drop the frequencies that hold only noise, and divide the rest by a filled sphere's.

    `diameters` is the bead's, in pixels of each axis. In a plane, the sphere is seen from above.
    """
    grids = np.meshgrid(*map(fft.fftfreq, spot.shape), indexing="ij", sparse=True)
    phase = np.pi * np.sqrt(sum((k * d) ** 2 for k, d in zip(grids, diameters, strict=True)))
    phase = np.maximum(phase, 1e-6)
    transfer = np.maximum(3 * special.spherical_jn(1, phase) / phase, _LEAST_TRANSFER)
    spectrum = fft.fftn(spot)
    power = ndimage.uniform_filter(np.abs(spectrum) ** 2, 3, mode="wrap")
    trust = np.clip(1 - (2.5 * spot.size * noise**2 / np.maximum(power, 1e-100)) ** 2, 0, 1)
    return fft.ifftn(spectrum * trust / transfer).real
