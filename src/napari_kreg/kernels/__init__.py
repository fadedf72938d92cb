"""The kernel denoiser W = D⁻¹K, built from a guide image."""

from napari_kreg.kernels.denoiser import KernelDenoiser
from napari_kreg.kernels.shape import KernelShape

__all__ = ["KernelDenoiser", "KernelShape"]
