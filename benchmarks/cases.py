"""The paper's seven experiments, and its published figures."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import napari_kreg as kreg
from benchmarks.common import blurred, gaussian, with_noise
from napari_kreg.degrade import random_mask


class Trial(NamedTuple):
    truth: np.ndarray
    restore: Callable[..., kreg.Result]  # takes further keywords


class Case(NamedTuple):
    title: str
    sigma: float
    blur: tuple[int, float] | None = None  # the Gaussian's size and σ
    factor: int = 1

    def trial(self, truth: np.ndarray, seed: int) -> Trial:
        if self.blur is None:
            mask = random_mask(truth.shape, seed=seed)
            data = with_noise(truth, self.sigma, seed) * ~mask
            options = {"noise": self.sigma, "keep_known": self.sigma == 0}
            return Trial(truth, partial(kreg.inpaint, data, mask, **options))
        f, psf = self.factor, gaussian(*self.blur)
        truth = truth[: truth.shape[0] // f * f, : truth.shape[1] // f * f]
        data = with_noise(blurred(truth, psf)[::f, ::f], self.sigma, seed)
        options = {"noise": self.sigma, "boundary": "wrap"}
        if f == 1:
            return Trial(truth, partial(kreg.deblur, data, psf, **options))
        return Trial(truth, partial(kreg.superresolve, data, f, psf, align="corner", **options))


CASES = {
    "missing": Case("80% missing", 0.0),
    "missing-noisy": Case("80% missing, σ = 0.04", 0.04),
    "blur-1": Case("blur 1.6, σ = 0.04", 0.04, (25, 1.6)),
    "blur-2": Case("blur 1.6, σ = 2/255", 2 / 255, (25, 1.6)),
    "blur-3": Case("blur 3, σ = 0.04", 0.04, (25, 3.0)),
    "2x": Case("2×, σ = 5/255", 5 / 255, (9, 1.0), 2),
    "4x": Case("4×, σ = 5/255", 5 / 255, (9, 1.0), 4),
}

# PSNR in dB, from Nair and Chaudhury's tables, without their `fingerprint`.
NAMES = ("barbara", "boat", "cameraman", "couple", "hill", "house", "lena", "man")
PUBLISHED = {
    ("missing", "nlm"): (29.52, 28.56, 25.71, 28.72, 29.78, 33.08, 32.42, 28.90),
    ("missing", "nlm-laplacian"): (29.32, 28.28, 25.07, 28.64, 29.75, 33.43, 32.06, 28.82),
    ("missing", "bilateral"): (29.37, 28.24, 24.85, 28.56, 29.53, 32.83, 31.98, 28.80),
    ("missing", "yaroslavsky"): (29.14, 27.88, 25.10, 28.07, 28.96, 32.12, 31.25, 28.32),
    ("missing-noisy", "nlm"): (27.67, 27.16, 24.64, 27.08, 28.04, 30.70, 30.10, 27.39),
    ("2x", "nlm"): (24.96, 29.57, 26.74, 29.38, 30.07, 32.68, 32.83, 29.98),
    ("4x", "nlm"): (23.67, 25.64, 23.05, 25.30, 27.20, 28.46, 29.45, 26.93),
}
# For deblurring the paper gives only means, over nine images.
PUBLISHED_MEANS = {"blur-1": 27.70, "blur-2": 30.40, "blur-3": 25.62}
# For guides of 0 to 5 plug-and-play iterations.
PUBLISHED_BY_ITERATIONS = {
    "blur-1": (
        (23.88, 27.22, 24.59, 26.74, 28.16, 29.96, 30.32, 28.06),
        (23.81, 27.36, 24.67, 26.92, 28.15, 29.48, 30.24, 28.06),
        (23.88, 27.46, 24.78, 27.00, 28.27, 29.62, 30.43, 28.17),
        (23.82, 27.30, 24.68, 26.95, 28.15, 29.37, 30.25, 28.05),
        (23.81, 27.22, 24.62, 26.89, 28.15, 29.92, 30.19, 28.00),
        (23.79, 27.11, 24.54, 26.82, 28.13, 29.14, 30.08, 27.91),
    ),
    "missing": (
        (24.16, 26.93, 23.55, 26.81, 28.86, 29.34, 30.35, 28.16),
        (23.10, 27.47, 24.29, 27.09, 28.90, 30.48, 31.05, 28.39),
        (23.58, 27.57, 24.48, 27.21, 28.96, 30.86, 31.23, 28.48),
        (24.81, 27.70, 24.64, 27.45, 29.06, 31.32, 31.46, 28.62),
        (26.11, 27.87, 24.80, 27.72, 29.18, 31.82, 31.67, 28.77),
        (27.19, 27.99, 24.93, 27.90, 29.27, 32.17, 31.84, 28.87),
    ),
}
