"""The noise's variance against the brightness, and across the frame.

Groups of blocks give estimates. Detail that is mistaken for noise only ever raises one, so an
estimate counts fully against a model that lies above it, and less against one that lies below.
A model departs from a constant, and then from a line, only as far as the estimates are sure.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.noise.blocks import TIED, Readings
from napari_kreg.instrument.noise.model import LEAST_PHOTONS, NoiseModel, Values

_FLATTEST = 0.25  # the share of a group that is used even if all of it shows detail
_FEWEST = 12  # blocks in a group
_FEWEST_SQUARES = 150  # on a constant background, fewer are those of an object or two
_ALL_DETAIL = 1.2
_FIELD_RANGE = (0.1, 30.0)
_BLURRED = 0.1  # a leak below this leaves little detail that could be mistaken for noise
_OUTLIER = 4.0  # times a group's typical variance: a hot pixel, or an edge
_LEAST_ERROR = 0.04  # of any estimate, as a share
_SURE = 3.0  # errors
_HARMLESS = 0.25  # the logarithm of a factor in the variance that changes no result
_MOST_PHOTONS = 1e7  # in a pixel. Finer "noise" is rounding, or detail of an image without any.


class Estimates(NamedTuple):
    """For each group. Errors are those of the variance's logarithm."""

    mean: Values
    variance: Values
    error: Values
    detail: Values  # by how much more it may be too high
    blocks: Values

    @classmethod
    def joined(cls, parts: list["Estimates"]) -> "Estimates":
        columns = np.hstack([np.array(part) for part in parts])
        return cls(*columns[:, np.argsort(columns[0], kind="stable")])

    def trusted(self) -> "Estimates":
        """Without the edges of drawings, and without high ones that may be all detail.

        Those also give themselves away by a far higher gain than dimmer groups allow.
        """
        found = Estimates(*np.array(self)[:, np.isfinite(self.detail)])
        if not len(found.mean):
            return found
        usual = np.median(found.variance.repeat(found.blocks.astype(int)))
        rise, darkest = found.mean - found.mean[0], found.variance[0]
        gains = (found.variance * np.exp(2 * found.error) - darkest) / (rise + 1e-30)
        allowed = np.minimum.accumulate(np.where(rise**2 > darkest, gains.clip(0), np.inf))
        is_steep = (found.detail > 0.1) & (
            found.variance - darkest > 6 * (allowed * rise.clip(1e-30))
        )
        is_detail = ((found.detail > _ALL_DETAIL) | is_steep) & (found.variance > _OUTLIER * usual)
        return Estimates(*np.array(found)[:, ~is_detail])

    def errors_against(self, variance: Values) -> Values:
        return np.hypot(self.error, np.where(self.variance > variance, self.detail, 0))

    def departure(self, variance: Values, slack: Values | float = 0.0) -> Values:
        """The part of `log(estimate / variance)` that is sure."""
        excess = np.log(self.variance / variance)
        limit = np.hypot(_SURE * np.hypot(self.errors_against(variance), slack), _HARMLESS / 2)
        sure = excess * np.maximum(1 - (limit / (np.abs(excess) + 1e-12)) ** 2, 0)
        return sure * (np.abs(sure).max() > _HARMLESS)


