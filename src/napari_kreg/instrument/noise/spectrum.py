"""How the noise is spread over frequencies, as after demosaicking, resampling or a slow amplifier.

Blocks are ranked by their detail. The power in each rank is the noise's, which is the same in all,
plus some amount of a signal's. Noise is taken for white unless that explains far less.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import optimize

from napari_kreg.instrument.noise.blocks import (
    FINE_FREQUENCIES,
    SIDE,
    SQUARED_FREQUENCIES,
    TIED,
    Blocks,
    Readings,
    Sample,
    expected_squares,
)
from napari_kreg.instrument.noise.curve import by_brightness
from napari_kreg.instrument.noise.model import Values

_RANKS = (0.0, 0.12, 0.35, 0.65)  # quantiles of the blocks' detail
_WIDEST = 0.9  # σ in pixels of a filter that noise may have passed. Anything wider is an object.
_MISFIT = 0.12  # of the logarithm: no family of spectra fits better
_CORRELATED = 1.5  # times the power of the finest detail
_EVEN, _SOMEWHAT_EVEN = 1.35, 1.8  # the last rank's fine detail, over the first's
_SKEWED = 1.0
_GOOD_FIT = 0.72  # a mean loss
_CLEAR, _SOMEWHAT_CLEAR = 0.5, 0.17  # shares of the noise's power


def fit_spectrum(blocks: Blocks, readings: Readings, passed: Values | None) -> Values | None:
    """The spectrum, or None if it is flat. `readings` are those of the blocks.

    `passed` is a PSF's power spectrum. Grain that is clearly finer than that is no object either.
    """
    if not readings.fine.any():
        return None
    variance = np.interp(readings.mean, *by_brightness(readings)[:2]).astype(np.float32)
    # Blocks that hold a photon or two show where those fell, and are used only for want of others.
    used = np.flatnonzero(readings.ties < 0.5)
    used = used if len(used) > 0.1 * len(readings.ties) else np.flatnonzero(readings.fine)
    if len(used) * blocks.independent < 40:
        return None
    power, error = _ranked_power(blocks.squares[used] / variance[used, None])
    error = np.hypot(error / blocks.independent**0.5, _MISFIT)
    signals, blur = _signals(), 0.0
    if passed is not None:
        signals = np.vstack(
            [signals, expected_squares(_power_laws([(0, 0), (1.5, 0), (3, 0)]) * passed)]
        )
        blur = float(4 * np.pi * passed.mean()) ** -0.5  # the σ of a Gaussian that passes as much
    # Round grain that is all bright specks may be crowded spots, so only smears are then noise.
    centred = blocks.values[used[:: len(used) // 500 + 1]]
    centred -= centred.mean(axis=1, keepdims=True)
    squares = np.square(centred)
    skew = np.median(np.mean(squares * centred, axis=1) / np.mean(squares, axis=1) ** 1.5)
    widest = 0.0 if abs(skew) > _SKEWED else max(_WIDEST, min(0.85 * blur, 1.5))
    round_ones = _round_shapes(widest)
    shapes = np.concatenate([round_ones, _shapes_of_the_grid(bool(widest))])
    white = _best_fit(power, error, signals, expected_squares(shapes[:1]))
    if (far_better := 0.65 * white[0] - 0.1) < 0:
        return None
    coloured = _best_fit(power, error, signals, expected_squares(shapes))
    if coloured[0] > far_better:
        return None

    def is_uneven(fine: np.ndarray) -> bool:
        """A texture's tail can resemble noise, but it differs from rank to rank."""
        weights = (coloured[1] @ expected_squares(shapes))[fine] ** 0.5 + 1e-30
        unevenness = np.average(power[-1, fine] / power[0, fine], weights=weights)
        return bool(unevenness > (_EVEN if coloured[0] > 0.14 * white[0] else _SOMEWHAT_EVEN))

    fine = TIED * signals[2] < np.quantile(signals[2], 0.6)
    if passed is None and is_uneven(fine):
        return None
    # A mixture can also take in some of the signal, so one shape is preferred if it will do.
    mixed = coloured[0]
    for index in np.flatnonzero(coloured[1][1:] > 0.05 * coloured[1].sum()) + 1:
        pair = np.array([0, index])
        loss, amounts = _best_fit(power, error, signals, expected_squares(shapes[pair]))
        if loss < 1.3 * mixed + 0.15 and amounts.sum() < coloured[1].sum():
            coloured = loss, amounts @ np.eye(len(shapes))[pair]
    noise = coloured[1] @ expected_squares(shapes)
    judged = np.ones(len(noise), bool)
    if passed is not None and coloured[1][1 : len(round_ones)].sum() < 0.1 * coloured[1].sum():
        # No lens leaves the shape of the grid where it passes nothing, however bright the rest is.
        fine = judged = TIED * signals[-1] < np.quantile(signals[-1], 0.4)
    # A texture also seldom fits as well as noise, or stands as clear of the rest.
    clear = np.average(np.minimum(noise / power[-1], 1), weights=noise * judged + 1e-30)
    if is_uneven(fine) or clear < (_SOMEWHAT_CLEAR if coloured[0] < _GOOD_FIT else _CLEAR):
        return None
    spectrum = np.tensordot(coloured[1], shapes, 1)[::4, ::4]
    spectrum = np.maximum(spectrum, 1e-4 * spectrum[0, 0])
    if not spectrum[0, 0] > _CORRELATED * spectrum[-1, -1]:
        return None
    return spectrum / spectrum[0, 0]


