"""A microscope's optics, apart from any camera."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_kreg.psf.models import from_optics


@dataclass(frozen=True, kw_only=True)
class Optics:
    """See `from_optics`."""

    na: float
    wavelength: float
    refractive_index: float | None = None
    confocal: bool = False

    def sampled(self, spacing: Sequence[float]) -> np.ndarray:
        """The PSF on pixels of this size, in the unit of the wavelength."""
        return from_optics(**vars(self), spacing=spacing)
