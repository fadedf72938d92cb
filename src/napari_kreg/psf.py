"""Make point spread functions, and prepare measured ones.

Every PSF here is a convolution kernel whose centre is the pixel at ``shape // 2``, for even
sizes too. The functions return new float64 arrays that sum to 1.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, special

__all__ = ["center", "from_optics", "gaussian", "problems", "remove_background", "resample"]

_MAX_PIXELS = 2**26
_SIGMAS_TO_5_PERCENT = 1.645


def gaussian(sigma: Sequence[float], shape: Sequence[int] | None = None) -> np.ndarray:
    """A Gaussian with one standard deviation per axis, in pixels; 0 leaves an axis sharp.

    The default shape reaches 4 σ from the centre.

    >>> gaussian([1.0, 2.0]).shape
    (9, 17)
    """
    sigmas = _lengths("sigma", sigma, allow_zero=True)
    if shape is None:
        shape = [2 * math.ceil(4 * s) + 1 for s in sigmas]
    profiles = [
        np.exp(-0.5 * (_offsets(n) / max(s, 1e-3)) ** 2)
        for n, s in zip(_shape(shape, len(sigmas), "give a smaller sigma"), sigmas, strict=True)
    ]
    return _normalized(functools.reduce(np.multiply.outer, profiles))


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

    >>> from_optics(na=1.4, wavelength=0.52, spacing=(0.1, 0.1)).shape
    (25, 25)
    """
    (na,), (wavelength,) = _lengths("na", [na]), _lengths("wavelength", [wavelength])
    steps = _lengths("spacing", spacing)
    if len(steps) not in (2, 3):
        raise ValueError(f"spacing must be (y, x) or (z, y, x), but has {len(steps)} entries.")
    if refractive_index is None:
        refractive_index = 1.0 if na < 1 else 1.333 if na <= 1.25 else 1.518
    if not na < refractive_index < math.inf:
        raise ValueError(
            f"na is {na:g}, but must be below the immersion medium's refractive index "
            f"({refractive_index:g})."
        )
    aperture = math.asin(na / refractive_index)
    airy_radius = 0.61 * wavelength / na
    if shape is None:
        depth = 2 * wavelength / (refractive_index * (1 - math.cos(aperture)))
        cone = depth * min(math.tan(aperture), 1.5) if len(steps) == 3 and not confocal else 0
        reach = [depth, 5 * airy_radius + cone, 5 * airy_radius + cone][-len(steps) :]
        shape = [2 * math.ceil(r / step) + 1 for r, step in zip(reach, steps, strict=True)]
    advice = "give the wavelength and the pixel size in the same unit"
    *planes, rows, columns = _shape(shape, len(steps), advice)

    # Far beyond the rings there is no light to speak of, and the integral needs ever more nodes.
    radii = np.arange(0, 60 * airy_radius, airy_radius / 64)
    y = _pixel_samples(rows, steps[-2], airy_radius)
    x = _pixel_samples(columns, steps[-1], airy_radius)
    distance = np.hypot(y[:, None, :, None], x[None, :, None, :])
    radii = radii[: np.searchsorted(radii, distance.max()) + 2]
    depths = _offsets(planes[0]) * steps[0] if planes else np.zeros(1)
    profiles = _debye(radii, depths, 2 * math.pi * refractive_index / wavelength, aperture)
    stack = np.stack(
        [
            np.interp(distance, radii, profile, right=0).mean(axis=(2, 3))
            for profile in (profiles**2 if confocal else profiles)
        ]
    )
    return _normalized(stack if planes else stack[0])


