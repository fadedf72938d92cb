"""A microscope's optics, apart from any camera."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_kreg.psf.common import checked_lengths, checked_shape, normalized, offsets
from napari_kreg.psf.focus import Focus, means_at, radii_up_to, through_pinhole

MODALITIES = ("widefield", "confocal", "spinning-disc", "two-photon", "light-sheet")
WIDEST_PINHOLE = 20  # Airy units
WITH_PINHOLE = ("confocal", "spinning-disc")

_WIDEST_PIXEL = 8  # in Airy radii: the central pixel then holds about 96% of the light
_STOKES_SHIFT = 0.94  # a common dye's excitation over its emission, as in 488 and 520 nm
_TWO_PHOTON_SHIFT = 1.77  # as in 920 and 520 nm
_SHEET_NA = 0.2  # of the detection's
_TOO_COARSE = 1.7  # times Nyquist's step: a point then falls on little more than one sample


@dataclass(frozen=True, kw_only=True)
class Optics:
    """A fluorescence microscope, to give as the `psf` of `deblur` and `superresolve`.

    All lengths are in one unit: that of the `spacing` which goes with the image.

    Parameters
    ----------
    na
        The objective's numerical aperture.
    wavelength
        Of the emission.
    refractive_index
        Of the immersion medium. By default air below an `na` of 1, water up to 1.25, then oil.
    modality : {"widefield", "confocal", "spinning-disc", "two-photon", "light-sheet"}
        The kind of microscope.
    pinhole
        Its diameter in Airy units, for a confocal or a spinning disc. 0 is a closed one.
    excitation
        Its wavelength. By default 0.94 times the emission's, and 1.77 times for two photons.
    sample_index
        The sample's refractive index, if it is not the immersion's. The PSF then changes with z.
    depth
        How far the first plane lies from the cover glass. Later planes lie deeper.
    sheet_thickness
        A light sheet's full width at half maximum. By default that of a fifth of the `na`.

    References
    ----------
    B. Richards and E. Wolf, Proc. R. Soc. A 253, 358-379 (1959).

    P. Török, P. Varga, Z. Laczik and G. R. Booker, JOSA A 12, 325-332 (1995).

    Examples
    --------
    >>> Optics(na=1.4, wavelength=0.52, modality="confocal").sampled((0.1, 0.1)).shape
    (25, 25)
    """

    na: float
    wavelength: float
    refractive_index: float | None = None
    modality: str = "widefield"
    pinhole: float = 1.0
    excitation: float | None = None
    sample_index: float | None = None
    depth: float = 0.0
    sheet_thickness: float | None = None

    def __post_init__(self) -> None:
        if self.modality not in MODALITIES:
            raise ValueError(f"modality is {self.modality!r}: use one of {', '.join(MODALITIES)}.")
        for name, value in vars(self).items():
            if name == "modality" or (value is None and getattr(Optics, name, 0) is None):
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise TypeError(f"{name} must be a number, but is {value!r}.")
            may_be_zero = name in ("pinhole", "depth")
            (number,) = checked_lengths(name, [float(value)], allow_zero=may_be_zero)
            object.__setattr__(self, name, number)
        if self.na >= self.immersion:
            raise ValueError(
                f"na is {self.na:g}, but must be below the immersion medium's refractive index "
                f"({self.immersion:g})."
            )
        if self.pinhole > WIDEST_PINHOLE:
            raise ValueError(
                f"pinhole is {self.pinhole:g}: give it in Airy units, not in µm. At "
                f"{WIDEST_PINHOLE} it is wide open."
            )
        if not 1 <= (self.sample_index or 1) <= 2:
            raise ValueError(f"sample_index is {self.sample_index:g}, but must be from 1 to 2.")
        for name, least, most in (("excitation", 0.3, 4), ("depth", 0, 2e4)):
            if not least <= (getattr(self, name) or self.wavelength) / self.wavelength <= most:
                raise ValueError(
                    f"{name} is {getattr(self, name):g} and wavelength is {self.wavelength:g}: "
                    "give them in the same unit."
                )

    @property
    def immersion(self) -> float:
        """The immersion medium's refractive index, as given or by default."""
        usual = 1.0 if self.na < 1 else 1.333 if self.na <= 1.25 else 1.518
        return self.refractive_index or usual

    @property
    def changes_with_depth(self) -> bool:
        return self.sample_index not in (None, self.immersion)

    def nyquist(self) -> tuple[float, float]:
        """The longest z step, and the largest pixel, that record the detail which these pass."""
        na = min(self.na, self.sample_index or self.na)
        axial, lateral = self.immersion - math.sqrt(self.immersion**2 - na**2), 2 * na
        # Where two PSFs multiply, their finest frequencies add up, but are too faint to count.
        gain = math.sqrt(2) if self.modality == "two-photon" else 1.0
        if self.modality in WITH_PINHOLE:
            gain = float(np.interp(self.pinhole, (0.3, 2), (math.sqrt(2), 1)))
        return 0.5 * self._longest / (gain * axial), 0.5 * self._longest / (gain * lateral)

    def sampled(self, spacing: Sequence[float], shape: Sequence[int] | None = None) -> np.ndarray:
        """The PSF of a point at `depth`, averaged over each pixel's area, with a sum of 1.

        `spacing` is ``(y, x)`` for the focal plane, and ``(z, y, x)`` for a volume. The default
        `shape` holds the core only: five Airy radii to each side, and two axial minima with their
        cone. For all the light in a widefield stack, give `deblur` the optics themselves.
        """
        steps = self._checked_spacing(spacing)
        advice = "give the wavelength and the pixel size in the same unit"
        shape = self.core_shape(steps) if shape is None else shape
        return normalized(self.light(steps, checked_shape(shape, len(steps), advice)))

    def _checked_spacing(self, spacing: Sequence[float]) -> list[float]:
        steps, airy_radius = checked_lengths("spacing", spacing), 0.61 * self._longest / self.na
        if len(steps) not in (2, 3):
            raise ValueError(f"spacing must be (y, x) or (z, y, x), but has {len(steps)} entries.")
        if min(steps[-2:]) > _WIDEST_PIXEL * airy_radius:
            raise ValueError(
                f"The pixels ({steps[-2]:g} × {steps[-1]:g}) are far larger than the blur (radius "
                f"{airy_radius:.3g}), so the PSF would be one pixel: check the pixel size and its "
                "unit."
            )
        return steps

    def core_shape(self, steps: Sequence[float]) -> list[int]:
        """The default shape of `sampled`.

        :meta private:
        """
        aperture = math.asin(self.na / self.immersion)
        depth = 2 * self._longest / (self.immersion * (1 - math.cos(aperture)))
        radius = 5 * 0.61 * self._longest / self.na
        if len(steps) == 3 and self.modality in ("widefield", "light-sheet"):
            radius += depth * min(math.tan(aperture), 1.5)
        reach = [depth, radius, radius][-len(steps) :]
        return [2 * math.ceil(r / step) + 1 for r, step in zip(reach, steps, strict=True)]

    def light(self, steps: Sequence[float], shape: Sequence[int]) -> np.ndarray:
        """The light in each pixel, on a scale that is the same for all grids.

        :meta private:
        """
        *planes, rows, columns = shape
        unit = self._longest / self.na
        # One quadrant is enough. Each pixel is covered evenly, with its centre among the samples.
        y, x = (
            (np.arange(n // 2 + 1)[:, None] + offsets(count) / count) * step
            for n, step in zip((rows, columns), steps[-2:], strict=True)
            for count in [min(2 * math.floor(13 * step / unit) + 1, 2 * (600 // n) + 1, 31)]
        )
        distances = np.hypot(y[:, None, :, None], x[None, :, None, :]).reshape(len(y) * len(x), -1)
        hole = self.pinhole * 0.61 * self.wavelength / self.na * (self.modality in WITH_PINHOLE)
        radii = radii_up_to(distances.max() + hole, unit)
        defocus = offsets(planes[0]) * steps[0] if planes else np.zeros(1)
        shares = np.full(distances.shape[1], steps[-2] * steps[-1] / distances.shape[1])
        quadrant = means_at(self._profiles(defocus, radii, hole), radii, distances, shares)
        down, across = (np.abs(offsets(n)).astype(int) for n in (rows, columns))
        return quadrant.reshape(-1, len(y), len(x))[:, down[:, None], across].reshape(shape)

    def _profiles(self, defocus: np.ndarray, radii: np.ndarray, hole: float) -> np.ndarray:
        def focused(wavelength: float) -> np.ndarray:
            sample = self.sample_index or self.immersion
            depth = self.depth * self.changes_with_depth
            focus = Focus(self.na, wavelength, self.immersion, sample, depth)
            return focus.intensity(defocus, radii)

        if self.modality == "two-photon":
            return np.square(focused(self._excitation))
        emitted = focused(self.wavelength)
        if self.modality == "confocal":
            return focused(self._excitation) * through_pinhole(emitted, radii, hole)
        if self.modality == "spinning-disc":  # a camera sees where in the pinhole the light lands
            return emitted * through_pinhole(focused(self._excitation), radii, hole)
        if self.modality == "light-sheet":
            thickness = self.sheet_thickness or self._excitation / (2 * _SHEET_NA * self.na)
            return emitted * 0.5 ** np.square(2 * defocus / thickness)[:, None]
        return emitted

    @property
    def _excitation(self) -> float:
        shift = _TWO_PHOTON_SHIFT if self.modality == "two-photon" else _STOKES_SHIFT
        return self.excitation or shift * self.wavelength

    @property
    def _longest(self) -> float:
        """The wavelength that sets the PSF's size."""
        return self._excitation if self.modality == "two-photon" else self.wavelength


def coarse_sampling(optics: Optics, spacing: Sequence[float], unit: str = "") -> str | None:
    """A sentence, if the pixels or the z step miss much of the detail that the optics pass."""
    axial, lateral = optics.nyquist()
    limits = [("pixel size", max(spacing[-2:]), lateral)]
    limits += [("z step", step, axial) for step in spacing[:-2]]
    faults = [
        f"the {name} of {step:.3g}{unit} is too coarse for these optics, which call for "
        f"{limit:.2g}{unit} or less"
        for name, step, limit in limits
        if step > _TOO_COARSE * limit
    ]
    if not faults:
        return None
    text = ", and ".join(faults)
    return f"T{text[1:]}. Deconvolution cannot bring back detail that fell between the samples."
