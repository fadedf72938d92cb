"""The one form that a PSF has, from the arguments to the numerics."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_kreg.psf.common import normalized, offsets
from napari_kreg.psf.optics import Optics
from napari_kreg.runtime.lattice import Triple, triple

Light = NDArray[np.float64]

_HAZE = 0.05  # of the peak


@dataclass(frozen=True, eq=False)
class Cone:
    """A whole PSF in bins of `bin` × `bin` pixels, at each of the planes `knots`.

    `in_core` is the share of each bin's light that belongs to the core. On the stack's own pixels,
    the core is each of `sharp` times `fade`; those have knots of their own.
    """

    bin: int
    layers: tuple[Light, ...]
    in_core: tuple[Light, ...]
    knots: tuple[float, ...]
    sharp: tuple[Light, ...]
    fade: Light

    @property
    def reach(self) -> Triple:
        return triple(np.array(self.layers[0].shape) // 2)

    def cores(self) -> list[Light]:
        return [layer * share for layer, share in zip(self.layers, self.in_core, strict=True)]

    def narrowed(self, opening: float) -> "Cone":
        """Widening only `opening` times as fast. Each plane keeps its light, but for the rim's."""

        def stretched(layer: Light) -> Light:
            places = len(layer) // 2 + opening * offsets(len(layer))
            below, beyond = np.floor(places).astype(int), (places % 1)[:, None, None]
            above = np.minimum(below + 1, len(layer) - 1)
            return normalized((1 - beyond) * layer[below] + beyond * layer[above])

        layers, sharp = (tuple(map(stretched, each)) for each in (self.layers, self.sharp))
        return replace(self, layers=layers, sharp=sharp)


@dataclass(frozen=True, eq=False)
class PointSpread:
    """A PSF on the result's pixels, and where it came from.

    `values` sum to 1, and are centred at `shape // 2`. They are a Gaussian of `sigma`, or those of
    `optics` on pixels of `spacing`, or else were measured.

    Once it is cut to fit a stack, `values` may be only the core of a PSF whose far light is in
    `cone`. If it changes with depth, `layers` are its forms at the planes `knots`.
    """

    values: Light
    sigma: tuple[float, ...] | float | None = None
    optics: Optics | None = None
    spacing: tuple[float, ...] | None = None
    estimated: str | None = None  # what was found, if it was found in the image
    is_copied: bool = False  # whether its channel is passed through as it is
    is_cut: bool = False
    cone: Cone | None = None
    layers: tuple[Light, ...] = ()
    knots: tuple[float, ...] = ()

    @classmethod
    def of_optics(cls, optics: Optics, spacing: Sequence[float]) -> "PointSpread":
        return cls(optics.sampled(spacing), optics=optics, spacing=tuple(spacing))

    @classmethod
    def none(cls) -> "PointSpread":
        return cls(np.ones(1), sigma=0.0, is_copied=True)

    @property
    def is_measured(self) -> bool:
        return self.sigma is None and self.optics is None and self.estimated is None

    def describe(self) -> dict[str, Any]:
        """For a result's settings."""
        if self.is_copied:
            return {"copied": True}
        if self.estimated is not None:
            return {"shape": list(self.values.shape), "estimated": self.estimated}
        if self.optics is not None:
            return {"shape": list(self.values.shape), "optics": asdict(self.optics)}
        if self.sigma is None:
            return {"shape": list(self.values.shape)}
        return {"sigma": np.asarray(self.sigma, float).tolist()}

    def in_three_axes(self) -> "PointSpread":
        """Each of odd length. A zero at the end of an even one leaves the centre where it is."""
        values = self.values.reshape((1,) * (3 - self.values.ndim) + self.values.shape)
        return replace(self, values=np.pad(values, [(0, 1 - n % 2) for n in values.shape]))

    def with_layers(self, layers: Sequence[Light], knots: Sequence[float]) -> "PointSpread":
        forms = tuple(map(normalized, layers))
        if len(forms) == 1:
            return replace(self, values=forms[0])
        # The survey asks whether the PSF is too wide, which only the sharpest one can be judged on.
        return replace(self, values=forms[0], layers=forms, knots=tuple(knots))

    def with_core_of(self, cone: Cone) -> "PointSpread":
        return self.with_layers([layer * cone.fade for layer in cone.sharp], self.knots)

    def with_pixel_area(self, factor: Triple) -> "PointSpread":
        """The PSF that also averages fine pixels `i` to `i + factor − 1` into pixel `i`."""
        values = np.pad(self.values, [(f - 1, f - 1) for f in factor])
        for axis, f in enumerate(factor):
            area = np.r_[np.full(f, 1 / f), np.zeros(f - 1)]
            values = ndimage.convolve1d(values, area, axis, mode="constant")
        return replace(self, values=values)

    def on_every_other_pixel(self) -> "PointSpread":
        """For one colour of a mosaic."""
        _, y, x = (n // 2 % 2 for n in self.values.shape)
        values = self.values[:, y::2, x::2]
        return PointSpread(values / values.sum())

    def narrowed(self, widths: tuple[float, float]) -> "PointSpread":
        layers = tuple(narrowed(layer, widths) for layer in self.layers)
        return replace(self, values=narrowed(self.values, widths), layers=layers)


def is_irregular(psf: np.ndarray) -> bool:
    """Whether a (z, y, x) PSF passes some detail far better than coarser, as camera shake does."""
    plane = psf.sum(axis=0)
    size = np.maximum(plane.shape, 64)
    passed = np.abs(fft.fftshift(fft.fft2(plane, size))) ** 2
    steps = [np.arange(n) - n // 2 for n in size]
    finer = np.zeros_like(passed)
    for stretch in (1.2, 1.45, 1.75):
        y, x = (np.clip(np.rint(stretch * s).astype(int) - s[0], 0, len(s) - 1) for s in steps)
        np.maximum(finer, passed[np.ix_(y, x)], out=finer)
    return bool(np.mean(finer > 2 * passed + 1e-3 * passed.max()) > 0.03)


def narrowed(psf: np.ndarray, widths: tuple[float, float]) -> np.ndarray:
    """A (z, y, x) PSF at these shares of its width in depth and in the plane."""
    if widths == (1, 1):
        return psf
    zoom = 1 / np.array([widths[0], widths[1], widths[1]])
    offset = np.array(psf.shape) // 2 * (1 - zoom)
    # A wide field's cone of haze says nothing of its finest detail, so only the core is narrowed.
    hazy = psf[psf > _HAZE * psf.max()].sum() < 0.6 * psf.sum()
    haze = np.minimum(psf, _HAZE * psf.max() * hazy)
    core = ndimage.affine_transform(psf - haze, zoom, offset, mode="grid-constant").clip(0)
    return np.asarray(haze + core * (psf - haze).sum() / core.sum() if core.any() else psf)
