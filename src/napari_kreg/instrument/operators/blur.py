"""Blur, then decimation: the model of both deblurring (factor 1) and super-resolution."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_kreg.instrument.operators.base import LocalOperator, Operator
from napari_kreg.instrument.operators.convolution import Convolution, Method
from napari_kreg.instrument.operators.resampling import on_coarser_pixels
from napari_kreg.instrument.optics import is_irregular
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, Triple, triple


class Blur(LocalOperator):
    """`F x = (psf ∗ x)[::factor]`, periodic on `shape`, with a PSF for each channel.

    Frames that are not periodic are handled by the caller, with a margin of missing data.
    """

    warm_start = 0.7

    def __init__(
        self,
        psfs: Sequence[NDArray[Any]],
        shape: Triple,
        factor: Triple = (1, 1, 1),
        method: Method | None = None,
    ) -> None:
        self.psfs, self.shape, self.factor = psfs, shape, factor
        self.reach = triple(np.max([(1, 1, 1), *(psf.shape for psf in psfs)], axis=0) // 2)
        distinct = {id(psf): psf for psf in psfs}
        built = {key: Convolution(psf, shape, method) for key, psf in distinct.items()}
        self._convolutions: Sequence[Callable[..., Array]] = [built[id(psf)] for psf in psfs]
        self._magnitudes: Operator | None = None
        self._is_irregular: bool | None = None
        self._samples = (slice(None), *(slice(None, None, step) for step in factor))

    def forward(self, image: Array, out: Array | None = None) -> Array:
        if self.factor == (1, 1, 1):
            return self._convolve(image, out, adjoint=False)
        return np.ascontiguousarray(self._convolve(image, None, adjoint=False)[self._samples])

    def adjoint(self, measurements: Array, out: Array | None = None) -> Array:
        if measurements.shape[1:] != self.shape:
            spread = np.zeros((len(measurements), *self.shape), np.float32)
            spread[self._samples] = measurements
            measurements = spread
        return self._convolve(measurements, out, adjoint=True)

    def is_irregular(self) -> bool:
        if self._is_irregular is None:
            self._is_irregular = any(map(is_irregular, self.psfs))
        return self._is_irregular

    def of_channels(self, part: slice) -> "Blur":
        some = copy.copy(self)
        some.psfs, some._convolutions = self.psfs[part], self._convolutions[part]
        some._magnitudes = some._is_irregular = None
        return some

    def on_coarser_pixels(self, size: Triple, halved: tuple[bool, ...]) -> Operator | None:
        if self.factor != (1, 1, 1):
            return None
        coarser = {id(psf): on_coarser_pixels(psf, halved) for psf in self.psfs}
        return Blur([coarser[id(psf)] for psf in self.psfs], size)

    def magnitudes(self) -> Operator:
        if self._magnitudes is None and any((psf < 0).any() for psf in self.psfs):
            self._magnitudes = Blur([*map(np.abs, self.psfs)], self.shape, self.factor)
        return self._magnitudes or self

    def noisy_share(self) -> float:
        """Σ psf² for a Gaussian, and far more for a PSF that passes much detail faintly."""
        return float(np.mean([*map(_noisy_share, self.psfs)]))

    def measured_spacing(self, size: tuple[int, ...], spacing: Spacing) -> Spacing:
        steps = np.where(np.array(size) > 1, self.factor, np.inf) * spacing
        return tuple(steps / min(steps.min(), 1e9))

    def rough_inverse(self, data: Array, known: Array, filled: Callable[[], Array]) -> Array:
        if self.factor == (1, 1, 1):
            return filled()
        # The adjoint puts each sample in its place, and a tent interpolates between the samples.
        tent = np.einsum("i,j,k->ijk", *(1 - np.abs(np.arange(1 - f, f)) / f for f in self.factor))
        interpolate = Convolution(tent / tent.sum(), self.shape)
        return interpolate(self.adjoint(filled())) * np.float32(tent.sum())

    def _convolve(self, image: Array, out: Array | None, *, adjoint: bool) -> Array:
        out = np.empty(image.shape, np.float32) if out is None else out
        for convolve, one, own in zip(
            self._convolutions, image[:, None], out[:, None], strict=True
        ):
            convolve(one, adjoint=adjoint, out=own)
        return out


def _noisy_share(psf: NDArray[Any]) -> float:
    gram = np.abs(fft.fftn(psf, [2 * n if n > 1 else 1 for n in psf.shape])) ** 2
    return max(float(np.mean(mu * (1 + mu) * gram / (gram + mu) ** 2)) for mu in (0.3, 0.03, 0.003))
