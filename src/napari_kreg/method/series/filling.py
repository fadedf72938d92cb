"""What other frames saw of the pixels that one frame lacks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.grids import SPACE, box_around, smoothed, spread
from napari_kreg.method.series.window import Series
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import radii

_MARGIN = 12  # known pixels around the holes, on which each neighbour is tested
_ENOUGH = 8  # sightings of every pixel
_AGEING = 0.1  # for each frame of distance, the share by which an error is taken to be larger
_SURE = 0.1  # the most error, as a share of the squared distance from a smooth fill


class Sighting(NamedTuple):
    values: Array
    variance: Array  # of their error; infinite where no frame saw the pixel


def sighting(series: Series, index: int) -> Sighting | None:
    """None if the frame is lost, and so are all those near it."""
    frame = series.frame(index)
    if frame is None:
        return _of_a_lost_frame(series, index)
    result = Sighting(np.array(frame.values), np.full(frame.values.shape, np.inf, np.float32))
    if frame.is_whole:
        return result
    box = box_around(frame.missing, radii(_MARGIN, series.spacing, least=2))
    values, missing = frame.values[:, *box], frame.missing[:, *box]
    known = (~missing).astype(np.float32)
    near, wide = (tuple(width / step for step in series.spacing) for width in (1.5, 3.0))
    noise = series.variance(smoothed(values, near))

    views, weights, sightings = [], [], np.zeros_like(known)
    for neighbour in series.neighbours(index, frame):
        other, seen = neighbour.view(box)
        error = np.maximum(spread(np.square(values - other), known * seen, wide) - noise, noise)
        views.append(other)
        weights.append(seen / np.square(error / noise * (1 + _AGEING * neighbour.distance)))
        sightings += seen
        if sightings[missing].min() >= _ENOUGH:
            break
    if not views:
        return result

    mean, shares = _robust_mean(views, weights, series)
    noise = series.variance(smoothed(mean, near))
    seen = sightings > 0.5
    left = sum(np.square(share) for share in shares)
    tested = known * seen
    own_noise = series.variance(smoothed(values, near))
    on_known = spread(np.square(values - mean) - own_noise - left * noise, tested, wide)
    scatter = sum(s * np.square(view - mean) for s, view in zip(shares, views, strict=True))
    among = spread(scatter - (1 - left) * noise, seen.astype(np.float32), near)
    variance = left * noise + np.maximum(np.maximum(on_known, among / 2), 0)
    np.copyto(result.values[:, *box], mean, where=missing & seen)
    np.copyto(result.variance[:, *box], variance, where=missing & seen)
    return result


def is_sure(seen: Sighting, frame: Frame, series: Series) -> NDArray[np.bool_]:
    """Where no fill from within the frame could add to the sighting."""
    return share_of_guess(seen, frame.values, series) < _SURE


def share_of_guess(seen: Sighting, guess: Array, series: Series) -> Array:
    """The weight of another fill beside the sighting, whose error is known (James and Stein)."""
    is_seen = np.isfinite(seen.variance)
    widths = tuple(3 / step for step in series.spacing)
    apart = spread(np.square(seen.values - guess), is_seen.astype(np.float32), widths)
    return np.minimum(seen.variance / (apart + np.float32(1e-20)).clip(1e-12), 1)


def _robust_mean(
    views: list[Array], weights: list[Array], series: Series
) -> tuple[Array, list[Array]]:
    """What only one of the views shows, such as a flash, stays in that one."""
    near = tuple(1.5 / step for step in series.spacing)
    mean, shares = _mean(views, weights)
    for _ in range(2):
        noise = series.variance(smoothed(mean, near))
        pairs = zip(views, weights, strict=True)
        misfits = [smoothed(np.square(view - mean) * (w > 0), near) for view, w in pairs]
        closeness = sum(s / (m + noise) for s, m in zip(shares, misfits, strict=True))
        usual = np.maximum(1 / np.maximum(closeness, np.float32(1e-20)) - noise, noise)
        doubts = (1 + np.minimum(m / (2 * usual), 500) ** 4 for m in misfits)
        mean, shares = _mean(views, [w / d for w, d in zip(weights, doubts, strict=True)])
    return mean, shares


def _mean(views: list[Array], weights: list[Array]) -> tuple[Array, list[Array]]:
    total = sum(weights) + np.float32(1e-35)
    shares = [weight / total for weight in weights]
    return np.asarray(sum(s * view for s, view in zip(shares, views, strict=True))), shares


def _of_a_lost_frame(series: Series, index: int) -> Sighting | None:
    """Its error is that with which the frames near it are predicted in the same way."""
    found = series.stand_in(index)
    if found is None:
        return None
    values, unseen = found
    near = tuple(1.5 / step for step in series.spacing)

    def roughness(image: Array) -> Array:
        return smoothed(np.square(image - smoothed(image, near)), near) + series.variance(image)

    kept = list(series.kept_around(index))
    errors = []
    for middle in kept[:2]:
        frame, away = series.frame(middle), abs(kept[0] - index)
        before, after = ([k for k in kept if side * (k - middle) >= away] for side in (-1, 1))
        if frame and before and after:
            trial, blind = series.between(middle, max(before), min(after))
            tested = ~(blind | frame.missing)
            error = np.square(trial - frame.values) - series.variance(trial)
            total = np.sum(roughness(trial) * tested, SPACE, keepdims=True) + 1e-20
            errors.append(np.sum(error * tested, SPACE, keepdims=True) / total)
    variance = roughness(values) * (np.maximum(np.mean(errors, axis=0), 0) if errors else 1)
    variance = np.maximum(variance, series.variance(values) / 2)
    return Sighting(values, np.where(unseen, np.inf, variance).astype(np.float32))
