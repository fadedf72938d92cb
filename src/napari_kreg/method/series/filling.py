"""What other frames saw of the pixels that one frame lacks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.grids import SPACE, binned, box_around, repeated, smoothed, spread
from napari_kreg.method.series.window import Series
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import radii

_MARGIN = 12  # known pixels around the holes, on which each neighbour is tested
_ENOUGH = 10  # sightings of every pixel
_AGEING = 0.1  # for each frame of distance, the share by which an error is taken to be larger
_NEAR, _WIDE = 0.7, 1.5  # cells; the standard deviations of windows
_CAUTION = 2.0
_BY_CHANCE = 0.25  # of the noise's variance: a local mean of squares may be so much too large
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
    cells = _Cells(series)
    own_noise = series.variance(cells.mean(values, _NEAR))

    views, sights, weights, sightings = [], [], [], np.zeros_like(known)
    for neighbour in series.neighbours(index, frame):
        other, seen = neighbour.view(box)
        error = cells.mean(np.square(values - other), _WIDE, known * seen) / own_noise
        views.append(other)
        sights.append(seen)
        weights.append(1 / np.square(np.maximum(error - 1, 1) * (1 + _AGEING * neighbour.distance)))
        sightings += seen
        if sightings[missing].min() >= _ENOUGH:
            break
    if not views:
        return result

    # What only one of them shows, such as a flash, stays in that one.
    mean, shares = _mean(views, sights, weights, cells)
    for _ in range(2):
        noise = series.variance(cells.mean(mean, _NEAR))
        pairs = zip(views, sights, strict=True)
        misfits = [cells.mean(np.square(view - mean) * seen, _NEAR) for view, seen in pairs]
        closeness = sum(
            cells.mean(s, 0) / (m + noise) for s, m in zip(shares, misfits, strict=True)
        )
        usual = np.maximum(1 / np.maximum(closeness, np.float32(1e-20)) - noise, noise)
        doubts = (1 + np.square(np.square(np.minimum(m / (2 * usual), 500))) for m in misfits)
        robust = [weight / doubt for weight, doubt in zip(weights, doubts, strict=True)]
        mean, shares = _mean(views, sights, robust, cells)

    seen, noise = sightings > 0.2, series.variance(cells.mean(mean, _NEAR))
    left = np.asarray(sum(np.square(share) for share in shares))
    both = cells.pixels(noise, mean.shape), cells.pixels(own_noise, mean.shape)
    on_known = cells.mean(np.square(values - mean) - left * both[0] - both[1], _WIDE, known * seen)
    scatter = sum(s * np.square(view - mean) for s, view in zip(shares, views, strict=True))
    among = cells.mean(scatter - (1 - left) * both[0], _NEAR, seen)
    beyond = np.maximum(np.maximum(on_known, among / 2) - _BY_CHANCE * noise, 0)
    variance = left * both[0] + cells.pixels(beyond, mean.shape)
    np.copyto(result.values[:, *box], mean, where=missing & seen)
    np.copyto(result.variance[:, *box], variance, where=missing & seen)
    return result


def is_sure(seen: Sighting, frame: Frame, series: Series) -> NDArray[np.bool_]:
    """Where no fill from within the frame could add to the sighting."""
    return share_of_guess(seen, frame.values, series) < _SURE


def share_of_guess(seen: Sighting, guess: Array, series: Series) -> Array:
    """The weight of another fill beside the sighting, whose error is known (James and Stein)."""
    cells, size = _Cells(series), guess.shape
    is_seen, apart = np.isfinite(seen.variance), np.square(seen.values - guess)
    # The noise is known well. What else is wrong is known roughly, so it counts several times.
    noise = cells.pixels(series.variance(cells.mean(guess, 0)), size)
    error = np.where(
        is_seen, seen.variance + _CAUTION * np.maximum(seen.variance - noise / 2, 0), 0
    )
    close, far = (np.maximum(cells.mean(apart, width, is_seen), 1e-12) for width in (0.9, 2.5))
    around = cells.pixels(cells.mean(error, 2.5, is_seen) / far, size)
    return np.where(is_seen, np.maximum(error / cells.pixels(close, size), around).clip(0, 1), 1)


class _Cells:
    """Local means, on the grid on which frames are compared."""

    def __init__(self, series: Series) -> None:
        self._grid = series.grids[0]

    def mean(self, values: Array, width: float, weights: NDArray[Any] | None = None) -> Array:
        cell, widths = self._grid.cell, self._grid.widths(width)
        if weights is None:
            return smoothed(binned(values, cell), widths)
        shares = binned(weights, cell)
        return spread(binned(values * weights, cell) / (shares + np.float32(1e-9)), shares, widths)

    def pixels(self, values: Array, size: tuple[int, ...]) -> Array:
        return repeated(values, self._grid.cell, size)


def _mean(
    views: list[Array], sights: list[Array], weights: list[Array], cells: _Cells
) -> tuple[Array, list[Array]]:
    """With each view's share in it."""
    shares = [seen * cells.pixels(w, seen.shape) for seen, w in zip(sights, weights, strict=True)]
    total = sum(shares) + np.float32(1e-35)
    for share in shares:
        share /= total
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
