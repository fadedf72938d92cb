"""Richardson-Lucy as today's deconvolution programs run it: with momentum and a free margin."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.instrument.operators.fourier import fast_length
from napari_kreg.runtime import progress
from napari_kreg.runtime.lattice import triple

_MARGIN = 16
_MOST_ITERATIONS = 100
_PATIENCE = 8


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, iterations: int | None) -> np.ndarray:
    """Both are (z, y, x) and not negative.

    Without `iterations`, it takes as many as best predict pixels that a first run is not shown.
    """
    if iterations is None:
        hidden = np.random.default_rng(0).random(counts.shape) < 0.1
        errors: list[float] = []
        for _, expected in itertools.islice(_steps(counts, psf, ~hidden), _MOST_ITERATIONS):
            errors.append(float(np.sum(np.square(expected[hidden] - counts[hidden]))))
            if len(errors) - np.argmin(errors) > _PATIENCE:
                break
        iterations = max(1, int(np.argmin(errors)))
    steps = _steps(counts, psf, np.ones(counts.shape, bool))
    return next(itertools.islice(steps, iterations - 1, None))[0]


def _steps(
    counts: np.ndarray, psf: np.ndarray, shown: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each estimate, and the blurred image that it was corrected from."""
    margins = np.minimum(np.array(psf.shape) // 2, _MARGIN)
    depth, *plane = (counts.shape + 2 * margins).tolist()
    shape = triple([depth, *(fast_length(n) if n > 1 else 1 for n in plane)])
    frame: Any = (0, *(slice(m, m + n) for m, n in zip(margins, counts.shape, strict=True)))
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
