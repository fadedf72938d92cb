"""What kriging assumes about a patch before it has seen any like it."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.patches.groups import Groups
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

_CORRELATION_LENGTH = 4.6  # in pixels
_GRAIN = 0.04  # the variance of the white part, beside the smooth part's


def prior_covariance(groups: Groups, spacing: Spacing) -> NDArray[np.float64]:
    """Matérn-3/2, between the pixels of one channel's patch."""
    positions = groups.steps * np.nan_to_num(spacing, posinf=1.0)
    distance = np.linalg.norm(positions[:, None] - positions, axis=2)
    distance *= 3**0.5 / _CORRELATION_LENGTH
    return (1 + distance) * np.exp(-distance) + _GRAIN * np.eye(len(distance))


def channel_correlation(image: Array, joint: int) -> NDArray[np.float64]:
    """Of the slopes of `joint` channels, if that is all of them."""
    if not 1 < joint == len(image):
        return np.eye(joint)
    down, across = image[:, :, 2:] - image[:, :, :-2], image[..., 2:] - image[..., :-2]
    slopes = np.concatenate([down.reshape(joint, -1), across.reshape(joint, -1)], axis=1)
    covariance = np.einsum("ip,jp->ij", slopes, slopes, dtype=float) + 1e-12 * np.eye(joint)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
