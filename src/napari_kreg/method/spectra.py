"""Many bands as a few principal components, which hold all that stands out from the noise.

The bands are first given noise that is alike and independent, as in Green, Berman, Switzer and
Craig's maximum noise fraction (1988). Arrays are (band, z, y, x), or (band, pixel).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_kreg.method.grids import binned, noise_gain, smoothed, spread
from napari_kreg.method.series.frame import Variance
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Spacing, grown, radii, triple

FEWEST_BANDS = 8

_ROUNDS = 4
_SURE = 4.0  # standard errors
_LEAST_NOISE = 1e-4  # of a band's range
_MOST_VALUES = 4_000_000  # of the matrices that are inverted at once


@dataclass(frozen=True)
class Components:
    """`bands = mean + loadings · (levels · images)`. The images have white noise of variance 1."""

    images: Array
    missing: Mask
    levels: Array
    loadings: Array
    mean: Array

    def bands(self, images: Array) -> Array:
        return np.tensordot(self.loadings, images * self.levels, 1) + self.mean[..., None, None]


def components(
    cube: Array, missing: Mask, variance: Variance, spacing: Spacing, *, trusted: bool
) -> Components | None:
    """None if the bands have too little in common. Unless `trusted`, the noise is measured anew."""
    mixing = _shared_noise(cube, missing)
    if mixing is None:
        return _of_independent_bands(cube, missing, variance, spacing, trusted)
    usual = _mean(variance(cube).reshape(len(cube), -1), ~missing.reshape(len(cube), -1))
    mixing *= np.median(usual.ravel() / np.square(mixing).sum(axis=1)) ** 0.5
    unmixing = np.linalg.inv(mixing)
    shares = np.square(unmixing) / np.square(unmixing).sum(axis=1, keepdims=True) / usual.T

    def unmixed_variance(at: Array) -> Array:
        return np.tensordot(shares, variance(np.tensordot(mixing, at, 1)), 1)

    unmixed = np.tensordot(unmixing, cube, 1)
    found = _of_independent_bands(unmixed, missing, unmixed_variance, spacing, trusted=True)
    return found and replace(found, loadings=mixing @ found.loadings, mean=mixing @ found.mean)


def _shared_noise(cube: Array, missing: Mask) -> Array | None:
    """How each band's noise is mixed from independent noise. None if the bands share none.

    It is measured in the finest detail. Bands with gaps of their own cannot be unmixed.
    """
    if (missing != missing[0]).any():
        return None
    fine, spoilt = cube, missing[:1]
    for axis in [axis for axis in (1, 2, 3) if cube.shape[axis] > 2][-2:]:
        fine = np.diff(fine, 2, axis) / np.float32(6**0.5)
        spoilt = np.asarray(sliding_window_view(spoilt, 3, axis).any(axis=-1))
    samples = fine[:, ~spoilt[0]]
    if samples.shape[1] < 8 * len(cube):
        return None
    covariance = _covariance(samples) + _LEAST_NOISE**2 * np.eye(len(cube))
    # Scaled by what the other bands cannot predict, the lesser half is even for independent noise.
    own = np.diag(np.linalg.inv(covariance)) ** -0.5
    values, vectors = np.linalg.eigh(covariance / np.outer(own, own))
    lesser, middle = np.quantile(values, (0.2, 0.45))
    if middle < _edge(len(cube), samples.shape[1] / 4) * lesser:  # neighbouring samples overlap
        return None
    return np.asarray(own[:, None] * (vectors * np.sqrt(values)) @ vectors.T, np.float32)


def _of_independent_bands(
    cube: Array, missing: Mask, variance: Variance, spacing: Spacing, trusted: bool
) -> Components | None:
    bands, size = len(cube), cube.shape[1:]
    known = ~missing.reshape(bands, -1)
    if known.sum(axis=1).min() < 2 * bands:
        return None
    near, data = tuple(1.2 / step for step in spacing), cube.reshape(bands, -1) * known
    seen, whole = np.asarray(known.any(axis=0)), np.asarray(known.all(axis=0))
    # Whole spectra are the safest to learn from. If there are few, gaps are filled round by round.
    has_gaps = bool(whole.sum() < 0.3 * seen.sum())
    learnt = seen if has_gaps else whole
    stated = _mean(variance(cube).reshape(bands, -1), known).clip(_LEAST_NOISE**2)
    sigma, filled = np.sqrt(stated), data
    if has_gaps:
        around = spread(data.reshape(cube.shape), (~missing).astype(np.float32), near)
        filled = around.reshape(bands, -1)
    for _ in range(_ROUNDS * (1 + 2 * has_gaps)):
        progress.report()
        mean = _mean(filled, learnt)
        detail, used = (filled - mean) / sigma, sigma
        basis = _above_noise(detail.reshape(cube.shape), learnt.reshape(size), has_gaps)
        if 2 * basis.shape[1] > bands:
            return None
        scores = _scores(detail, known, basis, size, near)[0] if has_gaps else basis.T @ detail
        fit = mean + sigma * (basis @ scores)
        filled = np.where(known, data, fit)
        if not trusted:
            free = 1 - np.square(basis).sum(axis=1, keepdims=True) / known[:, learnt].mean()
            measured = _mean(np.square(data - fit), known & learnt) / np.maximum(free, 0.5)
            # What only one band shows must not pass for its noise.
            measured = np.minimum(measured, 2 * stated).clip(_LEAST_NOISE**2)
            sigma = np.where(free > 0.5, np.sqrt(measured), sigma)

    if known[:, seen].mean() * bands < basis.shape[1]:  # most pixels leave their mixture open
        return None
    detail = (data - mean) / used
    fit = mean + used * (basis @ _scores(detail, known, basis, size, near)[0])
    left = (known * (data - fit) / used).reshape(cube.shape)
    noise = variance(fit.reshape(cube.shape) + used[..., None, None] * smoothed(left, near) / 2)
    noise = noise / _mean(noise.reshape(bands, -1), learnt)[..., None, None]
    noise = np.maximum(noise, np.float32(0.02))
    basis = np.hstack([basis, _overlooked(left, noise, spacing)])
    basis = np.hstack([basis, _on_their_own(left, noise, basis, spacing)])
    if 2 * basis.shape[1] > bands:
        return None
    basis = np.linalg.qr(basis)[0]
    scores, inflation = (a.reshape(-1, *size) for a in _scores(detail, known, basis, size, near))
    lacking = np.isinf(inflation)
    noise = np.tensordot(np.square(basis.T), noise, 1) * np.where(lacking, 1, inflation)
    levels = np.sqrt(smoothed(noise, near))
    return Components(scores / levels, lacking, levels, used * basis, mean)


def _mean(values: Array, counted: Mask) -> Array:
    return np.asarray(values.mean(axis=1, where=counted, keepdims=True, dtype=float), np.float32)


def _eigenvectors(covariance: np.ndarray, least: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors[:, ::-1][:, : np.sum(values > least)], np.float32)


def _edge(bands: int, pixels: float) -> float:
    """A little above the largest eigenvalue of noise alone (Marchenko and Pastur)."""
    return float(1.08 * (1 + np.sqrt(bands / pixels)) ** 2)


def _covariance(samples: Array) -> NDArray[np.float64]:
    parts = np.array_split(samples, 1 + samples.size // _MOST_VALUES, axis=1)
    doubles = (part.astype(float) for part in parts)
    return np.asarray(sum(part @ part.T for part in doubles) / samples.shape[1])


def _above_noise(detail: Array, counted: Mask, has_gaps: bool) -> Array:
    """Uneven noise exceeds the edge too, so a weak component must also look like an image."""
    samples = detail[:, counted]
    values, vectors = (a[..., ::-1] for a in np.linalg.eigh(_covariance(samples)))
    edge = _edge(*samples.shape) * (max(2 * np.median(values), 1) if has_gaps else 1)
    count = max(int(np.sum(values > edge)), 1)
    basis = vectors[:, :count].astype(np.float32)
    is_image = _likeness(np.tensordot(basis.T, detail, 1) * counted) > _SURE
    return np.asarray(basis[:, is_image | (values[:count] > 3 * edge) | (np.arange(count) == 0)])


def _scores(
    detail: Array, known: Mask, basis: Array, size: tuple[int, ...], near: tuple[float, ...]
) -> tuple[Array, Array]:
    """Each pixel's components, given its known bands and its surroundings, and their variance.

    That is 1 where all bands are known, and infinite where the known ones say too little.
    """
    count = basis.shape[1]
    scores = basis.T @ (detail * known)
    inflation = np.ones_like(scores)
    damaged = np.flatnonzero(~known.all(axis=0))
    if not len(damaged):
        return scores, inflation
    share = known.mean(axis=0, dtype=np.float32)
    projected, weights = scores.copy(), (share**2 / share.max() ** 2).reshape(1, *size)
    scores[:, damaged] /= np.maximum(share[damaged], 0.01)
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1).astype(float)
    for _ in range(3):
        prior = spread(scores.reshape(count, *size), weights, near).reshape(count, -1)
        scatter = np.average(np.square(scores - prior), axis=1, weights=weights.ravel()) + 4.0
        for part in np.array_split(damaged, 1 + len(damaged) * count**2 // _MOST_VALUES):
            normal = (known[:, part].T @ products).reshape(-1, count, count)
            inverse = np.linalg.inv(normal + np.diag(1 / scatter))
            right = projected[:, part].T + prior[:, part].T / scatter
            scores[:, part] = np.einsum("pkl,pl->kp", inverse, right)
            inflation[:, part] = np.einsum("pkk->kp", inverse).clip(1)
    lacking = inflation > np.maximum(0.2 * scatter[:, None], 3)
    lacking &= ~lacking.all(axis=1, keepdims=True)
    return scores, np.where(lacking, np.inf, inflation)


def _overlooked(left: Array, noise: Array, spacing: Spacing) -> Array:
    """Spectra that weigh too little in the whole cube: those of small or faint objects."""
    bands, size = len(left), left.shape[1:]
    widths = tuple(1.0 / step for step in spacing)
    local_noise = smoothed(noise, widths)
    energy = np.square(smoothed(left, widths)) / (noise_gain(widths, size) * local_noise)
    energy /= max(float(energy.mean()), 1)
    odd = (energy.mean(axis=0) > 1 + 8 * np.sqrt(2 / bands)) | (energy.max(axis=0) > 36)
    found = [np.zeros((bands, 0), np.float32)]
    if odd.any():
        at = grown(odd, radii(1, spacing))
        samples = left[:, at] / np.sqrt(noise[:, at].mean(axis=0))
        found.append(_eigenvectors(_covariance(samples), 1.3 * _edge(*samples.shape)))
    cell = np.minimum(np.maximum(radii(4, spacing), 1), size)
    even = left / np.sqrt(local_noise.mean(axis=0))
    blocks = binned(even, triple(cell)).reshape(bands, -1)
    if blocks.shape[1] > 2 * bands:
        covariance = _covariance(blocks)
        level = max(np.percentile(np.diag(covariance), 75), 1 / cell.prod())
        found.append(_eigenvectors(covariance, 1.3 * level * _edge(*blocks.shape)))
    return np.hstack(found)


def _on_their_own(left: Array, noise: Array, basis: Array, spacing: Spacing) -> Array:
    """The spectra of single bands in which an image is left.

    So few are tried that a far fainter image stands out in them than in a spectrum that is sought.
    """
    left, each = left / np.sqrt(noise.mean(axis=0)), np.eye(len(left), dtype=np.float32)
    cells = (np.clip(radii(side, spacing), 1, left.shape[1:]) for side in (2, 4, 8))
    scales = [binned(left, triple(cell)) for cell in cells]
    chosen: list[int] = []
    while 2 * (basis.shape[1] + len(chosen)) <= len(left):
        held = np.linalg.qr(np.hstack([basis, each[:, chosen]]))[0]
        rest = each - held @ held.T
        signs = np.max([_likeness(np.tensordot(rest, blocks, 1)) for blocks in scales], axis=0)
        signs *= np.diag(rest) > 0.01  # of a band that is held already, only rounding is left
        if signs.max() < _SURE:
            break
        chosen.append(int(signs.argmax()))
    return each[:, chosen]


def _likeness(images: Array) -> Array:
    """By how many standard errors the neighbouring pixels of each image are alike."""
    pairs = [np.moveaxis(images, axis, 1) for axis in (1, 2, 3)]
    products = np.hstack([(p[:, 1:] * p[:, :-1]).reshape(len(images), -1) for p in pairs])
    return np.asarray(products.sum(axis=1) / (np.linalg.norm(products, axis=1) + 1e-20))
