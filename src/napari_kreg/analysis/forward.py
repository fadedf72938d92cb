"""The forward model in plain NumPy and SciPy, for simulations and the classical baselines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import signal


def blur(image: np.ndarray, psf: np.ndarray, *, wrap: bool) -> np.ndarray:
    """Convolve with a PSF centred at `shape // 2`, mirroring or wrapping the frame."""
    margins = [(n - 1 - n // 2, n // 2) for n in psf.shape]
    padded = np.pad(image, margins, mode="wrap" if wrap else "symmetric")
    return signal.convolve(padded, psf, mode="valid")


def decimate(image: np.ndarray, steps: Sequence[int], align: str) -> np.ndarray:
    """Average whole blocks ("center"), or keep the first pixel of each ("corner")."""
    if align == "corner":
        return image[tuple(slice(None, None, step) for step in steps)]
    counts = [n // step for n, step in zip(image.shape, steps, strict=True)]
    pairs = list(zip(counts, steps, strict=True))
    whole_blocks = image[tuple(slice(count * step) for count, step in pairs)]
    blocks = whole_blocks.reshape([n for pair in pairs for n in pair])
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)))
