"""Two measures of how unlike an image some rows are: a rough one to start with, and the kernel."""

import numpy as np
from scipy import ndimage

from napari_kreg.method.destriping.equations import Penalty
from napari_kreg.method.kernels import PatchGaussianDenoiser, PatchShape

_SHAPE = PatchShape((1, 6, 6), (1, 3, 3), (0, 10, 10), 40, 0.05, 0.05, 200.0)
KERNEL_REACH = _SHAPE.window_radius[2]
_UNKNOWN = 300.0  # a missing pixel's level, over that of a known one
_LEVEL = 2.0  # τ, over the noise


def noise_levels(image: np.ndarray, known: np.ndarray, least: float) -> np.ndarray:
    """The local size of the finest detail. Second differences down the columns see no stripes."""
    detail = image
    for axis in range(2):
        detail = ndimage.correlate1d(detail, [1, -2, 1], axis, mode="mirror")
    usable = known if known.all() else ndimage.minimum_filter(known, 3)
    return np.sqrt(np.maximum(local_mean(np.square(detail / 6), usable, 3.0), least**2))


def typical_noise(tiles: list[np.ndarray]) -> tuple[float, float]:
    """The median of the `noise_levels` in tiles with NaN, and the least that they should be."""
    pairs = [(np.nan_to_num(tile), ~np.isnan(tile)) for tile in tiles]
    levels = np.concatenate([noise_levels(*pair, 0.0)[pair[1]] for pair in pairs])
    spread = np.concatenate([values[known] for values, known in pairs]).std()
    typical = float(np.median(levels))
    least = max(0.1**0.5 * typical, 1e-3 * float(spread))  # for images without noise
    return max(typical, least), least


def local_mean(values: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian mean of the known values. Far from any, it is the mean of all."""
    if known.all():
        return ndimage.gaussian_filter(values, width)
    overall = values[known].mean() if known.any() else 0.0
    total = ndimage.gaussian_filter(np.where(known, values, 0), width) + 1e-6 * overall
    return total / (ndimage.gaussian_filter(known.astype(values.dtype), width) + 1e-6)


def step_weights(steps: np.ndarray, noise: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The precision of each step between two columns: low at edges and in texture."""
    both = known[:, 1:] & known[:, :-1]
    slope = ndimage.gaussian_filter(np.where(both, steps, 0) ** 2, (2.0, 0.7))
    return both / (noise[:, 1:] ** 2 + noise[:, :-1] ** 2 + slope)


def difference_penalty(guide: np.ndarray, noise: np.ndarray, known: np.ndarray) -> Penalty:
    """The weighted squares of the steps between columns."""
    weights = step_weights(np.diff(guide), noise, known)
    return lambda rows: -np.diff(weights * np.diff(rows), prepend=0, append=0)


def kernel_penalty(guide: np.ndarray, noise: np.ndarray, known: np.ndarray) -> Penalty:
    """`D(I − W)`: what is left of the objective once the image is solved for."""
    levels = np.where(known, _LEVEL * noise, _UNKNOWN * noise).astype(np.float32)
    guide = np.ascontiguousarray(guide, np.float32)
    denoiser = PatchGaussianDenoiser(guide[None, None], levels[None, None], 1.0, _SHAPE)

    def penalty(rows: np.ndarray) -> np.ndarray:
        return (denoiser.degree * (rows - denoiser(rows[None, None])))[0, 0]

    return penalty
