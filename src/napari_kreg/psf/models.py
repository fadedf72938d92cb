"""PSFs from a formula."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_kreg.psf.common import checked_lengths, checked_shape, normalized, offsets
from napari_kreg.psf.optics import Optics


def gaussian(sigma: Sequence[float], shape: Sequence[int] | None = None) -> np.ndarray:
    """A Gaussian PSF.

    Parameters
    ----------
    sigma
        One standard deviation per axis, in pixels; 0 leaves an axis sharp.
    shape
        By default it reaches 4 σ from the centre.

    Returns
    -------
    ndarray
        The PSF, with a sum of 1.

    Examples
    --------
    >>> gaussian([1.0, 2.0]).shape
    (9, 17)
    """
    sigmas = checked_lengths("sigma", sigma, allow_zero=True)
    if shape is None:
        shape = [2 * math.ceil(4 * s) + 1 for s in sigmas]
    sizes = checked_shape(shape, len(sigmas), "give a smaller sigma")
    profiles = [
        np.exp(-0.5 * (offsets(n) / max(s, 1e-3)) ** 2) for n, s in zip(sizes, sigmas, strict=True)
    ]
    return normalized(functools.reduce(np.multiply.outer, profiles))


def from_optics(
    *,
    na: float,
    wavelength: float,
    spacing: Sequence[float],
    refractive_index: float | None = None,
    confocal: bool = False,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of an ideal fluorescence microscope, averaged over each pixel's area.

    It is that of `Optics`, which knows more kinds of microscope. To deconvolve a widefield stack,
    give `deblur` the `Optics` themselves: the default shape here holds little of the haze.

    Parameters
    ----------
    na
        The objective's numerical aperture.
    wavelength
        The emission wavelength, in the same unit as `spacing`.
    spacing
        The pixel size in the sample: ``(y, x)`` for the focal plane, ``(z, y, x)`` for a volume.
    refractive_index
        Of the immersion medium. By default air below an `na` of 1, water up to 1.25, then oil.
    confocal
        Model a closed pinhole, which squares the widefield PSF.
    shape
        By default five Airy radii to each side, and in 3D two axial minima with their light cone.

    Returns
    -------
    ndarray
        The PSF, with a sum of 1.

    Raises
    ------
    ValueError
        If the pixels are so large that one of them would hold practically all of the light.

    Examples
    --------
    >>> from_optics(na=1.4, wavelength=0.52, spacing=(0.1, 0.1)).shape
    (25, 25)
    """
    pinhole: dict[str, Any] = {"modality": "confocal", "pinhole": 0, "excitation": wavelength}
    optics = Optics(
        na=na,
        wavelength=wavelength,
        refractive_index=refractive_index,
        **pinhole if confocal else {},
    )
    return optics.sampled(spacing, shape)
