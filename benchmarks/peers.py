"""The tools that we compare with. Images run from 0 to 1, and a mask is true where missing."""

from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from scipy import fft
from skimage import restoration

from benchmarks.common import psnr


def biharmonic(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return restoration.inpaint_biharmonic(image * ~mask, mask)


def _opencv(image: np.ndarray, mask: np.ndarray, method: int) -> np.ndarray:
    # In 16 bits: these methods assume integer steps, and misbehave on floats from 0 to 1.
    counts = np.rint(image * ~mask * 65535).astype(np.uint16)
    return cv2.inpaint(counts, mask.astype(np.uint8), 3, method) / 65535


def telea(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return _opencv(image, mask, cv2.INPAINT_TELEA)


def navier_stokes(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return _opencv(image, mask, cv2.INPAINT_NS)


def fsr_fast(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """It works in 8 bits, whatever it is given."""
    counts = np.rint(image * ~mask * 255).astype(np.uint8)
    filled = np.zeros_like(counts)
    cv2.xphoto.inpaint(counts, (~mask).astype(np.uint8), filled, cv2.xphoto.INPAINT_FSR_FAST)
    return np.where(mask, filled / 255, image)


INPAINTERS = {
    "biharmonic": biharmonic,
    "Telea": telea,
    "Navier-Stokes": navier_stokes,
    "FSR-fast": fsr_fast,
}


def tuned_wiener(image: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """With the balance that scores best against the truth."""
    results = (restoration.wiener(image, psf, b, clip=False) for b in np.geomspace(1e-3, 30, 19))
    return max(results, key=lambda result: psnr(result, truth))


def tuned_richardson_lucy(image: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """With the best number of iterations, and periodic padding that spares it the border."""
    pad = 2 * max(psf.shape)
    padded = np.pad(np.maximum(image, 0), pad, mode="wrap")
    results = (
        restoration.richardson_lucy(padded, psf, count, clip=False)[pad:-pad, pad:-pad]
        for count in (1, 2, 3, 4, 6, 8, 12, 18, 30)
    )
    return max(results, key=lambda result: psnr(result, truth))


def accelerated_richardson_lucy(
    photons: np.ndarray, psf: np.ndarray, stops: Sequence[int], read_variance: float = 0.0
) -> Iterator[np.ndarray]:
    """The estimate at each of `stops`: with momentum and an unobserved margin, in float32."""
    rim = np.minimum(np.array(psf.shape) // 2, 16)
    margin = np.maximum(2 * rim, np.array(psf.shape) // 2)  # so that no light wraps round
    least = np.maximum(photons.shape + margin, psf.shape)
    size = [fft.next_fast_len(int(n), real=True) for n in least]
    seen = tuple(slice(r, r + n) for r, n in zip(rim, photons.shape, strict=True))
    point = np.zeros(size, np.float32)
    point[np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))] = psf / psf.sum()
    transfer, spread = fft.rfftn(point), np.zeros(size, np.float32)
    mirrored = transfer.conj()

    def convolved(image: np.ndarray, response: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(image, workers=-1) * response, size, workers=-1)

    def projected_back(ratio: np.ndarray | float) -> np.ndarray:
        spread[seen] = ratio
        return convolved(spread, mirrored).clip(0) + 1e-3

    coverage, counts = projected_back(1.0), (photons + read_variance).clip(0)
    estimate = last = np.full(size, max(photons.mean(), 0.1), np.float32)
    for done in range(1, max(stops) + 1):
        momentum = max(done - 2, 0) / (done + 1)
        trial = np.maximum(estimate + momentum * (estimate - last), 0.1 * estimate)
        predicted = convolved(trial, transfer)[seen].clip(1e-6) + read_variance
        last, estimate = estimate, trial * projected_back(counts / predicted) / coverage
        if done in stops:
            yield estimate[seen]
