"""Kernel denoisers W = D⁻¹K, built from a guide image."""

from typing import Protocol

from napari_kreg.method.kernels.packing import Packing
from napari_kreg.method.kernels.patch_gaussian import PatchGaussianDenoiser, PatchShape
from napari_kreg.method.kernels.similarity import PAPER_KERNELS, KernelDenoiser, KernelShape
from napari_kreg.runtime.jit import Array

__all__ = ["KernelDenoiser", "KernelShape", "PatchGaussianDenoiser"]

KERNELS = (PatchShape.name, *PAPER_KERNELS)


class Denoiser(Protocol):
    """K is symmetric and semidefinite, and D its row sums. Images are packed by `packing`."""

    packing: Packing
    degree: Array
    applications: int

    def __call__(self, packed: Array, out: Array | None = None) -> Array: ...