def _estimates(readings: Readings, groups: list[NDArray[np.intp]]) -> Estimates:
    """All groups at once, as rows that are padded to one length."""
    sizes = np.array([len(group) for group in groups])
    inside = np.arange(sizes.max()) < sizes[:, None]
    blocks = np.zeros(inside.shape, np.intp)
    blocks[inside] = np.concatenate(groups)
    fines = readings.fine[blocks]

    def average(values: Values, chosen: NDArray[np.bool_]) -> Values:
        return np.asarray(np.where(chosen, values, 0).sum(axis=1) / chosen.sum(axis=1), float)

    def ranked(values: Values, chosen: NDArray[np.bool_], *ranks: Values) -> Values:
        in_order = np.sort(np.where(chosen, values, np.inf))
        return in_order[np.arange(len(sizes)), np.array(ranks, np.intp)][..., None]

    structure = ((readings.coarse + readings.middle) / 2)[blocks]
    share = _FLATTEST if readings.leak > _BLURRED else 3 * _FLATTEST
    least = np.minimum(sizes, np.maximum(np.round(share * sizes), _FEWEST // 2))
    is_flat = inside & (structure <= TIED * ranked(structure, inside, least - 1)[0])
    used = is_flat | (inside & (structure < 1.2 * average(fines, is_flat)[:, None]))
    rank, part = np.divmod(0.6 * (used.sum(axis=1) - 1), 1)
    low, high = ranked(fines, used, rank, rank + (part > 0))
    used &= fines <= TIED * _OUTLIER * (low + part[:, None] * (high - low))
    mean, fine, middle, coarse, ties, each = (
        average(values[blocks], used) for values in (*readings[:5], readings.freedom)
    )
    spread = np.maximum(average(np.square(fines / fine[:, None] - 1), used) * each, 2)
    # Detail falls towards the fine band at least as steeply as it fell towards the middle one.
    rise = np.maximum(middle - fine, 0)
    fall = 1.2 * (rise / np.maximum(coarse - middle, 1e-30)) ** 0.7
    count = used.sum(axis=1, dtype=float)
    error = np.sqrt(spread / (each * count) + _LEAST_ERROR**2)
    is_drawn = (ties > 0.5) & (np.maximum(middle / 1.2, coarse / 6) > fine * np.exp(1.5 * error))
    detail = np.where(is_drawn, np.inf, rise / fine * np.minimum(fall, readings.leak))
    return Estimates(mean, fine, error, detail, count)


def by_brightness(readings: Readings) -> Estimates:
    """Quantiles resolve the background, and geometric steps the few bright blocks."""
    varying = np.flatnonzero(readings.fine > 0)
    if not len(varying):
        return Estimates(*np.empty((5, 0)))
    order = varying[np.argsort(readings.mean[varying])]
    means = readings.mean[order]
    quantiles = np.quantile(means, [0.03, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])
    steps = quantiles[1] + (means[-1] - quantiles[1]) * 0.5 ** np.arange(0.5, 16)
    limits, cuts = np.r_[quantiles, steps[steps > quantiles[3]]], [0]
    for cut in np.unique(np.searchsorted(means, limits - (TIED - 1) * np.ptp(quantiles))):
        if cuts[-1] + _FEWEST <= cut <= len(order) - _FEWEST:
            cuts.append(int(cut))
    return _estimates(readings, [order[a:b] for a, b in pairwise([*cuts, len(order)])])


def fit_curve(readings: list[Readings], stated: StatedNoise) -> tuple[NoiseModel, float]:
    """The model whose offset is the darkest level, and the least gain that it allows."""
    found = Estimates.joined([by_brightness(some) for some in readings])
    most = 0.7 if readings[0].leak > _BLURRED else 0.99  # no blur passes the edges of a drawing
    is_drawn = np.isinf(found.detail) @ found.blocks > most * found.blocks.sum()
    varying = readings[0].fine > 0
    is_drawn |= (
        varying.sum() < 0.5 * len(varying) and readings[0].freedom[varying].sum() < _FEWEST_SQUARES
    )
    if not varying.any() or is_drawn:
        return NoiseModel(0.0, stated.gain or 0.0), 0.0
    found = found.trusted()
    model, gain_error = _line(found, stated.gain)
    level = NoiseModel.white(_estimates(readings[0], [np.flatnonzero(varying)]).variance[0] ** 0.5)
    rises = model.gain > max(0.8 * _SURE * gain_error, np.ptp(found.mean) / _MOST_PHOTONS)
    rises &= np.log(model.line(found.mean[-1]) / model.line(found.mean[0])) > _HARMLESS
    if stated.kind == "white" and rises:  # as strong as it is where the objects are
        light = found.blocks * (np.square(found.mean - found.mean[0]) + found.variance.min())
        level = NoiseModel.white(np.average(model.line(found.mean), weights=light) ** 0.5)
    if stated.kind == "white" or (stated.kind is None and not rises):
        model = level
    if stated.kind != "white" and stated.gain is None:
        line = model.line(found.mean)
        found = found._replace(variance=np.maximum(found.variance, LEAST_PHOTONS * model.gain**2))
        departure = found.departure(line, _blur_of_means(found, model.gain) / line)
        if departure.any():
            # Each estimate shares with its neighbours, as far as they are surer than itself.
            weights = found.errors_against(line) ** -2
            near = np.exp(-0.5 * np.square(np.subtract.outer(*[np.arange(len(line))] * 2)))
            factors = np.exp(near @ (weights * departure) / (near @ weights))
            # Noise that outgrows the line, as uneven gains do, goes on so among the brightest few.
            beyond = np.clip(
                factors[-1] / np.interp(found.mean[[0, -1]].mean(), found.mean, factors), 1, 2
            )
            knots = np.r_[found.mean, 2 * found.mean[-1] - found.mean[0]]
            model = replace(model, bend=np.array([knots, np.r_[factors, beyond * factors[-1]]]))
    return model, max(model.gain - gain_error, model.gain / 2)


def contradicts(readings: Readings, model: NoiseModel) -> bool:
    """Whether these blocks surely have other noise: by a little overall, or by much in some."""
    found = by_brightness(readings.over(model.field_at(readings.y, readings.x) * model.depth_share))
    found = found.trusted()
    if not len(found.mean) or not model.sigma:
        return bool(len(found.mean)) != bool(model.sigma)
    variance = model.variance(found.mean)
    found = found._replace(variance=np.maximum(found.variance, LEAST_PHOTONS * model.gain**2))
    overall = np.average(
        np.log(found.variance / variance), weights=found.errors_against(variance) ** -2
    )
    slack = _blur_of_means(found, model.gain) / variance
    return bool(
        abs(overall) > 0.7 * _HARMLESS
        or max(abs(found.departure(variance, slack))) > 1.6 * _HARMLESS
    )


def _blur_of_means(found: Estimates, gain: float) -> Values:
    """Read noise moves a block's mean, and leaves its variance: this much of that is missed."""
    return gain * np.sqrt(found.variance[:1] / 40)


def _line(found: Estimates, gain: float | None) -> tuple[NoiseModel, float]:
    """A robust fit with this gain, or with any; and the gain's error."""
    rise, trusted = found.mean - found.mean[0], np.hypot(found.error, found.detail)
    terms, known = np.stack([rise**0, rise * (gain is None)], axis=1), (gain or 0.0) * rise
    expected, errors = found.variance, trusted
    has_objects = rise[-1] ** 2 > found.variance[0]  # else the background is all there is to go by
    for _ in range(10):
        rows = terms / (errors * expected)[:, None]
        sizes = np.linalg.norm(rows, axis=0) + 1e-300
        fit = optimize.nnls(rows / sizes, (found.variance - known) / (errors * expected))[0] / sizes
        expected = np.maximum(terms @ fit + known, 0.1 * found.variance.min())
        errors = np.hypot(found.errors_against(expected), 0.4 * np.log(found.variance / expected))
        errors = np.hypot(errors, has_objects * _blur_of_means(found, fit[1]) / expected)
    rows = terms / (np.maximum(errors, trusted) * expected)[:, None] / sizes
    gain_error = np.linalg.pinv(rows.T @ rows)[1, 1] ** 0.5 / sizes[1] if gain is None else 0.0
    slope = float(fit[1]) if gain is None else gain
    darkest = max(float(fit[0]), LEAST_PHOTONS * slope**2 * 1e-6) ** 0.5
    return NoiseModel(darkest, slope, float(found.mean[0]), darkest), float(gain_error)


def fit_field(readings: Readings, model: NoiseModel, cells: tuple[int, int]) -> Values | None:
    """What the variance is multiplied by in each of so many cells."""
    variance = model.variance(readings.mean)
    # Where single photons lie far apart, the blocks that hold one are no fair sample.
    usable = np.flatnonzero((readings.ties < 0.5) & (variance > 2 * model.gain**2))
    usable = usable[readings.fine[usable] > 0]
    row, column = (np.int64(at[usable] * n) for at, n in zip(readings[5:7], cells, strict=True))
    cell = row * cells[1] + column
    seen = np.flatnonzero(np.bincount(cell, minlength=1) >= _FEWEST)
    if len(seen) < 4:
        return None
    found = _estimates(readings.over(variance), [usable[cell == one] for one in seen])
    departure = found.departure(np.ones(len(seen)), _LEAST_ERROR)
    if np.mean(np.abs(departure) > _HARMLESS) < 0.1 and model.field is None:
        return None
    excess, weights = np.log(found.variance), np.hypot(found.error, found.detail).clip(0, 1e3) ** -2
    places = np.indices(cells).reshape(2, -1, 1) - np.array(np.divmod(seen, cells[1]))[:, None]
    squares = np.sum(places**2, axis=0)
    nearness = weights * np.exp(-3.0 * (squares - squares.min(axis=1, keepdims=True)))
    return np.exp(nearness @ excess / nearness.sum(axis=1)).reshape(cells).clip(*_FIELD_RANGE)
