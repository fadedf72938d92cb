"""Blur, then decimation: the model of both deblurring (factor 1) and super-resolution."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from napari_kreg.instrument.operators.base import LocalOperator, Operator
from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.instrument.operators.resampling import on_coarser_pixels
from napari_kreg.instrument.optics import is_irregular
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, Triple, triple

Layers = tuple[Sequence[np.ndarray], Sequence[float]]  # PSFs, and the plane of each


class Blur(LocalOperator):
    """`F x = (psf ∗ x)[::factor]`, periodic on `shape`, with a PSF for each channel.

    Frames that are not periodic are handled by the caller, with a margin of missing data.
    """

    warm_start = 0.7
    _haze: Array | None = None
    _estimate: Array | None = None

    def __init__(
        self, psfs: Sequence[np.ndarray], shape: Triple, factor: Triple = (1, 1, 1)
    ) -> None:
        self.psfs, self.shape, self.factor = psfs, shape, factor
        self.reach = triple(np.max([(1, 1, 1), *(psf.shape for psf in psfs)], axis=0) // 2)
        distinct = {id(psf): psf for psf in psfs}
        built = {key: Convolution(psf, shape) for key, psf in distinct.items()}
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

    def in_haze(self, haze: Array, estimate: Array) -> "Blur":
        """In data that also held `haze`, whose noise remains. `estimate` cast that haze."""
        hazy = copy.copy(self)
        hazy._haze, hazy._estimate = haze, estimate
        return hazy

    def brightness(self, expected: Array) -> Array:
        return expected if self._haze is None else expected + self._haze

    def coarse_estimate(self) -> Array | None:
        return self._estimate

    def is_irregular(self) -> bool:
        if self._is_irregular is None:
            self._is_irregular = any(map(is_irregular, self.psfs))
        return self._is_irregular

    def of_channels(self, part: slice) -> "Blur":
        some = copy.copy(self)
        some.psfs, some._convolutions = self.psfs[part], self._convolutions[part]
        some._magnitudes = some._is_irregular = None
        if self._haze is not None and self._estimate is not None:
            return some.in_haze(self._haze[part], self._estimate[part])
        return some

    def on_coarser_pixels(self, size: Triple, halved: tuple[bool, ...]) -> Operator | None:
        if self.factor != (1, 1, 1) or self._haze is not None:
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
            return filled() if self._estimate is None else self._estimate.copy()
        # The adjoint puts each sample in its place, and a tent interpolates between the samples.
        tent = np.einsum("i,j,k->ijk", *(1 - np.abs(np.arange(1 - f, f)) / f for f in self.factor))
        interpolate = Convolution(tent / tent.sum(), self.shape)
        return interpolate(self.adjoint(filled())) * np.float32(tent.sum())

    def _convolve(self, image: Array, out: Array | None, *, adjoint: bool) -> Array:
        out = np.empty(image.shape, np.float32) if out is None else out
        each = zip(self._convolutions, image[:, None], out[:, None], strict=True)
        for convolve, one, own in each:
            convolve(one, adjoint=adjoint, out=own)
        return out


def _noisy_share(psf: np.ndarray) -> float:
    gram = np.abs(fft.fftn(psf, [2 * n if n > 1 else 1 for n in psf.shape])) ** 2
    return max(float(np.mean(mu * (1 + mu) * gram / (gram + mu) ** 2)) for mu in (0.3, 0.03, 0.003))


class DepthBlur(Blur):
    """A blur that changes with depth, by each channel's `Layers`, from `first_plane` on.

    `F x = Σₖ psfₖ ∗ (wₖ x)`, where `wₖ(z)` interpolate between the planes at which the PSF is known
    (Arigovindan, Shaevitz, McGowan, Sedat and Agard, Optics Express 18, 6461, 2010).
    """

    def __init__(self, layers: Sequence[Layers], shape: Triple, first_plane: int) -> None:
        super().__init__([], shape)
        planes = first_plane + np.arange(shape[0])
        self.psfs = [psfs[len(psfs) // 2] for psfs, _ in layers]
        self._convolutions = [DepthConvolution(own, planes, shape) for own in layers]

    def magnitudes(self) -> "DepthBlur":
        """Optics give no negative light."""
        return self


class DepthConvolution:
    """Periodic, like `Convolution`. `planes` says where each of the image's lies among the knots.

    Each plane of the result is scaled by a little, so that an even image stays as it is.
    """

    def __init__(self, layers: Layers, planes: np.ndarray, shape: Triple) -> None:
        self._terms = []
        (psfs, knots), depth, gains = layers, shape[0], np.zeros(shape[0])
        for psf, one in zip(psfs, np.eye(len(psfs)), strict=True):
            weights, reach = np.interp(planes, knots, one), len(psf) // 2
            if not (used := np.flatnonzero(weights)).size:
                continue
            # Only the slab that these planes' light reaches is convolved.
            slab = np.arange(used[0] - reach, used[-1] + reach + 1)
            slab = slab % depth if len(slab) < depth else np.arange(depth)
            own = weights[slab].astype(np.float32)[:, None, None]
            self._terms.append((slab, own, Convolution(psf, (len(slab), *shape[1:]))))
            for step, light in enumerate(psf.sum(axis=(1, 2)) / psf.sum(), -reach):
                gains += light * np.roll(weights, step)
        self._evening = (1 / gains).astype(np.float32)[:, None, None]

    def __call__(self, image: Array, *, adjoint: bool = False, out: Array | None = None) -> Array:
        out = np.empty(image.shape, np.float32) if out is None else out
        out.fill(0)
        for slab, weights, convolve in self._terms:
            before, after = weights, self._evening[slab]
            if adjoint:
                before, after = after, before
            part = image.take(slab, axis=1)
            part *= before
            part = convolve(part, adjoint=adjoint)
            part *= after
            for index, plane in enumerate(slab.tolist()):
                out[:, plane] += part[:, index]
        return out
