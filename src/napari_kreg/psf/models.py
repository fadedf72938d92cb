"""PSFs from a formula."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from napari_kreg.psf.common import checked_lengths, checked_shape, normalized, offsets
from napari_kreg.psf.optics import Optics, checked_steps, core_shape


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

    This is the scalar Debye model, ``|∫ √cos θ · J0(k r sin θ) · exp(i k z cos θ) · sin θ dθ|²``
    with ``k = 2π n / wavelength``, integrated up to ``sin θ = na / n``. It has no aberrations.

    To deconvolve, prefer `Optics`. This model is a tenth too narrow at the highest apertures, and
    its default shape holds only a small part of a wide field's haze.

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

    References
    ----------
    M. Born and E. Wolf, "Principles of Optics", section 8.8.

    Examples
    --------
    >>> from_optics(na=1.4, wavelength=0.52, spacing=(0.1, 0.1)).shape
    (25, 25)
    """
    (na,), (wavelength,) = checked_lengths("na", [na]), checked_lengths("wavelength", [wavelength])
    airy_radius = 0.61 * wavelength / na
    steps = checked_steps(spacing, airy_radius)
    refractive_index = Optics(
        na=na, wavelength=wavelength, refractive_index=refractive_index
    ).immersion
    aperture = math.asin(na / refractive_index)
    if shape is None:
        shape = core_shape(na, wavelength, refractive_index, steps, with_cone=not confocal)
    advice = "give the wavelength and the pixel size in the same unit"
    *planes, rows, columns = checked_shape(shape, len(steps), advice)

    # Far beyond the rings there is no light to speak of, and the integral needs ever more nodes.
    radii = np.arange(0, 60 * airy_radius, airy_radius / 64)
    y = _pixel_samples(rows, steps[-2], airy_radius)
    x = _pixel_samples(columns, steps[-1], airy_radius)
    distance = np.hypot(y[:, None, :, None], x[None, :, None, :])
    radii = radii[: np.searchsorted(radii, distance.max()) + 2]
    depths = offsets(planes[0]) * steps[0] if planes else np.zeros(1)
    profiles = _debye(radii, depths, 2 * math.pi * refractive_index / wavelength, aperture)
    stack = np.stack(
        [
            np.interp(distance, radii, profile, right=0).mean(axis=(2, 3))
            for profile in (profiles**2 if confocal else profiles)
        ]
    )
    return normalized(stack if planes else stack[0])


def _debye(radii: np.ndarray, depths: np.ndarray, wavenumber: float, aperture: float) -> np.ndarray:
    """Intensity as an array [depth, radius]."""
    phase_range = wavenumber * (
        radii[-1] * math.sin(aperture) + np.abs(depths).max() * (1 - math.cos(aperture))
    )
    nodes, weights = special.roots_legendre(32 + min(math.ceil(phase_range), 2000))
    theta = (nodes + 1) * aperture / 2
    pupil = weights * np.sqrt(np.cos(theta)) * np.sin(theta)
    defocus = np.exp(1j * wavenumber * np.outer(depths, np.cos(theta)))
    field = (defocus * pupil) @ special.j0(wavenumber * np.outer(np.sin(theta), radii))
    return np.abs(field) ** 2


def _pixel_samples(size: int, step: float, airy_radius: float) -> np.ndarray:
    """Positions [pixel, sample] that cover each pixel evenly, its centre among them."""
    count = min(2 * math.floor(8 * step / airy_radius) + 1, 2 * (1024 // size) + 1, 31)
    return (offsets(size)[:, None] + offsets(count) / count) * step
