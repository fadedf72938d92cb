"""A PSF from a field of beads."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, spatial

from napari_kreg.psf.common import budget, checked_lengths, normalized
from napari_kreg.psf.field import Field
from napari_kreg.psf.sizes import pixel_sizes, widths_at, without_bead

_FEWEST = 3
_MOST = 200  # more would add only time
# How far a bead's box may reach, in full widths at half maximum.
_REACHES = (7.0, 5.0, 4.0, 3.0, 2.5, 2.0)
_DEPTHS = (4.0, 3.0, 2.5, 2.0, 1.5, 1.2)
_KEPT_SHARE = 0.7  # of the beads, when a larger box is taken
_BROAD = 5  # pixels
_BOX_BYTES, _SHAPE_BYTES = 120, 12  # for each voxel of the mean bead, and of each one compared
_LEAST_MISFIT, _MOST_MISFIT = 0.04, 0.35  # between a bead and the usual one, both of norm 1


def find_beads(image: ArrayLike, *, memory: float | str | None = None) -> np.ndarray:
    """Find the beads that `from_beads` averages.

    Clumps, hot pixels, and beads that are saturated, cut off, close to another or on an uneven
    background are left out.

    Parameters
    ----------
    image
        One channel with beads on a dark background: (y, x), or (z, y, x). It may be lazy.
    memory
        The budget for working memory, in bytes or as a size like 500MB. The default is 1GB.

    Returns
    -------
    ndarray
        A row for each bead, with its centre in pixels.

    Raises
    ------
    ValueError
        If fewer than three beads are usable.

    Examples
    --------
    >>> image = np.zeros((64, 64))
    >>> image[[16, 16, 48], [16, 48, 32]] = 900, 800, 700
    >>> find_beads(ndimage.gaussian_filter(image, 1.5)).round().tolist()
    [[16.0, 16.0], [16.0, 48.0], [48.0, 32.0]]
    """
    return _usable_beads(Field.of(image, memory))


def from_beads(
    image: ArrayLike,
    *,
    spacing: Sequence[float] | None = None,
    bead_diameter: float | None = None,
    centers: ArrayLike | None = None,
    memory: float | str | None = None,
) -> np.ndarray:
    """Measure the PSF: align the isolated beads, and average them without their background.

    Parameters
    ----------
    image
        One channel with beads on a dark background: (y, x), or (z, y, x). It may be lazy.
    spacing
        The pixel size along each axis, in the unit of `bead_diameter`. By default it is 1.
    bead_diameter
        Take the size of beads of this diameter out of the result. They must be filled spheres,
        and no wider than their image.
    centers
        The beads to average, as rows of coordinates in pixels. Each is moved to the centre of
        the spot that it lies on. By default they are those of `find_beads`.
    memory
        The budget for working memory, in bytes or as a size like 500MB. The default is 1GB.

    Returns
    -------
    ndarray
        The PSF on the image's pixels, centred at ``shape // 2`` and with a sum of 1. It reaches
        as far as the space between the beads allows.

    Raises
    ------
    ValueError
        If fewer than three beads are found, or a given one is cut off by the frame.

    Examples
    --------
    >>> from napari_kreg import psf
    >>> image = np.zeros((64, 64))
    >>> image[[16, 16, 48], [16, 48, 32]] = 900, 800, 700
    >>> measured = from_beads(100 + ndimage.gaussian_filter(image, 1.5))
    >>> [round(width, 1) for width in psf.widths(measured)]
    [3.5, 3.5]
    """
    if bead_diameter is not None:
        (bead_diameter,) = checked_lengths("bead_diameter", [bead_diameter])
    field = Field.of(image, memory)
    steps = pixel_sizes(spacing, field.light.ndim)
    beads = _usable_beads(field) if centers is None else _given_beads(field, centers)
    radii = _largest_box(field, beads, 1.0)
    spot, error = _average(field, beads, radii)
    level, noise = _rim(spot)
    spot -= level
    if not spot[tuple(radii)] > 5 * noise:
        raise ValueError("There are no beads at the given centers: put each on a bright spot.")
    diameters = np.zeros(spot.ndim)
    if bead_diameter is not None:
        narrowest = np.nanmin(widths_at(spot, radii.tolist()) * steps)
        if bead_diameter > narrowest:
            raise ValueError(
                f"bead_diameter is {bead_diameter:g}, but the beads' image is only {narrowest:.3g} "
                "wide: give it in the unit of spacing, or use smaller beads."
            )
        diameters = bead_diameter / steps
    spot = without_bead(spot, diameters, noise)
    return normalized(_without_noise_floor(spot, noise, error))


def _average(field: Field, beads: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean bead, and the standard error of its broad light. An uneven background raises it."""
    spot, mixed, squares = np.zeros((3, *2 * radii + 1))
    heights = []
    for bead in beads:
        cut = field.cut_out(bead, radii)
        broad = ndimage.uniform_filter(cut, _BROAD, mode="constant")
        heights.append(broad[tuple(radii)])
        spot += cut / len(beads)
        mixed += heights[-1] * broad
        squares += broad**2
    # What is left of each bead, once the common shape at its own height is taken out.
    scatter = np.maximum(squares - mixed**2 / (np.sum(np.square(heights)) + 1e-300), 0)
    return spot, np.sqrt(scatter / len(beads) / max(len(beads) - 1, 1))


