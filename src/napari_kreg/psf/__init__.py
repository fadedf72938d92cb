"""Make point spread functions, and prepare measured ones.

Every PSF here is an image of a point whose centre is the pixel at ``shape // 2``, for even
sizes too. The functions return new float64 arrays that sum to 1.
"""

from napari_kreg.psf.beads import find_beads, from_beads
from napari_kreg.psf.blind import estimate
from napari_kreg.psf.measured import center, problems, remove_background, resample
from napari_kreg.psf.models import from_optics, gaussian
from napari_kreg.psf.optics import Optics
from napari_kreg.psf.sizes import widths

__all__ = [
    "Optics",
    "center",
    "estimate",
    "find_beads",
    "from_beads",
    "from_optics",
    "gaussian",
    "problems",
    "remove_background",
    "resample",
    "widths",
]
