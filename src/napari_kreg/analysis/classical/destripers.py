"""The usual ways to remove stripes. Each finds them in a plane in which they are columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from napari_kreg.analysis import lines

_WIDEST = 31  # pixels across: anything wider is the specimen's


def line_medians(plane: np.ndarray) -> np.ndarray:
    """The typical step from each line to the next, less its slow part."""
    profile = np.cumsum(np.median(np.diff(plane, prepend=plane[:, :1]), axis=0))
    slow = ndimage.gaussian_filter1d(profile, _WIDEST / 4)
    return np.broadcast_to(profile - slow, plane.shape)


def fourier_filter(plane: np.ndarray) -> np.ndarray:
    """What is almost constant along the lines, and not slow across them."""
    along, across = np.arange(len(plane))[:, None], np.arange(plane.shape[1]) / (2 * plane.shape[1])
    notch = np.exp(-0.5 * along**2) * (1 - 1 / (1 + (across * _WIDEST) ** 4))
    return fft.idctn(fft.dctn(plane) * notch)


def destriped(
    plane: np.ndarray, along: int | None, stripes: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The stripes may lean. Without `along`, their axis is found too."""
    axis, slope = lines.direction(plane, along)
    return plane - lines.along_lines(plane, axis, slope, stripes, "reflect")
