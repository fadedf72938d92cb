"""Learning what damage looks like from one click on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.filters import robust_std
from napari_kreg.analysis.selecting.frames import Point, near
from napari_kreg.analysis.selecting.mark import OPAQUE_MATCH, Mark, joined, known_values
from napari_kreg.image.windows import Window
from napari_kreg.runtime.progress import report

Read = Callable[[Window], np.ndarray]  # gives floats, as (channel, *spatial axes)

_WIDTHS = (5, 7, 11, 17, 25, 37, 55, 83, 125, 187, 281)
_SEARCHED_WIDTH, _MEASURED_WIDTH = 8, 48  # wider damage is looked at on a coarser grid
SLIP = 2  # pixels by which a click may miss
_LEAST_SALIENCE, _CLEAR_SALIENCE = 1.6, 4.0  # a peak's height over that of the clutter around it
_MOST_OF_IT = 0.7  # of the greatest salience, and then of the greatest height
_LEAST_SIGNAL = 6.0  # standard deviations of the noise
_OPAQUE = 0.3  # the share of the light below which nothing shows through
_FAINTEST = 0.15  # the lowest level, as a share of the mark's contrast
_LEAST_RIM = 1.5  # takes the pixels that touch at a corner
_SPARE = 0.35  # of a pixel: a tight mask leaves a ghost, which is worse than a pixel more to fill
# Where a rim ends, as a share of the edge's steepest slope. Glare has a long, faint halo.
_FLAT, _FLAT_GLARE = 0.25, 0.04


class _Peak(NamedTuple):
    """What stands out at a click, among all that is narrower than `width`."""

    salience: float
    width: int
    height: float
    direction: np.ndarray
    point: Point


def learn(read: Read, shape: Point, click: Point) -> tuple[Mark, Point] | None:
    """The damage at a click, and a point well within it. None if nothing stands out there."""
    peak = _most_salient(read, shape, click)
    if peak is None:
        return None
    step = max(peak.width * max(len(shape) - 1, 1) // _MEASURED_WIDTH, 1)
    raw, at = _around(read, shape, peak.point, max(2 * peak.width, 96 // len(shape)), step)
    mark, body = _colours(raw, at, peak, peak.width // step | 1)
    mark, cover = _edges(mark, raw, body)
    if not (body := joined(body & (cover > mark.level), near(at, SLIP, cover.shape))).any():
        return None
    inside = np.argwhere(body & (cover >= min(0.9, cover[body].max()))) - at
    nearest = inside[np.argmin((inside**2).sum(axis=1))]
    smoothing, rim = mark.smoothing * step, max(mark.rim * step, _LEAST_RIM)
    mark = replace(mark, width=peak.width, smoothing=smoothing, rim=rim)
    return mark, tuple(peak.point + step * nearest)


def _around(
    read: Read, shape: Point, point: Point, radius: int, step: int
) -> tuple[np.ndarray, Point]:
    """Every `step`th pixel near a point, and where the point lies among them."""
    box = near(point, radius, shape)
    at = tuple((p - part.start) // step for p, part in zip(point, box, strict=True))
    grid = (slice(p - n * step, b.stop, step) for p, n, b in zip(point, at, box, strict=True))
    return read(tuple(grid)), at


def _noise(values: np.ndarray) -> float:
    return robust_std(np.diff(values, 2, axis=int(np.argmax(values.shape)))) / 6**0.5


def _most_salient(read: Read, shape: Point, click: Point) -> _Peak | None:
    peaks: list[_Peak] = []
    for width in (width for width in _WIDTHS if width <= max(max(shape) / 2, _WIDTHS[0])):
        report()
        peaks.append(_peak(read, shape, click, width))
        best = int(np.argmax([peak.salience for peak in peaks]))
        if peaks[best].salience > _CLEAR_SALIENCE and len(peaks) > best + 3:
            break
    if not (peaks := [peak for peak in peaks if peak.salience >= _LEAST_SALIENCE]):
        return None
    # A soft or mottled mark stands out before the box is wide enough for all of it.
    worths = np.array([peak.salience * peak.height**0.25 for peak in peaks])
    clear = [peaks[n] for n in np.flatnonzero(worths >= _MOST_OF_IT * worths.max())]
    peak = next(peak for peak in clear if peak.height >= _MOST_OF_IT * max(p.height for p in clear))
    return peak._replace(width=peak.width * 3 // 2 | 1)


def _peak(read: Read, shape: Point, click: Point, width: int) -> _Peak:
    step = max(width // _SEARCHED_WIDTH, 1)
    raw, at = _around(read, shape, click, max(2 * width, 16), step)
    raw, unknown = known_values(raw)
    values = ndimage.gaussian_filter(raw, (0, *[0.7] * len(shape)))
    box = near(at, SLIP // step, unknown.shape)
    offsets = values[:, *box].reshape(len(raw), -1).T - np.median(values[:, ~unknown], axis=1)
    places = np.argwhere(np.ones(unknown[box].shape)) + [part.start for part in box]
    nearness = 1 / (1 + ((places - at) ** 2).sum(axis=1) / (2 * SLIP**2))
    chosen = np.argmax(np.linalg.norm(offsets, axis=1) * nearness * ~unknown[box].ravel())
    direction = offsets[chosen] / (np.linalg.norm(offsets[chosen]) or 1)
    along = np.tensordot(direction, values, 1)
    heights = along - ndimage.grey_opening(along, width // step | 1)
    place = tuple(places[chosen])
    # On a coarse grid, smoothing lends the click the height of what lies far from it.
    height = float(heights[place] - max(along[place] - direction @ raw[:, *place], 0))
    noise = _noise(np.tensordot(direction, raw, 1)) / 2 + 1e-6 * np.abs(along).max()
    if not (raw % 1).any():  # rounding hides faint noise, unless the image is a mask
        noise = max(noise, np.abs(direction).sum() / 2 * (raw.max() > 1))
    clutter = np.quantile(heights[~unknown], 0.7) + 0.05 * height
    salience = height / clutter if height > _LEAST_SIGNAL * noise else 0.0
    return _Peak(salience, width, height, direction, tuple(click + step * (places[chosen] - at)))


def _colours(raw: np.ndarray, at: Point, peak: _Peak, width: int) -> tuple[Mark, np.ndarray]:
    """How the damage mixes with its surroundings, and the pixels that are surely part of it."""
    values = known_values(raw)[0]
    along = np.tensordot(peak.direction, values, 1)
    smoothing = min(5 * _noise(along) / peak.height, width / 8)
    smooth = ndimage.gaussian_filter(along, smoothing)
    heights = smooth - ndimage.grey_opening(smooth, width)
    body = joined((heights >= heights[at] / 2) & (smooth >= smooth[at] - heights[at] / 3), at)
    depth, distance = ndimage.distance_transform_edt(body), ndimage.distance_transform_edt(~body)
    core = body & (depth >= np.quantile(depth[body], 0.75))
    if depth.max() < 2:  # a thin line has no inside, and only its highest pixels are pure
        core = body & (smooth >= np.quantile(smooth[body], 0.75))
    ring = (distance >= min(width / 4, distance.max())) & (distance <= width)
    colour, background = (np.median(values[:, part], axis=1) for part in (core, ring))
    if not (colour - background) @ peak.direction > peak.height / 4:
        background = colour - peak.height * peak.direction
    is_darker = colour.sum() < background.sum() and min(*colour, *background) >= 0
    passed = colour.max() / background.max() if is_darker else 1.0
    inner, outer = (robust_std(along[part] - np.median(along[part])) for part in (core, ring))
    is_opaque = passed < _OPAQUE or inner <= min(passed * outer / 4, 0.01 * peak.height)
    mixing = "covers" if is_opaque else "absorbs" if is_darker else "adds"
    if is_opaque:  # the specimen's texture does not show in it, and is not to count as noise
        smoothing = min(smoothing, 5 * inner / peak.height)
    else:
        smoothing = max(smoothing, float(np.median(depth[core])) / 8)
    mark = Mark(mixing, tuple(colour), tuple(background), (), width, smoothing)
    around = mark.linear(values[:, ring])
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(around, bias=True)))
    contrast = np.linalg.norm(mark.linear(colour) - mark.linear(background))
    return replace(mark, variation=tuple(axes[:, -1] * abs(variances[-1]) ** 0.5 / contrast)), body


def _edges(mark: Mark, raw: np.ndarray, body: np.ndarray) -> tuple[Mark, np.ndarray]:
    """With a level as low as the surroundings allow, and a rim. Also gives the cover."""
    cover, match = mark.scores(raw)
    is_opaque = mark.mixing == "covers"
    seeds = body | (match > OPAQUE_MATCH) if is_opaque else body
    sure = joined(cover > (0.8 if is_opaque else 0.5), seeds) | body
    apart = ndimage.distance_transform_edt(~sure) > mark.width / 4
    others = cover[apart] if apart.any() else 0
    if is_opaque:  # it is the same all over, so the level can be high
        level = float(np.clip(np.quantile(others, 0.98) + 0.15, 0.5, 0.88))
    else:
        level = float(np.clip(1.5 * np.quantile(others, 0.9), _FAINTEST, 0.6))
    contrast = np.subtract(mark.colour, mark.background)
    body = joined(cover > level, body) | (body & (cover >= cover[body].max()))
    flat = _FLAT_GLARE if contrast.sum() > 0 else _FLAT
    rim = _rim(np.tensordot(contrast, known_values(raw)[0], 1), body, flat, mark.width)
    return replace(mark, level=level, rim=rim), cover


def _rim(values: np.ndarray, body: np.ndarray, flat: float, most: int) -> float:
    """How far from the body the values keep falling, on most sides of it."""
    distance, nearest = ndimage.distance_transform_edt(~body, return_indices=True)
    shells, slopes = np.rint(distance), [0.0]
    for shell in range(1, min(int(shells.max()), most) + 1):
        places = np.array(np.nonzero(shells == shell))
        inwards = (nearest[:, *places] - places) / distance[*places]
        inner = ndimage.map_coordinates(values, places + inwards, order=1, mode="nearest")
        slopes.append(float(np.median(inner - values[*places])))
        if slopes[-1] < (least := flat * max(slopes)):
            # Each slope lies halfway between two shells.
            return _SPARE + shell - float(np.interp(least, slopes[:-3:-1], (0.5, 1.5)))
    return 0.0