def _ranked_power(squares: np.ndarray) -> tuple[Values, Values]:
    """[rank, component], and each rank's error. Half of the components rank the other half."""
    orders = np.array(np.divmod(np.arange(1, SIDE * SIDE), SIDE))
    down, across = np.minimum(orders, SIDE - 1 - orders)  # demosaicking ties each to its alias
    power = np.empty((len(_RANKS) - 1, len(down)))
    for half in (0, 1):
        own = (down + across) % 2 == half
        detail = squares @ ~own
        for rank, (low, high) in enumerate(pairwise(np.quantile(detail, _RANKS, method="lower"))):
            within = (TIED * detail >= low) & (detail <= TIED * high)
            power[rank, own] = (within @ squares)[own] / np.count_nonzero(within)
    return power + 1e-12, np.sqrt(2 / (np.diff(_RANKS) * len(squares)))


def _best_fit(
    power: Values, error: Values, signals: Values, noises: Values
) -> tuple[float, Values]:
    """The mean loss under the signal that suits best, and the amounts of the noises."""
    ranks, target = len(power), power.ravel()
    errors, each = np.repeat(error, power.shape[1]), np.arange(ranks)
    # [signal, term, rank, component]: the noises, then each rank's signal and its shading.
    terms = np.zeros((len(signals), len(noises) + 2 * ranks, *power.shape))
    terms[:, : len(noises)] = noises[:, None]
    terms[:, len(noises) + 2 * each, each] = signals[:, None]
    terms[:, len(noises) + 2 * each + 1, each] = signals[0]
    terms = terms.reshape(*terms.shape[:2], -1)
    weights = np.tile(1 / (errors * target), (len(signals), 1))
    best = np.arange(len(signals))
    for _ in range(3):
        terms, weights = terms[best], weights[best]
        amounts = _positive_fits(terms * weights[:, None], target * weights)
        expected = (amounts[:, None] @ terms)[:, 0] + 1e-30
        excess = np.log(target / expected) / errors
        # Fibres and lattices fill a few components, so an excess is forgiven sooner.
        softness = 0.1 + 0.4 * (excess > 0)
        weights = 1 / (errors * np.sqrt(expected * target * (1 + softness * excess**2)))
        losses = np.mean(np.log1p(softness * excess**2) / softness, axis=1)
        best = np.argsort(losses, kind="stable")[: len(losses) // 2 + 1]  # the others drop out
    return float(losses[best[0]]), amounts[best[0], : len(noises)]


def _positive_fits(terms: Values, targets: Values) -> Values:
    """Non-negative least squares for each [term, value] matrix.

    Some shapes are sums of others, and the normal equations would spread an amount over them all.
    """
    sizes = np.sqrt(np.einsum("stv,stv->st", terms, terms))
    each = zip(terms / sizes[..., None], targets, strict=True)
    return np.asarray([optimize.nnls(rows.T, y, maxiter=2000)[0] for rows, y in each] / sizes)


@cache
def _signals() -> Values:
    """The first is smooth shading."""
    laws = [(3, 3), (2, 0), (3, 0), (4, 0), (2, 0.5), (3, 0.5), (2, 0.75), (3, 0.75), (1.5, 1)]
    laws += [(3, 1), (0, 1.1), (0, 1.5), (2, 1.4), (0, 2), (2, 2)]
    return expected_squares(_power_laws(laws))


def _power_laws(laws: Sequence[tuple[float, float]]) -> Values:
    """That a lens has cut off, as (exponent, σ)."""
    squares = SQUARED_FREQUENCIES
    return np.array([(squares + 4e-4) ** (-a / 2) * _gaussian(squares, w) for a, w in laws])


@cache
def _round_shapes(widest: float) -> Values:
    """White, and filtered softly or sharply."""
    squares = SQUARED_FREQUENCIES
    widths = [w for w in (0.35, 0.5, 0.7, 0.9, 1.2, 1.5) if w <= widest]
    shapes = [np.ones_like(squares), *(_gaussian(squares, w) for w in widths)]
    shapes += [
        np.exp(-((squares / cutoff**2) ** 2)) for cutoff in (0.22, 0.28, 0.35, 0.45) if widest
    ]
    return np.array(shapes)


@cache
def _shapes_of_the_grid(with_wide: bool) -> Values:
    """Smeared along a line, and interpolated."""
    cosine = np.cos(2 * np.pi * FINE_FREQUENCIES)
    lines = [(1 - r) ** 2 / (1 + r * r - 2 * r * cosine) for r in (0.25, 0.5, 0.65)]
    lines += [(1 + cosine) / 2, ((1 + cosine) / 2) ** 2]
    shapes = [np.outer(line, cosine**0) for line in lines]
    shapes += [np.outer(cosine**0, line) for line in lines]
    shapes.append(np.outer(lines[3], lines[3]))
    if with_wide:  # the red and the green of a colour camera
        shapes += [np.outer(lines[4], lines[4]), np.square(1 + (cosine[:, None] + cosine) / 2) / 4]
    return np.array(shapes)


def _gaussian(squares: Values, width: float) -> Values:
    return np.exp(-4 * np.pi**2 * width**2 * squares)


def share_along_depth(samples: Sequence[Sample]) -> float:
    """The share of its coarse variance that noise has at one voxel, if slices were interpolated.

    Objects and fixed patterns stay alike for many slices, and are not counted.
    """
    if len(samples[0].values) < 4:
        return 1.0
    rough = [np.sign(np.diff(np.diff(s.values[:16, :96, :96], 3), 3, axis=1)) for s in samples]
    signs = np.nan_to_num(np.concatenate(rough, axis=1))
    agreement = [
        np.sum(signs[lag:] * signs[:-lag]) / (np.abs(signs[lag:]).sum() + 1) for lag in (1, 2, 3)
    ]
    next_, second, third = np.sin(np.pi / 2 * np.array(agreement))
    if next_ < 0.15 or third > 0.3 * next_ or np.count_nonzero(signs) < 2000:
        return 1.0
    return float(1 / (1 + 2 * next_ + 2 * max(second, 0)))
