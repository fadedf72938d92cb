"""Preparing the image of one bead."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_kreg.psf.common import checked_lengths, checked_psf, checked_shape, normalized
from napari_kreg.runtime import advice

_SIGMAS_TO_5_PERCENT = 1.645


def remove_background(psf: ArrayLike) -> np.ndarray:
    """Subtract a measured bead's camera offset, and zero what is only noise around it.

    The offset and the noise are read from the rim of the last two axes.

    Parameters
    ----------
    psf
        An image or a stack, cropped around one bead.

    Returns
    -------
    ndarray
        The PSF, with the same shape and a sum of 1.

    Examples
    --------
    >>> from napari_kreg import psf
    >>> bead = 100 + 5000 * psf.gaussian([1.0, 1.0], (21, 21))
    >>> float(remove_background(bead)[0, 0])
    0.0
    """
    values = checked_psf(psf)
    level, noise = _background(values)
    signal = np.maximum(values - level, 0)
    # Clipping alone would leave a pedestal of the noise's positive half. Three-pixel means
    # tell the bead's faint skirt from it.
    means = ndimage.uniform_filter(values - level, 3, mode="constant")
    signal[means < 4 * noise / math.sqrt(3**values.ndim)] = 0
    if not signal.any():
        raise ValueError("psf has nothing above its background; crop it around one bright bead.")
    return normalized(signal)


def center(psf: ArrayLike) -> np.ndarray:
    """Shift a measured bead to ``shape // 2``, to a fraction of a pixel.

    Parameters
    ----------
    psf
        An image or a stack, cropped around one bead.

    Returns
    -------
    ndarray
        The PSF, with a sum of 1. Its shape is kept, unless the shift would push a bright part out
        of the frame.

    Examples
    --------
    >>> from napari_kreg import psf
    >>> bead = np.roll(psf.gaussian([1.0, 1.0], (15, 15)), 2, axis=1)
    >>> int(center(bead)[7].argmax())
    7
    """
    values = checked_psf(psf)
    level, _ = _background(values)
    shift = -_displacement(values)
    landing = np.argwhere(_bright_part(values)) + shift
    overhang = np.maximum(-landing.min(axis=0), landing.max(axis=0) + 1 - values.shape)
    margins = [(n, n) for n in np.ceil(np.maximum(overhang - 1e-9, 0)).astype(int)]
    shifted = ndimage.shift(np.pad(values - level, margins), shift, mode="grid-constant") + level
    return normalized(np.maximum(shifted, values.min()))


def resample(
    psf: ArrayLike, from_spacing: Sequence[float], to_spacing: Sequence[float]
) -> np.ndarray:
    """Bring a PSF to another pixel size, keeping its centre and the light in every region.

    Parameters
    ----------
    psf
        A PSF centred at ``shape // 2``.
    from_spacing, to_spacing
        Its pixel size and the wanted one, with one entry per axis and in the same unit.

    Returns
    -------
    ndarray
        The PSF, with odd sizes and a sum of 1.

    References
    ----------
    F. N. Fritsch and J. Butland, "A Method for Constructing Local Monotone Piecewise Cubic
    Interpolants", SIAM Journal on Scientific and Statistical Computing 5, 300-304 (1984).

    Examples
    --------
    >>> resample(np.ones((9, 9)), (0.1, 0.1), (0.3, 0.3)).shape
    (3, 3)
    """
    from scipy.interpolate import PchipInterpolator  # slow to import, and rarely needed

    values = checked_psf(psf)
    old = checked_lengths("from_spacing", from_spacing)
    new = checked_lengths("to_spacing", to_spacing)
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
    checked_shape(sizes, values.ndim, "give both pixel sizes in the same unit")
    for axis in np.argsort(zooms).tolist():
        if math.isclose(zooms[axis], 1, rel_tol=1e-6):
            continue
        # Differences of the interpolated running sum are integrals over the new pixels.
        edges = _edges(values.shape[axis])
        running = np.insert(np.cumsum(values, axis), 0, 0, axis)
        new_edges = np.clip(_edges(sizes[axis]) / zooms[axis], edges[0], edges[-1])
        with np.errstate(over="ignore"):  # flat stretches, which PCHIP handles
            values = np.diff(PchipInterpolator(edges, running, axis)(new_edges), axis=axis)
    return normalized(values)


def problems(psf: ArrayLike) -> list[str]:
    """Say whether a measured bead seems to need `remove_background` or `center`.

    Parameters
    ----------
    psf
        An image or a stack, cropped around one bead.

    Returns
    -------
    list of str
        One sentence for each fault.

    Examples
    --------
    >>> from napari_kreg import psf
    >>> problems(np.roll(psf.gaussian([1.0, 1.0], (15, 15)), 2, axis=1))
    ['The PSF lies (0, 2) pixels off its centre, which shifts the result; centre it.']
    """
    values = checked_psf(psf)
    found = []
    level, _ = _background(values)
    low, middle = np.percentile(values, [5, 50])
    on_a_plateau = low > 0.4 * middle and middle - low < 0.25 * (values.max() - middle)
    share = level * values.size / values.sum()
    if on_a_plateau and share > 0.05:
        found.append(
            f"The PSF sits on a background of about {level:.3g} that holds {min(share, 1):.0%} "
            f"of its light; {advice.of('psf_remove_background')}."
        )
    displacement = _displacement(values)
    if _is_symmetric(_bright_part(values)):
        pixels = ", ".join(f"{round(d, 1) + 0.0:g}" for d in displacement)
        if np.abs(displacement).max() > 0.75:
            found.append(
                f"The PSF lies ({pixels}) pixels off its centre, which shifts the result; "
                f"{advice.of('psf_center')}."
            )
        elif (np.abs(np.abs(displacement) - 0.5) < 0.1).any():
            found.append(
                f"The PSF is centred between pixels, ({pixels}) off its centre, which shifts the "
                f"result by half a pixel; {advice.of('psf_center')}."
            )
    return found


def _background(values: np.ndarray) -> tuple[float, float]:
    """The level and the standard deviation of the rim; none for a PSF too small to have one."""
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


def _edges(size: int) -> np.ndarray:
    return np.arange(size + 1) - size // 2 - 0.5
