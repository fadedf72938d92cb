"""The forward model in plain NumPy and SciPy, for simulations and the classical baselines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import signal

from napari_kreg import psf as psfs


def psf_ndim(psf: Any) -> int:
    """The number of spatial axes that a PSF argument implies."""
    if isinstance(psf, Mapping):
        return max((psf_ndim(each) for each in psf.values()), default=2)
    if psf is None or np.ndim(psf) == 0:
        return 2
    return max(len(psf) if np.ndim(psf) == 1 else np.ndim(psf), 2)


def psf_array(psf: Any, ndim: int, channel: int = 0) -> np.ndarray:
    """One channel's kernel with `ndim` axes and sum 1, from an array, a σ or a dict of them."""
    if isinstance(psf, Mapping):
        if channel not in psf:
            raise ValueError(f"psf has no entry for channel {channel}.")
        psf = psf[channel]
    kernel = np.asarray(psf, dtype=np.float64)
    if kernel.ndim < 2:
        if kernel.size not in (1, ndim):
            raise ValueError(f"psf must be one σ or {ndim}, one per spatial axis, but is {psf!r}.")
        kernel = np.asarray(psfs.gaussian(np.broadcast_to(kernel, ndim).tolist()), np.float64)
    if kernel.ndim > ndim:
        raise ValueError(f"psf has {kernel.ndim} axes, but the image has {ndim} spatial axes.")
    if not (np.isfinite(kernel).all() and kernel.sum() > 0):
        raise ValueError("psf must be finite and have a positive sum.")
    return kernel.reshape((1,) * (ndim - kernel.ndim) + kernel.shape) / kernel.sum()


def factors(factor: int | Sequence[int], ndim: int) -> tuple[int, ...]:
    """One whole factor per spatial axis."""
    given = np.atleast_1d(factor)
    whole = given.dtype.kind in "iuf" and np.isfinite(given).all() and (given % 1 == 0).all()
    if not whole or given.shape not in ((1,), (ndim,)) or (given < 1).any():
        raise ValueError(
            f"factor must be a positive whole number, or one per spatial axis, but is {factor!r}."
        )
    return tuple(int(each) for each in np.broadcast_to(given, ndim))


def blur(image: np.ndarray, kernel: np.ndarray, *, wrap: bool) -> np.ndarray:
    """Convolve with a kernel centred at `shape // 2`, mirroring or wrapping the frame."""
    margins = [(n - 1 - n // 2, n // 2) for n in kernel.shape]
    padded = np.pad(image, margins, mode="wrap" if wrap else "symmetric")
    return signal.convolve(padded, kernel, mode="valid")


def decimate(image: np.ndarray, steps: Sequence[int], align: str) -> np.ndarray:
    """Average whole blocks ("center"), or keep the first pixel of each ("corner")."""
    if align == "corner":
        return image[tuple(slice(None, None, step) for step in steps)]
    counts = [n // step for n, step in zip(image.shape, steps, strict=True)]
    pairs = list(zip(counts, steps, strict=True))
    whole_blocks = image[tuple(slice(count * step) for count, step in pairs)]
    blocks = whole_blocks.reshape([n for pair in pairs for n in pair])
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)))


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")
