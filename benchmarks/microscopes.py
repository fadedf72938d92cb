"""PSFs with their whole cone, made by other means than the package's own.

The package sums Bessel functions over rings of the pupil. Here the pupil is a square array of
plane waves, and each plane is its Fourier transform.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from napari_kreg.psf import Optics

Shape = tuple[int, ...]

SPACING = (0.25, 0.08, 0.08)  # µm
_SIDE = 768  # pixels: wide enough for the cone not to wrap round within 13 µm of the focus


@cache
def _focus(na: float, index: float, wavelength: float, shape: Shape) -> np.ndarray:
    """The intensity of unpolarised light, with a total of 1 in each plane."""
    y, x = np.ix_(*[fft.fftfreq(_SIDE, SPACING[1]) * wavelength / index] * 2)
    inside = np.hypot(y, x) < na / index
    cos = np.sqrt(1 - (y**2 + x**2) * inside)
    # What the lens makes of light that is polarised along x.
    fields = np.array(np.broadcast_arrays(1 - x**2 / (1 + cos), -x * y / (1 + cos), -x))
    fields = (fields * inside / np.sqrt(cos)).astype(np.complex64)
    pixel = np.outer(*[np.sinc(fft.fftfreq(_SIDE))] * 2)
    kept = np.ix_(*(np.arange(n) - n // 2 for n in shape[1:]))
    planes = []
    for depth in np.arange(shape[0] // 2 + 1) * SPACING[0]:
        waves = fields * np.exp(2j * np.pi * index / wavelength * depth * cos).astype(np.complex64)
        power = np.square(np.abs(fft.ifft2(waves))).sum(axis=0)
        power = fft.ifft2(fft.fft2(power + power.T) * pixel).real
        planes.append(power[kept].clip(0) / power.sum())
    return np.array([*planes[:0:-1], *planes], np.float32)


def _widefield(shape: Shape) -> np.ndarray:
    return _focus(1.4, 1.518, 0.52, shape)


def _confocal(shape: Shape) -> np.ndarray:
    hole = np.hypot(*np.ogrid[-3:4, -3:4]) * SPACING[1] <= 0.61 * 0.52 / 1.4
    through = signal.fftconvolve(_widefield(shape), hole[None], "same", axes=(1, 2)).clip(0)
    return _focus(1.4, 1.518, 0.488, shape) * through


def _light_sheet(shape: Shape) -> np.ndarray:
    depths = (np.arange(shape[0]) - shape[0] // 2) * SPACING[0]
    return _focus(1.1, 1.333, 0.52, shape) * 0.5 ** np.square(depths / 0.6)[:, None, None]


class Microscope(NamedTuple):
    told: Optics  # what the package is given
    light: Callable[[Shape], np.ndarray]
    needed: Shape | None = None  # the size beyond which no light is left, if there is one

    def psf(self, reach: Shape) -> np.ndarray:
        """The true PSF, up to this far from its centre."""
        shape = np.minimum(2 * np.array(reach) + 1, self.needed or _SIDE - 1)
        values = self.light(tuple(shape.tolist()))
        return (values / values.sum()).astype(np.float32)


MICROSCOPES = {
    "widefield": Microscope(Optics(na=1.4, wavelength=0.52), _widefield),
    "confocal": Microscope(
        Optics(na=1.4, wavelength=0.52, modality="confocal", excitation=0.488),
        _confocal,
        (25, 65, 65),
    ),
    "light sheet": Microscope(
        Optics(na=1.1, wavelength=0.52, modality="light-sheet", sheet_thickness=1.2),
        _light_sheet,
        (13, 65, 65),
    ),
}
