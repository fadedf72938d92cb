"""Wiener's filter and Richardson-Lucy, each set from the image itself."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, optimize, signal
from skimage import restoration
from skimage.restoration import uft

from napari_kreg.analysis.filters import as_stack
from napari_kreg.image.windows import window_at
from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.instrument.operators.fourier import fast_length
from napari_kreg.runtime import progress
from napari_kreg.runtime.lattice import triple

_MARGIN = 16
_MOST_ITERATIONS = 100
_PATIENCE = 8


def wiener(values: np.ndarray, psf: np.ndarray) -> np.ndarray:
    # The filter is periodic: fade a mirrored margin to the mean, or the frame would ring.
    mean = values.mean()
    margins = [2 * n if n > 1 else 1 for n in psf.shape]
    widths = [
        (m, fft.next_fast_len(n + 2 * m) - n - m)
        for m, n in zip(margins, values.shape, strict=True)
    ]
    fade = np.pad(np.ones(values.shape), widths, mode="linear_ramp")
    padded = np.pad(values - mean, widths, mode="symmetric") * fade
    balance = _likeliest_balance(values - mean, psf)
    restored = restoration.wiener(padded, psf, balance, clip=False)
    return restored[window_at(margins, values.shape)] + mean


def _likeliest_balance(values: np.ndarray, psf: np.ndarray) -> float:
    """The balance that best explains the image's spectrum as blurred signal plus white noise."""
    for axis, length in enumerate(values.shape):
        taper = signal.windows.tukey(length + 2, 0.3)[1:-1]
        values = values * taper.reshape([-1 if a == axis else 1 for a in range(values.ndim)])
    shape = tuple(np.maximum(np.maximum(values.shape, psf.shape), 3).tolist())
    every = slice(1, None, max(values.size // 200_000, 1))  # leaves out the mean
    spectra = fft.rfftn(values, shape), fft.rfftn(psf, shape), uft.laplacian(values.ndim, shape)[0]
    power, transfer, roughness = (np.abs(spectrum.ravel()[every]) ** 2 for spectrum in spectra)
    if not power.any():
        return 1.0

    def cost(log_balance: float) -> float:
        progress.report()
        expected = 1 + transfer / (np.exp(log_balance) * roughness)
        return np.log(expected).mean() + np.log((power / expected).mean())

    return float(np.exp(optimize.minimize_scalar(cost, bounds=(-12, 6), method="bounded").x))


def richardson_lucy(values: np.ndarray, psf: np.ndarray, iterations: int | None) -> np.ndarray:
    """As today's deconvolution programs run it: with momentum and a free margin.

    Without `iterations`, it takes as many as best predict pixels that a first run is not shown.
    """
    # A camera's offset would keep it from using the darkness. A bright field keeps some room below.
    darkest, dark = np.quantile(values, [0, 0.1])
    floor = max(darkest - (dark - darkest) / 2, min(darkest, 0.0))
    counts, psf = as_stack(values - floor), as_stack(np.maximum(psf, 0))
    if not counts.any():
        return values
    psf = psf / psf.sum()
    if iterations is None:
        hidden = np.random.default_rng(0).random(counts.shape) < 0.1
        errors: list[float] = []
        for _, expected in itertools.islice(_steps(counts, psf, ~hidden), _MOST_ITERATIONS):
            errors.append(float(np.sum(np.square(expected[hidden] - counts[hidden]))))
            if len(errors) - np.argmin(errors) > _PATIENCE:
                break
        iterations = max(1, int(np.argmin(errors)))
    steps = _steps(counts, psf, np.ones(counts.shape, bool))
    return next(itertools.islice(steps, iterations - 1, None))[0].reshape(values.shape) + floor


def _steps(
    counts: np.ndarray, psf: np.ndarray, shown: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each estimate, and the blurred image that it was corrected from. All are (z, y, x)."""
    margins = np.minimum(np.array(psf.shape) // 2, _MARGIN)
    depth, *plane = (counts.shape + 2 * margins).tolist()
    shape = triple([depth, *(fast_length(n) if n > 1 else 1 for n in plane)])
    frame: Any = (0, *window_at(margins, counts.shape))
    blur, spread, unit = Convolution(psf, shape), np.zeros((1, *shape), np.float32), counts.mean()
    scaled = (counts * shown / unit).astype(np.float32)

    def projected_back(ratio: np.ndarray) -> np.ndarray:
        spread[frame] = ratio
        return np.maximum(blur(spread, adjoint=True), 0) + np.float32(1e-3)

    coverage = projected_back(shown)
    estimate = last = np.ones_like(spread)
    for done in itertools.count():
        progress.report()
        momentum = np.float32(max(done - 1, 0) / (done + 2))
        trial = np.maximum(estimate + momentum * (estimate - last), np.float32(0.1) * estimate)
        expected = np.maximum(blur(trial)[frame], np.float32(1e-6))
        last, estimate = estimate, trial * projected_back(scaled / expected) / coverage
        yield estimate[frame] * unit, expected * unit
