"""Noise estimates that stay valid with most pixels missing.

A low-order polynomial is fitted to the known pixels of many small blocks. Under Gaussian noise
the fit and its residual are independent, so choosing the blocks with the flattest fit avoids
texture without biasing the residual, whose variance is the noise's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_Values = NDArray[np.float64]

FLATTEST = 0.25  # the share of the blocks that is used


class Blocks(NamedTuple):
    """For each block: its mean, and the variance per degree of freedom in and about its fit."""

    mean: _Values
    structure: _Values
    variance: _Values
    ties: _Values  # the share of its neighbouring pixels that are exactly equal


def fit_blocks(planes: NDArray[Any], most: int = 2000) -> Blocks:
    """Fit about `most` blocks of a stack of planes. NaN marks a missing pixel."""
    known = np.isfinite(planes)
    # The density around a known pixel, which wide holes do not lower.
    pairs, singles = map(np.count_nonzero, (known[..., 2:] & known[..., :-2], known[..., 2:]))
    density = int(pairs) / max(1, int(singles))
    side = int(np.clip(np.ceil(np.sqrt(20 / max(density, 0.01))), 6, 24))
    size = np.minimum(planes.shape[1:], side if min(planes.shape[1:]) > 2 else 3 * side)
    stride = max(side // 2, int(np.ceil(np.sqrt(planes.size / most))))
    values = sliding_window_view(planes, tuple(size), axis=(1, 2))[:, ::stride, ::stride]
    values = values.reshape(-1, size.prod())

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
    variance /= median_bias(freedom)
    variance[variance < 1e-20] = 0
    structure, ties = explained / (terms - 1), share_of_ties(values)
    return Blocks(mean, structure, variance, ties)


def white_noise(blocks: Blocks) -> float:
    """The standard deviation of the noise, of values whose range is about 1; or zero."""
    varying = blocks.variance > 0
    if not varying.any():
        return 0.0
    flat = flattest(blocks, varying)
    variance, structure = (float(np.median(v[flat])) for v in (blocks.variance, blocks.structure))
    # Constant blocks are padding or saturation, unless the rest are just edges between them.
    drawn = np.quantile(blocks.ties[varying], 0.2) > 0.5 and structure > 1.5 * variance
    return 0.0 if drawn and (varying.mean() < 0.9 or variance > 0.03**2) else variance**0.5


def flattest(blocks: Blocks, among: NDArray[np.bool_], share: float = FLATTEST) -> NDArray[np.intp]:
    """The indices of the flattest of these blocks."""
    indices = np.flatnonzero(among)
    count = max(int(share * len(indices)), 12)
    return indices[np.argsort(blocks.structure[indices], kind="stable")[:count]]


def median_bias(freedom: Any) -> Any:
    """The median of χ²/n. A median of variances is unbiased once it is divided by this."""
    return (1 - 2 / (9 * freedom)) ** 3


def share_of_ties(values: NDArray[Any]) -> _Values:
    """For each row, the share of its neighbouring values that are exactly equal."""
    steps = np.diff(values)
    return np.asarray((steps == 0).sum(axis=1) / np.maximum(np.isfinite(steps).sum(axis=1), 1))