def remove_background(psf: ArrayLike) -> np.ndarray:
    """Subtract a measured bead's camera offset, and zero what is only noise around it.

    The offset and the noise are read from the rim of the last two axes.
    """
    values = _checked(psf)
    level, noise = _background(values)
    signal = np.maximum(values - level, 0)
    # Clipping alone would leave a pedestal of the noise's positive half. Three-pixel means
    # tell the bead's faint skirt from it.
    means = ndimage.uniform_filter(values - level, 3, mode="constant")
    signal[means < 4 * noise / math.sqrt(3**values.ndim)] = 0
    if not signal.any():
        raise ValueError("psf has nothing above its background; crop it around one bright bead.")
    return _normalized(signal)


def center(psf: ArrayLike) -> np.ndarray:
    """Shift a measured bead to ``shape // 2``, to a fraction of a pixel.

    The shape is kept, unless the shift would push a bright part out of the frame.
    """
    values = _checked(psf)
    level, _ = _background(values)
    shift = -_displacement(values)
    landing = np.argwhere(_bright_part(values)) + shift
    overhang = np.maximum(-landing.min(axis=0), landing.max(axis=0) + 1 - values.shape)
    margins = [(n, n) for n in np.ceil(np.maximum(overhang - 1e-9, 0)).astype(int)]
    shifted = ndimage.shift(np.pad(values - level, margins), shift, mode="grid-constant") + level
    return _normalized(np.maximum(shifted, values.min()))


def resample(
    psf: ArrayLike, from_spacing: Sequence[float], to_spacing: Sequence[float]
) -> np.ndarray:
    """Bring a PSF to another pixel size, keeping its centre and the light in every region.

    Both spacings have one entry per axis, in the same unit.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import, and rarely needed

    values = _checked(psf)
    old, new = _lengths("from_spacing", from_spacing), _lengths("to_spacing", to_spacing)
    if not len(old) == len(new) == values.ndim:
        raise ValueError(
            f"psf has {values.ndim} axes, but the spacings have {len(old)} and {len(new)} "
            "entries; give one per axis."
        )
    zooms = [a / b for a, b in zip(old, new, strict=True)]
    sizes = [
        2 * math.ceil((n // 2 + 0.5) * zoom - 0.5 - 1e-9) + 1
        for n, zoom in zip(values.shape, zooms, strict=True)
    ]
    _shape(sizes, values.ndim, "give both pixel sizes in the same unit")
    for axis in np.argsort(zooms).tolist():
        if math.isclose(zooms[axis], 1, rel_tol=1e-6):
            continue
        # Differences of the interpolated running sum are integrals over the new pixels.
        edges = _edges(values.shape[axis])
        running = np.insert(np.cumsum(values, axis), 0, 0, axis)
        new_edges = np.clip(_edges(sizes[axis]) / zooms[axis], edges[0], edges[-1])
        with np.errstate(over="ignore"):  # flat stretches, which PCHIP handles
            values = np.diff(PchipInterpolator(edges, running, axis)(new_edges), axis=axis)
    return _normalized(values)


def problems(psf: ArrayLike) -> list[str]:
    """One sentence for each thing that a measured bead seems to need: see the other functions."""
    values = _checked(psf)
    found = []
    level, _ = _background(values)
    low, middle = np.percentile(values, [5, 50])
    on_a_plateau = low > 0.4 * middle and middle - low < 0.25 * (values.max() - middle)
    share = level * values.size / values.sum()
    if on_a_plateau and share > 0.05:
        found.append(
            f"The PSF sits on a background of about {level:.3g} that holds {min(share, 1):.0%} "
            "of its light; remove the background."
        )
    displacement = _displacement(values)
    if _is_symmetric(_bright_part(values)):
        pixels = ", ".join(f"{round(d, 1) + 0.0:g}" for d in displacement)
        if np.abs(displacement).max() > 0.75:
            found.append(
                f"The PSF lies ({pixels}) pixels off its centre, which shifts the result; "
                "centre it."
            )
        elif (np.abs(np.abs(displacement) - 0.5) < 0.1).any():
            found.append(
                f"The PSF is centred between pixels, ({pixels}) off its centre, which shifts the "
                "result by half a pixel; centre it."
            )
    return found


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
    return (_offsets(size)[:, None] + _offsets(count) / count) * step


def _background(values: np.ndarray) -> tuple[float, float]:
    """The level and the standard deviation of the rim; none for a kernel too small to have one."""
    # The first and last planes of a volume hold defocused light, so only its sides count.
    sides = [axis for axis in range(values.ndim)[-2:] if values.shape[axis] >= 5]
    if not sides:
        return 0.0, 0.0
    widths = {axis: max(values.shape[axis] // 8, 1) for axis in sides}
    rim = np.concatenate([values.take(range(-n, n), axis).ravel() for axis, n in widths.items()])
    level = float(np.median(rim))
    # Only the dark side tells noise from the bead's own light.
    return level, (level - float(np.percentile(rim, 5))) / _SIGMAS_TO_5_PERCENT


def _bright_part(values: np.ndarray) -> np.ndarray:
    level, noise = _background(values)
    height = values.max() - level
    if height <= 0:  # a box or a disc that fills its frame
        return np.maximum(values, 0)
    return np.maximum(values - level - np.clip(4 * noise, 0.1 * height, 0.5 * height), 0)


def _displacement(values: np.ndarray) -> np.ndarray:
    return np.subtract(ndimage.center_of_mass(_bright_part(values)), np.array(values.shape) // 2)


def _is_symmetric(spot: np.ndarray) -> bool:
    """Whether a spot matches its mirror image, as a bead does and a camera's shake does not."""
    # Spherical aberration makes real beads lopsided in depth, so judge them from above.
    spot = spot.sum(axis=tuple(range(spot.ndim - 2)))
    spot = spot[ndimage.find_objects((spot > 0).astype(np.uint8))[0]]
    shift = 2 * np.array(ndimage.center_of_mass(spot)) - (np.array(spot.shape) - 1)
    mirrored = ndimage.shift(np.flip(spot), shift, order=1, mode="grid-constant")
    return bool(np.vdot(spot, mirrored) > 0.8 * np.linalg.norm(spot) * np.linalg.norm(mirrored))


