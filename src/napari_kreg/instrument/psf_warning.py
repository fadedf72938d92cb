"""Telling the user that the data contradict the PSF."""

from collections.abc import Iterable

import numpy as np

from napari_kreg.instrument import Instrument
from napari_kreg.instrument.survey import Survey


def psf_warning(surveys: Iterable[Survey], instrument: Instrument) -> str | None:
    """A sentence on the first channel of any plane whose PSF is too wide, or else may be."""
    doubt = None
    for survey in surveys:
        for channel, model in enumerate(survey.models):
            image = f"Channel {channel}" if len(survey.models) > 1 else "The image"
            if model.doubtful_grain and doubt is None:
                doubt = (
                    f"{image} holds finer grain than this PSF lets through, which was smoothed "
                    "away as noise. Unless the image was filtered, resampled or optically "
                    "sectioned, the PSF is too wide: try a narrower one."
                )
            if not model.model_error:
                continue
            psf = instrument.psfs[channel].values
            _, y, x = peak = np.unravel_index(psf.argmax(), psf.shape)
            lines = {"in depth": psf[:, y, x], "in the plane": psf[peak[:2]]}
            widths = [
                f"{share:.0%} of its width {where} (a Gaussian σ of {share * _sigma(line):.2g} px)"
                for (where, line), share in zip(lines.items(), model.fitting_widths, strict=True)
                if share < 1
            ]
            return (
                f"{image} holds finer detail than this PSF lets through, so the PSF is too wide. "
                f"About {' and '.join(widths)} fits: it was restored with that, and more gently."
            )
    return doubt


def _sigma(profile: np.ndarray) -> float:
    """Of the Gaussian with the same peak and area."""
    return float(profile.sum() / profile.max() / np.sqrt(2 * np.pi))
