"""Fill saturated pixels, whose values are lower bounds."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from napari_kreg.image import windows
from napari_kreg.runtime import progress

MARGIN = 96
"""How many pixels around the mask are searched for unsaturated spots."""

_PLATEAU = 0.9  # of a mark's height: pixels below it are not saturated, though they are masked
_EXAMPLES = 12
_LEAST_EXAMPLES = 3
_MOST_MISFIT = 0.07  # of the visible height: a worse fit means that the object is no spot
_MOST_GAIN = 100.0  # how far above the saturation level a peak may be put
_WIDEST = 12  # the radius of a spot at half its height, in pixels


class _Spot(NamedTuple):
    shape: np.ndarray
    """The logarithm of the width along each axis, and the weight of the wings (Moffat's 1 / β)."""
    values: np.ndarray
    misfit: float


def fill_saturated(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Complete the saturated spots of a (channels, *spatial) image, no darker than they were.

    A spot gets the profile of the unsaturated spots around it, fitted to its wings. Anything else
    becomes NaN. Masked pixels that lie well below their mark's top keep their values.
    """
    result = image.astype(np.result_type(image, np.float32))
    left = mask & ~np.isfinite(image)
    for box in windows.boxes_around(mask, [MARGIN] * mask.ndim):
        box = windows.widened(box, MARGIN, mask.shape)
        for channel, unexplained in zip(result[:, *box], left[:, *box], strict=True):
            unexplained |= _restore_spots(channel, mask[box])
    result[left] = np.nan
    return result


def _restore_spots(channel: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Restore the spots in place, and return the saturated pixels that belong to none."""
    finite = np.isfinite(channel)
    marks, count = ndimage.label(mask & finite, np.ones((3,) * mask.ndim))
    if not count:
        return np.zeros_like(mask)
    background = np.quantile(channel[finite], 0.1)
    tops = np.full(count + 1, background)
    np.maximum.at(tops, marks[marks > 0], channel[marks > 0])
    left = (marks > 0) & (channel - background >= _PLATEAU * (tops - background)[marks])
    known = finite & ~left
    shapes = _example_shapes(np.where(known, channel, background) - background, known)
    if len(shapes) < _LEAST_EXAMPLES:
        return left
    usual = np.median(shapes, axis=0)
    spread = 1.48 * np.median(abs(shapes - usual), axis=0) + 0.01
    for label, box in enumerate(ndimage.find_objects(marks), 1):
        radii = np.array(windows.shape_of(windows.bounds(left[box] & (marks[box] == label)))) / 2
        if _profile(radii[:, None] / mask.ndim**0.5, usual)[0] * _MOST_GAIN < 1:
            continue
        box = windows.widened(box, np.ceil(2 * np.exp(usual[:-1]) + 1), mask.shape)
        core, seen = left[box] & (marks[box] == label), channel[box]
        if not core.any() or tops[label] <= background:
            continue
        spot = _fitted(seen, known[box], core, usual, spread)
        if spot.misfit < _MOST_MISFIT and (abs(spot.shape - usual) < 3 * spread).all():
            seen[core] = np.maximum(seen, spot.values)[core]
            left[box] &= ~core
    return left


def _example_shapes(light: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The shapes of the brightest unsaturated peaks, if most of them are spots."""
    smooth = ndimage.uniform_filter(light, 3)
    peaks = (smooth == ndimage.maximum_filter(smooth, 7)) & ndimage.minimum_filter(known, 7)
    peaks &= smooth > smooth[peaks].max(initial=0) / 5
    places, shapes = np.argwhere(peaks)[np.argsort(-smooth[peaks])[:_EXAMPLES]], []
    for place in places:
        peak = windows.window_at(place, [1] * light.ndim)
        box = windows.widened(peak, _WIDEST, light.shape)
        blobs, _ = ndimage.label(smooth[box] > (smooth[peak].item() + smooth[box].min()) / 2)
        blob = blobs == blobs[windows.within(peak, box)].item()
        radii = np.array(windows.shape_of(windows.bounds(blob))) / 2
        if 0 < radii.max() < _WIDEST:
            box = windows.widened(peak, np.ceil(2.5 * radii + 1), light.shape)
            core = np.zeros_like(known[box])
            core[windows.within(peak, box)] = True
            spot = _fitted(light[box], known[box], core, np.append(np.log(radii), 0.1), 1.0)
            shapes += [spot.shape] * (spot.misfit < _MOST_MISFIT)
    return np.array(shapes if 2 * len(shapes) >= len(places) else [])


def _profile(offsets: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Moffat's profile, which becomes a Gaussian as the wings vanish."""
    wings = np.hypot(shape[-1], 1e-3)
    return (1 + wings * ((offsets.T * np.exp(-shape[:-1])) ** 2).sum(axis=1)) ** (-1 / wings)


def _fitted(
    seen: np.ndarray,
    known: np.ndarray,
    core: np.ndarray,
    usual: np.ndarray,
    spread: np.ndarray | float,
) -> _Spot:
    """The spot round `core` that fits the known pixels and the core's bounds, of a usual shape."""
    progress.report()
    axes, low, used = seen.ndim, seen[known | core].min(), known | core
    height = seen[core].max() - low + 1e-30
    data, bound = (seen[used] - low).astype(float) / height, ~known[used]
    offsets = np.argwhere(used).T - np.argwhere(core).mean(axis=0)[:, None]

    def model(p: np.ndarray) -> np.ndarray:
        return p[0] + np.exp(p[1]) * _profile(offsets - p[2 : 2 + axes, None], p[2 + axes :])

    def errors(p: np.ndarray) -> np.ndarray:
        error = model(p) - data
        return np.where(bound, np.minimum(error, 0), error)

    def residuals(p: np.ndarray, noise: float) -> np.ndarray:
        return np.append(errors(p), noise * (p[2 + axes :] - usual) / spread)

    gain = -np.log(np.quantile(_profile(offsets[:, core[used]], usual), 0.1) + 1 / _MOST_GAIN)
    p, misfit = np.r_[0, gain, np.zeros(axes), usual], _MOST_MISFIT
    with np.errstate(all="ignore"):
        for _ in range(2):
            # Neighbouring errors are alike, so the pixels count for fewer than they are.
            p = optimize.least_squares(residuals, p, args=(3 * misfit + 1e-6,), max_nfev=30).x
            lit = model(p) - p[0] > 0.1
            wings = errors(p)[lit & ~bound]
            misfit = float(np.sqrt((wings**2).sum() / (len(wings) - 2))) if len(wings) > 3 else 1.0
        values = np.zeros(seen.shape)
        values[used] = low + height * model(p)
    sane = p[1] < np.log(_MOST_GAIN) and lit[core[used]].all()
    return _Spot(np.append(p[2 + axes : -1], abs(p[-1])), values, misfit if sane else np.inf)
