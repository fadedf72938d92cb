"""What the microscope would have made of a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage, signal

from napari_kreg.analysis import forward
from napari_kreg.analysis.pieces import Window, finer, widened, within
from napari_kreg.analysis.texture import fill_nearest
from napari_kreg.instrument.optics import PointSpread

_WIDEST = 48  # pixels to each side. Light from further away is a smooth haze.
_DEEPEST = 48
_FAR_LIGHT = 0.03  # of a PSF's light
_OPEN_CONE = 0.15  # the light in a PSF's outermost plane, over that in its brightest
_CORE = 0.05  # of the peak
_HAZY_RIM = 10


@dataclass(frozen=True)
class Reblurring:
    """`psf` is on the result's pixels, or None. All else is on those of the raw image.

    Under a `hazy` PSF, light arrives from beyond the stack, so only finer detail can be compared.
    `rim` is how far into the frame the core of the PSF brings light from outside.
    """

    psf: np.ndarray | None
    factor: tuple[int, ...]
    align: str
    hazy: bool
    rim: tuple[int, ...]

    @classmethod
    def of(
        cls, spread: PointSpread | None, shape: Sequence[int], factor: tuple[int, ...], align: str
    ) -> Reblurring:
        if spread is None or spread.values.size == 1:
            return cls(None, factor, align, False, (0,) * len(shape))
        psf, sides = spread.values, np.multiply(shape, factor)
        reach = np.minimum(
            [_DEEPEST, _WIDEST, _WIDEST][-len(shape) :] * np.array(factor), sides - 1
        )
        planes = psf.sum(axis=(-2, -1)).reshape(-1)
        hazy = len(planes) > 2 and min(planes[[0, -1]]) > _OPEN_CONE * planes.max()
        if hazy and spread.optics is not None and max(factor) == 1:
            psf = spread.optics.sampled(spread.spacing or (), (2 * reach + 1).tolist())
        near = psf[
            *(
                slice(max(n // 2 - r, 0), n // 2 + r + 1)
                for n, r in zip(psf.shape, reach, strict=True)
            )
        ]
        hazy = bool(hazy or near.sum() < 1 - _FAR_LIGHT)
        core = np.argwhere(near > _CORE * near.max()) - np.array(near.shape) // 2
        rim = np.minimum(np.ceil(np.abs(core).max(axis=0) / factor), np.array(shape) // 5)
        if hazy:
            rim[-2:] = np.minimum(np.maximum(rim[-2:], _HAZY_RIM), np.array(shape[-2:]) // 5)
            near = _faded(near)
        return cls(near / near.sum(), factor, align, hazy, tuple(rim.astype(int).tolist()))

    @property
    def misfit(self) -> float:
        """No PSF is quite the microscope's, and a cone least of all: this share of light strays."""
        return 0.0 if self.psf is None else 0.08 if self.hazy else 0.03

    @property
    def halo(self) -> tuple[int, ...]:
        sides = (1,) * len(self.factor) if self.psf is None else self.psf.shape
        return tuple(-(-(n // 2) // f) for n, f in zip(sides, self.factor, strict=True))

    def is_inside(self, window: Window, shape: Sequence[int]) -> np.ndarray:
        """Which pixels of a window are not on the rim."""
        places = np.ix_(*(np.arange(part.start, part.stop) for part in window))
        sides = zip(places, self.rim, shape, strict=True)
        return reduce(np.logical_and, ((at >= rim) & (at < n - rim) for at, rim, n in sides))

    def __call__(
        self, read: Callable[[Window], np.ndarray], window: Window, shape: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The result on a window of the raw pixels: as it is, and blurred. NaN stays NaN."""
        around = widened(window, self.halo, shape)
        result, inner = read(finer(around, self.factor)), finer(within(window, around), self.factor)
        plain = forward.decimate(result[inner], self.factor, self.align)
        if self.psf is None:
            return plain, plain
        lost = ~np.isfinite(result)
        if lost.all():
            return plain, plain
        result = fill_nearest(result, lost)
        margins = [
            (
                n - 1 - n // 2 - min(part.start, n - 1 - n // 2),
                n // 2 - min(size - part.stop, n // 2),
            )
            for n, part, size in zip(self.psf.shape, inner, result.shape, strict=True)
        ]
        needed = tuple(
            slice(max(part.start - (n - 1 - n // 2), 0), part.stop + n // 2)
            for n, part in zip(self.psf.shape, inner, strict=True)
        )
        result = result[needed]
        padded = np.pad(result, margins, "symmetric")
        if self.hazy:  # the specimen may go on beyond the frame or not, and a cone shows which
            padded = (padded + np.pad(result, margins, constant_values=result.min())) / 2
            if result.ndim == 3:
                padded[: margins[0][0]] = padded[len(padded) - margins[0][1] :] = result.min()
        blurred = signal.fftconvolve(padded, self.psf, "valid")
        expected = forward.decimate(blurred, self.factor, self.align)
        return plain, np.where(np.isfinite(plain), expected, np.nan)

    def transfer(self, side: int) -> np.ndarray:
        """The contrast that the PSF passes within a plane, at the frequencies of `rfft2`."""
        if self.psf is None:
            return np.ones((side, side // 2 + 1))
        plane = self.psf.reshape(-1, *self.psf.shape[-2:]).sum(axis=0)
        down, across = (
            np.exp(-2j * np.pi * np.outer(frequencies / f, np.arange(n)))
            for frequencies, f, n in zip(
                (np.fft.fftfreq(side), np.fft.rfftfreq(side)),
                self.factor[-2:],
                plane.shape,
                strict=True,
            )
        )
        return np.abs(down @ plane @ across.T)


def _faded(psf: np.ndarray) -> np.ndarray:
    """With soft sides, whose cut would otherwise show around every bright object."""
    for axis in (-2, -1):
        fade = signal.windows.tukey(psf.shape[axis] + 2, 0.5)[1:-1]
        psf = psf * (fade[:, None] if axis == -2 else fade)
    return psf


def without_haze(difference: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Less its slow part within each plane."""
    sigma = (0, 6, 6)[-difference.ndim :]
    shares = ndimage.gaussian_filter(known.astype(float), sigma) + 1e-9
    for _ in range(2):
        slow = ndimage.gaussian_filter(np.where(known, difference, 0), sigma) / shares
        difference = difference - slow
    return difference