def _offsets(size: int) -> np.ndarray:
    return np.arange(size, dtype=float) - size // 2


def _edges(size: int) -> np.ndarray:
    return np.arange(size + 1) - size // 2 - 0.5


def _normalized(values: np.ndarray) -> np.ndarray:
    return values / values.sum()


def _checked(psf: ArrayLike) -> np.ndarray:
    values = np.asarray(psf)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"psf must be an array of real numbers, not of {values.dtype}.")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"psf must be an image, but has the shape {values.shape}.")
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("psf contains NaN or infinity; replace those values with 0.")
    if not values.sum() > 0:
        raise ValueError(f"psf must have a positive sum, but sums to {values.sum():g}.")
    return values


def _lengths(name: str, values: Sequence[float], *, allow_zero: bool = False) -> list[float]:
    try:
        lengths = [float(value) for value in values]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, one per axis, but is {values!r}.") from None
    if not lengths or not all(0 < x < math.inf or (allow_zero and x == 0) for x in lengths):
        wanted = "zero or positive" if allow_zero else "positive"
        found = ", ".join(f"{x:g}" for x in lengths) or "empty"
        raise ValueError(f"{name} must be finite and {wanted}, but is {found}.")
    return lengths


def _shape(shape: Sequence[int], ndim: int, advice: str) -> list[int]:
    if len(shape) != ndim or any(n < 1 or n != int(n) for n in shape):
        raise ValueError(f"shape must be {ndim} positive whole numbers, but is {tuple(shape)}.")
    sizes = [int(n) for n in shape]
    if math.prod(sizes) > _MAX_PIXELS or max(sizes) > 2**13:
        size = " × ".join(map(str, sizes))
        raise ValueError(f"The PSF would have {size} pixels, which is too many; {advice}.")
    return sizes
