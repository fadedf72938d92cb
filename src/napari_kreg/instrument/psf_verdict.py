"""What the data say of a channel's PSF, and telling the user so."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_kreg.instrument.noise import NoiseModel
from napari_kreg.instrument.optics import is_irregular, narrowed
from napari_kreg.instrument.psf_fit import autocorrelation, contradiction

_HARMLESS_GRAIN = 0.1  # of the fine detail's contrast


class PsfVerdict(NamedTuple):
    model_error: float = 0.0  # detail that the PSF cannot have passed, over the local contrast
    widths: tuple[float, float] = (1.0, 1.0)  # that fit, as shares: in depth, and in the plane
    # Whether wide grain was taken for noise. Real texture under too wide a PSF looks the same.
    doubtful_grain: bool = False
    hidden_by_gaps: bool = False

    def agrees_with(self, other: "PsfVerdict") -> bool:
        """Whether another plane's verdict will do for this one, which may be far sharper."""
        return min(self.widths) > 0.7 * min(other.widths)

    def warning(self, psf: NDArray[Any], image: str) -> str | None:
        """`image` is what to call it."""
        if self.model_error:
            _, y, x = peak = np.unravel_index(psf.argmax(), psf.shape)
            lines = {"in depth": psf[:, y, x], "in the plane": psf[peak[:2]]}
            widths = [
                f"{share:.0%} of its width {where} (a Gaussian σ of {share * _sigma(line):.2g} px)"
                for (where, line), share in zip(lines.items(), self.widths, strict=True)
                if share < 1
            ]
            return (
                f"{image} holds finer detail than this PSF lets through, so the PSF is too wide. "
                f"About {' and '.join(widths)} fits: it was restored with that, and more gently."
            )
        if self.doubtful_grain:
            return (
                f"{image} holds finer grain than this PSF lets through, which was smoothed "
                "away as noise. Unless the image was filtered, resampled or optically "
                "sectioned, the PSF is too wide: try a narrower one."
            )
        if self.hidden_by_gaps:
            return (
                f"{image} misses so many pixels that the PSF could not be checked against it. "
                "A PSF that is too wide would give sharp, wrong detail."
            )
        return None


def judge(
    samples: Sequence[NDArray[Any]], noise: NoiseModel, psf: NDArray[Any], factor: tuple[int, ...]
) -> PsfVerdict:
    """From (z, y, x) samples of one shape, with NaN for missing pixels."""
    if is_irregular(psf):  # it passes some fine detail well, so the data prove nothing
        return PsfVerdict()
    in_depth, in_plane = None, contradiction(np.concatenate(samples), noise, psf, factor, 1)
    if in_plane is None:
        return PsfVerdict(hidden_by_gaps=True)
    if len(psf) > 1:
        upright = np.concatenate([sample.swapaxes(0, 1) for sample in samples])
        in_depth = contradiction(upright, noise, narrowed(psf, (1, in_plane[1])), factor, 0)
    errors, widths = zip(in_depth or (0.0, 1.0), in_plane, strict=True)
    # Interpolation and demosaicking leave a good part of the noise at a period of five pixels.
    is_wide = noise.spectrum_at(np.r_[0, 0.2], np.r_[0.2, 0]).mean() < 0.35
    return PsfVerdict(max(errors), widths, bool(is_wide and noise.sigma > _HARMLESS_GRAIN))


def passed_power(psf: NDArray[Any], factor: tuple[int, ...]) -> NDArray[np.float64]:
    """Of a (z, y, x) PSF within a plane, at 33 frequencies from 0 to ½ along y and x."""
    lags = np.pad(autocorrelation(psf, factor, 1, (32, 32)), [(1, 0)] * 2)
    power = np.abs(fft.rfft2(fft.ifftshift(lags)).real[:33])
    return np.asarray(power / power.max() + 1e-9)


def _sigma(profile: np.ndarray) -> float:
    """Of the Gaussian with the same peak and area."""
    return float(profile.sum() / profile.max() / np.sqrt(2 * np.pi))