def _usable_beads(field: Field) -> np.ndarray:
    radii = _radii(field)
    inside, alone = _is_inside(field, field.spots, radii), _is_alone(field, field.spots, radii)
    sound, voxels = ~field.saturated, np.prod(2 * radii + 1)
    budget(field.light.spare, _FEWEST * _SHAPE_BYTES * voxels + _BOX_BYTES * voxels)
    most = min(int((field.light.spare / voxels - _BOX_BYTES) / _SHAPE_BYTES), _MOST)
    beads = np.array([field.refined(spot) for spot in field.spots[inside & alone & sound][:most]])
    if len(beads) >= _FEWEST:
        beads = beads[_is_inside(field, beads, radii) & _is_single(field, beads, radii)]
    if len(beads) < _FEWEST:
        faults = {"cut off": ~inside, "close to another": ~alone, "saturated": ~sound}
        listed = "".join(f", {bad.sum()} {why}" for why, bad in faults.items() if bad.any())
        raise ValueError(
            f"Too few beads: {len(beads)} usable of {len(field.spots)} found{listed}; record at "
            f"least {_FEWEST} that are well apart, unsaturated and away from the edges."
        )
    radii = _largest_box(field, beads, _KEPT_SHARE)
    beads = beads[_fits(field, beads, radii)]
    return beads[_is_on_even_background(field, beads, radii)]


