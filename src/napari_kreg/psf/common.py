"""The checks and the conventions that all PSF tools share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MAX_PIXELS = 2**26
_DEFAULT_MEMORY = 1e9


def budget(memory: float | str | None, needed: float) -> float:
    """The `memory` argument in bytes, unless it is less than a job needs."""
    from dask.utils import parse_bytes  # slow to import

    try:
        size = _DEFAULT_MEMORY if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise ValueError(f"memory is {memory!r}: give bytes, or a size like '500MB'.") from None
    if size < needed:
        raise ValueError(
            f"This needs about {needed / 1e6:.3g} MB, and memory is {size / 1e6:.3g} MB: "
            "raise memory."
        )
    return size


def offsets(size: int) -> np.ndarray:
    return np.arange(size, dtype=float) - size // 2


def normalized(values: np.ndarray) -> np.ndarray:
    return values / values.sum()


def checked_psf(psf: ArrayLike) -> np.ndarray:
    values = np.asarray(psf)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"psf must be an array of real numbers, not of {values.dtype}.")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"psf must be an image, but has the shape {values.shape}.")
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("psf contains NaN or infinity; replace those values with 0.")
    if not values.sum() > 0:
        raise ValueError(f"psf must have a positive sum, but sums to {values.sum():g}.")
    return values


def check_one_channel(image: Any, least_side: int = 1) -> None:
    """Of an array, which may be lazy."""
    if np.dtype(image.dtype).kind not in "biuf":
        raise TypeError(f"image must be an array of real numbers, not of {image.dtype}.")
    if len(image.shape) not in (2, 3) or min(image.shape[-2:]) < least_side or 0 in image.shape:
        raise ValueError(
            f"image has the shape {image.shape}: give one channel, as (y, x) or (z, y, x)."
        )


def checked_lengths(name: str, values: Sequence[float], *, allow_zero: bool = False) -> list[float]:
    try:
        lengths = [float(value) for value in values]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, one per axis, but is {values!r}.") from None
    if not lengths or not all(0 < x < math.inf or (allow_zero and x == 0) for x in lengths):
        wanted = "zero or positive" if allow_zero else "positive"
        found = ", ".join(f"{x:g}" for x in lengths) or "empty"
        raise ValueError(f"{name} must be finite and {wanted}, but is {found}.")
    return lengths


def checked_shape(shape: Sequence[int], ndim: int, advice: str) -> list[int]:
    if len(shape) != ndim or any(n < 1 or n != int(n) for n in shape):
        raise ValueError(f"shape must be {ndim} positive whole numbers, but is {tuple(shape)}.")
    sizes = [int(n) for n in shape]
    if math.prod(sizes) > _MAX_PIXELS or max(sizes) > 2**13:
        size = " × ".join(map(str, sizes))
        raise ValueError(f"The PSF would have {size} pixels, which is too many; {advice}.")
    return sizes
