"""Noise estimates that stay valid with most pixels missing.

A low-order polynomial is fitted to the known pixels of many small blocks. Under Gaussian noise
the fit and its residual are independent, so choosing the blocks with the flattest fit avoids
texture without biasing the residual, whose variance is the noise's.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_kreg.options import PoissonGaussian

_Values = NDArray[np.float64]

_FLATTEST = 0.25  # the share of the blocks that is used


class Blocks(NamedTuple):
    """For each block: its mean, and the variance per degree of freedom in and about its fit."""

    mean: _Values
    structure: _Values
    variance: _Values
    ties: _Values  # the share of its neighbouring pixels that are exactly equal


def fit_blocks(
    samples: Sequence[NDArray[Any]], centre: float, scale: float, most: int = 2000
) -> Blocks:
    """Fit about `most` blocks of (z, y, x) samples of one shape. NaN marks a missing pixel.

    `centre` and `scale` are a typical value and range, which keep the sums well scaled.
    """
    planes = samples[0] if len(samples) == 1 else np.concatenate(samples)
    known = np.isfinite(planes)
    # The density around a known pixel, which wide holes do not lower.
    pairs, singles = map(np.count_nonzero, (known[..., 2:] & known[..., :-2], known[..., 2:]))
    density = int(pairs) / max(1, int(singles))
    side = int(np.clip(np.ceil(np.sqrt(20 / max(density, 0.01))), 6, 24))
    size = np.minimum(planes.shape[1:], side if min(planes.shape[1:]) > 2 else 3 * side)
    stride = max(side // 2, int(np.ceil(np.sqrt(planes.size / most))))
    values = sliding_window_view(planes, tuple(size), axis=(1, 2))[:, ::stride, ::stride]
    values = (values.reshape(-1, size.prod()) - centre) / scale

    y, x = (np.indices(size.tolist()).reshape(2, -1).T / size - 0.5).T
    order = 4 if density > 0.9 and size.min() > 4 else 3 if density > 0.6 else 2
    powers = [(i, j) for i in range(min(order + 1, size[0])) for j in range(order + 1 - i)]
    basis = np.stack([y**i * x**j for i, j in powers], axis=1)
    terms = len(powers)

    values = values[np.isfinite(values).sum(axis=1) >= terms + 5]
    seen = np.isfinite(values)
    count = seen.sum(axis=1)
    mean = np.where(seen, values, 0).sum(axis=1) / count
    centred = np.where(seen, values - mean[:, None], 0)
    moments = np.einsum("bp,pi->bi", centred, basis)
    # Most blocks of most images are whole, and share one normal matrix.
    inverse = np.linalg.inv(basis.T @ basis + 1e-10 * np.eye(terms))
    fit = np.einsum("bi,ij->bj", moments, inverse)
    partial = count < size.prod()
    products = np.einsum("pi,pj->pij", basis, basis)
    normal = np.einsum("bp,pij->bij", seen[partial].astype(float), products) + 1e-10 * np.eye(terms)
    fit[partial] = np.linalg.solve(normal, moments[partial, :, None])[..., 0]
    explained = np.sum(fit * moments, axis=1)
    freedom = count - terms
    variance = np.maximum(np.sum(centred**2, axis=1) - explained, 0) / freedom
    # Divided by the median of χ²/n, so that a median over blocks is unbiased.
    variance /= (1 - 2 / (9 * freedom)) ** 3
    variance[variance < 1e-20] = 0
    ties = (np.diff(values) == 0).sum(axis=1) / np.maximum((seen[:, 1:] & seen[:, :-1]).sum(1), 1)
    structure = explained / (terms - 1)
    return Blocks(centre + scale * mean, scale**2 * structure, scale**2 * variance, ties)


def white_noise(blocks: Blocks) -> float:
    """The standard deviation of the noise, or zero if there is too little to tell."""
    varying = blocks.variance > 0
    if not varying.any():
        return 0.0
    variance, structure = _flattest(blocks, varying)
    # Constant blocks are padding or saturation, unless the rest are just edges between them.
    drawn = np.median(blocks.ties[varying]) > 0.5 and structure > 1.5 * variance
    return 0.0 if drawn and varying.mean() < 0.9 else variance**0.5


def average_noise(blocks: Blocks) -> float:
    """Like `white_noise`, but averaged over the image's objects and not its background.

    It suits blurred images, in which little texture is left to be mistaken for noise, and whose
    bright parts would be ruined by the noise level of their dark background.
    """
    calmest = white_noise(blocks)
    means, variances, counts = _variance_by_brightness(blocks)
    if calmest == 0 or not len(counts):
        return calmest
    contrast = (means - np.median(blocks.mean)) ** 2 + calmest**2
    return max(calmest, float(np.average(variances, weights=counts * contrast)) ** 0.5)


def photon_noise(blocks: Blocks, given: PoissonGaussian) -> PoissonGaussian:
    """`given`, completed by a straight-line fit of variance to brightness.

    The line fixes only one of offset and read noise. With neither given, the offset is taken to
    be the darkest level, and the read noise is the noise there.
    """
    means, variances, counts = _variance_by_brightness(blocks)
    gain, offset, read_noise = given.gain, given.offset, given.read_noise
    darkest = float(means[0]) if len(means) else 0.0
    trust = np.sqrt(np.minimum(counts, 100)) / variances
    if gain is None:
        gain = max(0.0, np.polyfit(means, variances, 1, w=trust)[0]) if len(means) > 1 else 0.0
    at_darkest = 0.0
    if len(means):
        at_darkest = max(0.0, np.average(variances - gain * (means - darkest), weights=trust**2))
    if offset is None:
        excess = 0.0 if read_noise is None or gain == 0 else (at_darkest - read_noise**2) / gain
        offset = darkest - excess
    if read_noise is None:
        read_noise = max(0.0, at_darkest - gain * (darkest - offset)) ** 0.5
    return PoissonGaussian(float(gain), float(offset), float(read_noise))


def photon_variance(model: PoissonGaussian, brightness: Any) -> Any:
    """The variance at this brightness. Darkness is given that of a fifth of a photon at least."""
    gain, offset, read_noise = model.gain or 0.0, model.offset or 0.0, model.read_noise or 0.0
    return np.maximum(gain * np.maximum(brightness - offset, 0) + read_noise**2, 0.2 * gain**2)


def _flattest(blocks: Blocks, among: NDArray[np.bool_]) -> tuple[float, float]:
    """The median variance and structure of the flattest blocks."""
    structure = blocks.structure[among]
    flat = structure <= np.quantile(structure, min(1.0, max(_FLATTEST, 12 / len(structure))))
    return float(np.median(blocks.variance[among][flat])), float(np.median(structure[flat]))


def _variance_by_brightness(blocks: Blocks) -> tuple[_Values, _Values, _Values]:
    varying = blocks.variance > 0
    rows = []
    if varying.any():
        # Quantiles resolve the background, and even steps the few bright blocks.
        quantiles = np.quantile(blocks.mean[varying], [0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.999])
        edges = np.union1d(quantiles[1:-1], np.linspace(quantiles[0], quantiles[-1], 9)[1:-1])
        bins = np.digitize(blocks.mean, edges)
        for index in range(len(edges) + 1):
            among = varying & (bins == index)
            if among.sum() >= min(8, varying.sum()):
                variance, _ = _flattest(blocks, among)
                rows.append((np.median(blocks.mean[among]), variance, among.sum()))
    means, variances, counts = np.array(rows, float).reshape(-1, 3).T
    return means, variances, counts