def _is_on_even_background(field: Field, beads: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Whether each bead has the usual surroundings, and no edge or other object in them."""
    middle, (mean, _) = tuple(radii), _average(field, beads, radii)
    around, misfits = np.ones(mean.shape, bool), []
    down, across = radii[-2:] // 2 + 1
    around[..., down:-down, across:-across] = False
    for bead in beads:
        cut = field.cut_out(bead, radii)
        rest = ndimage.uniform_filter(cut - cut[middle] / mean[middle] * mean, _BROAD)
        misfits.append(np.sqrt(np.mean(rest[around] ** 2)))
    usual = max(np.quantile(misfits, 0.4), 1e-4 * mean[middle])
    return np.array(misfits) <= max(2 * usual, *sorted(misfits)[:_FEWEST])


def _given_beads(field: Field, centers: ArrayLike) -> np.ndarray:
    points, ndim = np.asarray(centers, float), field.light.ndim
    if points.ndim != 2 or points.shape[1] != ndim or not len(points):
        raise ValueError(
            f"centers has the shape {points.shape}: give a row of {ndim} coordinates for each of "
            "one or more beads."
        )
    radii = _radii(field)
    within = _is_inside(field, points, 0 * radii)
    beads = np.array([field.refined(p) if ok else p for p, ok in zip(points, within, strict=True)])
    for point in points[~_is_inside(field, beads, radii)]:
        place = ", ".join(f"{x:.0f}" for x in point)
        raise ValueError(f"The bead at ({place}) is cut off by the image's edge: leave it out.")
    return beads


def _radii(field: Field, reach: float = _REACHES[-1], depth: float = _DEPTHS[-1]) -> np.ndarray:
    return np.ceil(field.widths * [depth, reach, reach][-len(field.widths) :]).astype(int)


def _is_inside(field: Field, beads: np.ndarray, radii: np.ndarray) -> np.ndarray:
    middles = np.rint(beads)
    inside = ((middles >= radii) & (middles + radii < field.light.shape)).all(axis=1)
    if field.light.has_gaps:
        inside[inside] = [not field.has_gaps(bead, radii) for bead in beads[inside]]
    return inside


def _is_alone(field: Field, beads: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Whether no other spot lies in each bead's box, or near enough to shine into it."""
    reach = radii + field.widths
    tree = spatial.KDTree(field.spots / reach)
    return tree.query_ball_point(beads / reach, 1, p=np.inf, return_length=True) <= 1


def _fits(field: Field, beads: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return _is_inside(field, beads, radii) & _is_alone(field, beads, radii)


def _largest_box(field: Field, beads: np.ndarray, share: float) -> np.ndarray:
    """The radii of the largest box that suits this share of the beads that the smallest suits."""
    suited = _fits(field, beads, _radii(field))

    def is_roomy(reach: float, depth: float, share: float) -> bool:
        radii, wanted = _radii(field, reach, depth), max(share * suited.sum(), _FEWEST)
        if _BOX_BYTES * np.prod(2 * radii + 1) > field.light.spare:
            return False
        # A bead that the user chose despite a neighbour must still lie within the image.
        whole = share < 1 or _is_inside(field, beads, radii).all()
        return bool(whole and _fits(field, beads, radii).sum() >= min(wanted, len(beads)))

    depth = next((d for d in _DEPTHS if is_roomy(_REACHES[-1], d, share**0.5)), _DEPTHS[-1])
    reach = next((r for r in _REACHES if is_roomy(r, depth, share)), _REACHES[-1])
    return _radii(field, reach, depth)


def _is_single(field: Field, beads: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Whether each bead has the usual shape, as far as its noise lets one tell. Clumps do not."""
    shapes = np.empty((len(beads), np.prod(2 * radii + 1)), np.float32)
    for shape, bead in zip(shapes, beads, strict=True):
        cut = field.cut_out(bead, radii)
        cut = ndimage.gaussian_filter(cut - _rim(cut)[0], field.widths / 5).ravel()
        shape[:] = cut / (field.light.noise or np.abs(cut).max())  # squares must fit float32
    sizes = np.linalg.norm(shapes, axis=1)
    shapes /= sizes[:, None]
    misfits = np.linalg.norm(shapes - np.median(shapes, axis=0), axis=1)
    if np.median(misfits) > _MOST_MISFIT:
        raise ValueError(
            f"The {len(beads)} spots differ too much in shape to be averaged: give an image of "
            "beads that are all of one size, in focus and well above the noise."
        )
    usual = np.median(misfits) * np.clip(np.median(sizes) / sizes, 1, 2)
    return misfits < np.maximum(2 * usual, _LEAST_MISFIT)


def _rim(spot: np.ndarray) -> tuple[float, float]:
    """The background and the noise at the sides, near the focus, where a bead's light is least."""
    if spot.ndim == 3:
        spot = spot[len(spot) // 3 : len(spot) - len(spot) // 3]
    sides = np.pad(np.zeros(np.subtract(spot.shape[-2:], 2), bool), 1, constant_values=True)
    values = spot[..., sides]
    return float(np.median(values)), float(np.diff(values).std() / np.sqrt(2))


def _without_noise_floor(spot: np.ndarray, noise: float, error: np.ndarray) -> np.ndarray:
    """Clipping alone would leave the positive half of the noise, and of the background's bumps,
    as a haze that holds much light."""
    result, left = np.zeros(spot.shape), np.ones(spot.shape, bool)
    # Each pixel takes the smallest mean around it that stands above the noise.
    for size, significance in ((1, 5), (3, 4), (5, 3)):
        means = ndimage.uniform_filter(np.where(left, spot, 0), size, mode="constant")
        sure = left & (means > significance * np.maximum(noise / np.sqrt(size**spot.ndim), error))
        shares = ndimage.uniform_filter(left.astype(float), size, mode="constant")
        result[sure] = means[sure] / shares[sure]
        left &= ~sure
    return result
