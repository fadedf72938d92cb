"""Hot and dead pixels: values that their surroundings cannot explain.

Light is spread by the optics, so a real punctum raises its neighbours; a bad pixel does not.
Each suspect is predicted from its neighbours, and the error is compared with the errors that the
same prediction makes on those neighbours. Texture and photon noise then raise the bar locally.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_kreg.analysis.damage.pixel_noise import Sigmas
from napari_kreg.analysis.filters import fill_nearest
from napari_kreg.runtime.progress import report

_REACH = 2  # of a predictor
_AROUND = 3  # how far away the neighbours are whose errors set the bar
_MARGIN = _REACH + _AROUND
_ROUNDS = 3  # repairing one pixel can uncover a weaker one next to it
_BATCH = 512
_LARGEST_CLUSTER = 4
_CLUSTER_CONTRAST = 6.0
_SQUARE_CONTRAST = 20.0  # a sharp spot between four pixels looks much like four bad ones
_NOISE_ALONE = 2.3  # the expected squared error where there is no texture, in noise variances
_TEXTURE_TAILS = 3.0
_PUNCTUM_SHOULDER = 0.2  # a Gaussian spot of σ = 0.56 px has this share of its peak 1 px away


def find_outliers(plane: np.ndarray, sigmas: Sigmas, threshold: float) -> np.ndarray:
    """The sign of each bad pixel's error, and 0 elsewhere.

    NaN pixels are left out. `threshold` is in multiples of the local noise.
    """
    signs = np.zeros(plane.shape, np.int8)
    unknown = np.isnan(plane)
    if unknown.all() or min(plane.shape) < 3:
        return signs
    smooth = ndimage.median_filter(fill_nearest(plane, unknown), 3, mode="nearest")
    report()
    noise = _noise_map(plane, smooth, sigmas)
    # Padding with the plane itself would let a bad pixel hide behind its own mirror image.
    canvas = np.pad(smooth, _MARGIN, mode="edge")
    repaired = canvas[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    repaired[~unknown] = plane[~unknown]
    size = (2 * _MARGIN + 1,) * 2
    patches = sliding_window_view(canvas, size)
    known = sliding_window_view(np.pad(~unknown, _AROUND), (2 * _AROUND + 1,) * 2)

    suspects = np.zeros(plane.shape, bool)
    for predictor in _predictors()[:2]:
        report()
        errors = ndimage.correlate(canvas, predictor)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        suspects |= np.abs(errors) > 0.8 * threshold * noise
    suspects &= ~unknown

    todo = suspects
    for _ in range(_ROUNDS):
        errors = np.zeros(plane.shape)
        clustered = np.zeros(plane.shape, bool)
        rows, columns = np.nonzero(todo)
        for start in range(0, rows.size, _BATCH):
            report()
            at = rows[start : start + _BATCH], columns[start : start + _BATCH]
            errors[at], clustered[at] = _judge(patches[at], known[at], noise[at], threshold)
        sizes = np.abs(errors)
        found = (sizes > 0) & (clustered | (sizes == ndimage.maximum_filter(sizes, 3)))
        if not found.any():
            break
        signs[found] = np.sign(errors[found])
        repaired[found] -= errors[found]
        todo = suspects & (signs == 0) & ndimage.maximum_filter(found, size)
    return signs


def _noise_map(plane: np.ndarray, smooth: np.ndarray, sigmas: Sigmas) -> np.ndarray:
    # Beside the frame or a hole, a prediction rests on guessed pixels, which are off on a slope.
    exposed = ndimage.maximum_filter(np.isnan(plane), 3, mode="constant", cval=True)
    return np.hypot(sigmas(smooth), 0.4 * exposed * ndimage.morphological_gradient(smooth, 3))


def _judge(
    patches: np.ndarray, known: np.ndarray, noise: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """The error of each patch's centre if it is bad (else 0), and whether it is gross."""
    near = patches[:, _AROUND:-_AROUND, _AROUND:-_AROUND]
    near = near - np.median(near, axis=(1, 2), keepdims=True)
    height = near[:, _REACH, _REACH]
    # Bad pixels close together raise each other's bar, so gross ones are found by rank instead.
    rest = np.sort(np.abs(near).reshape(len(near), -1))[:, -_LARGEST_CLUSTER - 1]
    contrast = np.where(_is_punctum(near, np.sign(height)), _SQUARE_CONTRAST, _CLUSTER_CONTRAST)
    gross = np.abs(height) > np.hypot(contrast * rest, 2 * threshold * noise)

    error, spread = _prediction_error(patches, known, noise)
    bad = (np.abs(error) > threshold * spread) & ~_is_punctum(near, np.sign(error))
    return np.where(gross, height, np.where(bad, error, 0)), gross


