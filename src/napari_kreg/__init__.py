"""Inpaint, denoise, destripe, deblur and super-resolve images with no training, GPU or tuning.

The method is that of Pravin Nair and Kunal N. Chaudhury, "Plug-and-Play Regularization using
Linear Solvers". Importing this package imports neither Qt nor napari.
"""

from napari_kreg.api.io import estimate_flat_field, read, suggest, write
from napari_kreg.api.moved import keep_old_paths as _keep_old_paths
from napari_kreg.api.tasks import deblur, denoise, destripe, inpaint, restore, superresolve
from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.method.options import Expert
from napari_kreg.method.solvers import DivergenceError
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Cancelled, Progress
from napari_kreg.runtime.version import package_version as _package_version
from napari_kreg.tiling.log import ConvergenceWarning

__version__ = _package_version()
_keep_old_paths()

__all__ = [
    "Cancelled",
    "ConvergenceWarning",
    "DivergenceError",
    "Expert",
    "PoissonGaussian",
    "Progress",
    "Result",
    "deblur",
    "denoise",
    "destripe",
    "estimate_flat_field",
    "inpaint",
    "read",
    "restore",
    "suggest",
    "superresolve",
    "write",
]
