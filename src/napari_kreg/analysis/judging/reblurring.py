"""What the microscope would have made of a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage, signal

from napari_kreg.analysis.filters import as_stack, decimate, fill_nearest
from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.instrument.optics import PointSpread

_REACH = 48  # pixels to each side. From further away comes only smooth, out-of-focus light.
_TAIL = 0.03  # of a PSF's flux
_OPEN_CONE = 0.15  # the flux in a PSF's outermost plane, over that in its brightest
_CORE = 0.05  # of the peak
_OUT_OF_FOCUS_RIM = 10


@dataclass(frozen=True)
class Reblurring:
    """`psf` is on the result's pixels, or None. All else is on those of the raw image.

    `out_of_focus` light arrives from beyond the stack, so that only finer detail can be compared.
    `rim` is how far into the frame the core of the PSF brings light from outside.
    """

    psf: np.ndarray | None
    factor: tuple[int, ...]
    align: str
    out_of_focus: bool
    rim: tuple[int, ...]

    @classmethod
    def of(
        cls, spread: PointSpread | None, shape: Sequence[int], factor: tuple[int, ...], align: str
    ) -> Reblurring:
        if spread is None or spread.values.size == 1:
            return cls(None, factor, align, False, (0,) * len(shape))
        psf, sides = spread.values, np.multiply(shape, factor)
        reach = np.minimum(_REACH * np.array(factor), sides - 1)
        planes = psf.sum(axis=(-2, -1)).reshape(-1)
        out_of_focus = len(planes) > 2 and min(planes[[0, -1]]) > _OPEN_CONE * planes.max()
        if out_of_focus and spread.optics is not None and max(factor) == 1:
            psf = spread.optics.sampled(spread.spacing or (), (2 * reach + 1).tolist())
        centre = tuple(slice(n // 2, n // 2 + 1) for n in psf.shape)
        near = psf[windows.widened(centre, reach, psf.shape)]
        out_of_focus = bool(out_of_focus or near.sum() < 1 - _TAIL)
        core = np.argwhere(near > _CORE * near.max()) - np.array(near.shape) // 2
        rim = np.ceil(np.abs(core).max(axis=0) / factor)
        if out_of_focus:
            rim[-2:] = np.maximum(rim[-2:], _OUT_OF_FOCUS_RIM)
            near = _faded(near)
        rim = np.minimum(rim, np.array(shape) // 5)
        return cls(near / near.sum(), factor, align, out_of_focus, tuple(rim.astype(int).tolist()))

    @property
    def misfit(self) -> float:
        """No PSF is quite the microscope's, and a cone least of all: this share of light strays."""
        return 0.0 if self.psf is None else 0.08 if self.out_of_focus else 0.03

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
        piece = Piece.of(window, self.halo, shape)
        result = read(windows.scaled(piece.around, self.factor))
        inner, lost = windows.scaled(piece.inner, self.factor), ~np.isfinite(result)
        plain = decimate(result[inner], self.factor, self.align)
        if self.psf is None or lost.all():
            return plain, plain
        sides = zip(inner, self.psf.shape, strict=True)
        needed = tuple(slice(part.start - (n - 1) // 2, part.stop + n // 2) for part, n in sides)
        there = windows.overlap(needed, windows.whole(result.shape))
        margins = [(a.start - b.start, b.stop - a.stop) for a, b in zip(there, needed, strict=True)]
        result = fill_nearest(result, lost)[there]
        padded = np.pad(result, margins, "symmetric")
        if self.out_of_focus:
            # The specimen may go on beyond the frame or not, and a cone shows which.
            padded = (padded + np.pad(result, margins, constant_values=result.min())) / 2
            if result.ndim == 3:
                padded[: margins[0][0]] = padded[len(padded) - margins[0][1] :] = result.min()
        blurred = signal.fftconvolve(padded, self.psf, "valid")
        expected = decimate(blurred, self.factor, self.align)
        return plain, np.where(np.isfinite(plain), expected, np.nan)

    def transfer(self, side: int) -> np.ndarray:
        """The contrast that the PSF passes within a plane, at the frequencies of `rfft2`."""
        if self.psf is None:
            return np.ones((side, side // 2 + 1))
        plane, (tall, wide) = as_stack(self.psf).sum(axis=0), self.factor[-2:]
        down = np.outer(np.fft.fftfreq(side, tall), np.arange(plane.shape[0]))
        across = np.outer(np.arange(plane.shape[1]), np.fft.rfftfreq(side, wide))
        return np.abs(np.exp(-2j * np.pi * down) @ plane @ np.exp(-2j * np.pi * across))


def _faded(psf: np.ndarray) -> np.ndarray:
    """With soft sides, whose cut would otherwise show around every bright object."""
    down, across = (signal.windows.tukey(n + 2, 0.5)[1:-1] for n in psf.shape[-2:])
    return psf * down[:, None] * across


def high_passed(difference: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Less its slow part within each plane."""
    sigma = (0, 6, 6)[-difference.ndim :]
    shares = ndimage.gaussian_filter(known.astype(float), sigma) + 1e-9
    for _ in range(2):
        slow = ndimage.gaussian_filter(np.where(known, difference, 0), sigma) / shares
        difference = difference - slow
    return difference