def _prediction_error(
    patches: np.ndarray, known: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The error at each centre and its expected size, by the predictors that work best there."""
    count = len(patches)
    flat = patches.reshape(count, -1)
    flat = ((flat - flat.mean(axis=1, keepdims=True)) / noise[:, None]).astype(np.float32)
    matrix = _error_matrix()
    errors = (flat @ matrix.reshape(len(matrix), -1)).reshape(count, *matrix.shape[1:])
    centre = errors[:, :, errors.shape[2] // 2].copy()
    errors -= centre[:, :, None] * matrix[len(matrix) // 2]  # as if the centre were repaired

    squared_distance = (np.mgrid[-_AROUND : _AROUND + 1, -_AROUND : _AROUND + 1] ** 2).sum(axis=0)
    nearness = (known * np.exp(-squared_distance / 4) * (squared_distance > 0)).reshape(count, -1)
    nearness /= np.maximum(nearness.sum(axis=1, keepdims=True), 1e-12)
    variances = 1 + np.einsum("npk,nk->np", errors**2, nearness.astype(np.float32))
    trust = (variances.min(axis=1, keepdims=True) / variances) ** 4
    trust /= trust.sum(axis=1, keepdims=True)
    variance = (trust * variances).sum(axis=1)
    # Texture has far heavier tails than noise, so its part of the spread counts twice.
    variance += _TEXTURE_TAILS * np.maximum(variance - _NOISE_ALONE, 0)
    return noise * (trust * centre).sum(axis=1), noise * np.sqrt(variance)


def _is_punctum(near: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Whether the centre is a peak with shoulders along both axes, as optics would give it."""
    near = near * sign[:, None, None]
    result = np.ones(len(near), bool)
    for profile in (near[:, _REACH, :], near[:, :, _REACH]):
        foot = (profile[:, 0] + profile[:, 4]) / 2
        shoulder = (profile[:, 1] + profile[:, 3]) / 2 - foot
        result &= shoulder > _PUNCTUM_SHOULDER * np.abs(profile[:, 2] - foot)
    return result


@cache
def _predictors() -> list[np.ndarray]:
    """Filters that give a pixel minus its prediction: for noise, for blobs and for four edges."""
    edges = [_kriging_filter(3, 12, angle, 0.003) for angle in np.arange(4) * np.pi / 4]
    return [_kriging_filter(4, 4, 0, 0.3), _kriging_filter(4, 4, 0, 0.002), *edges]


def _kriging_filter(across: float, along: float, angle: float, noise: float) -> np.ndarray:
    """The leave-one-out filter of a Matérn-5/2 field with these lengths and an unknown mean."""
    points = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1).T
    cos, sin = np.cos(angle), np.sin(angle)
    points = points @ np.array([[cos, -sin], [sin, cos]]) / [across, along]
    distance = np.sqrt(5) * np.linalg.norm(points[:, None] - points, axis=-1)
    covariance = (1 + distance + distance**2 / 3) * np.exp(-distance) + noise * np.eye(len(points))
    precision = np.linalg.inv(covariance)
    sums = precision.sum(axis=0)
    row = (precision - np.outer(sums, sums) / sums.sum())[len(points) // 2]
    return (row / row[len(points) // 2]).reshape(2 * _REACH + 1, -1)


@cache
def _error_matrix() -> np.ndarray:
    """Maps a flattened patch to the errors of (each predictor, each pixel around its centre)."""
    side, reach = 2 * _MARGIN + 1, 2 * _REACH + 1
    around = 2 * _AROUND + 1
    matrix = np.zeros((side, side, len(_predictors()), around, around), np.float32)
    filters = np.dstack(_predictors())
    for row, column in np.ndindex(around, around):
        matrix[row : row + reach, column : column + reach, :, row, column] = filters
    return matrix.reshape(side**2, -1, around**2)
