"""FFTs over the spatial axes of (channel, z, y, x) images."""

from typing import Any

from numpy.typing import NDArray
from scipy import fft

from napari_kreg.runtime import progress, threads
from napari_kreg.runtime.jit import Array


def _axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis in (1, 2) if shape[axis] > 1] + [3]


def spectrum(image: Array) -> NDArray[Any]:
    progress.report()
    return fft.rfftn(image, axes=_axes(image.shape), workers=threads.count())


def filtered(image: Array, response: NDArray[Any]) -> Array:
    """The periodic convolution of `image` with the filter whose spectrum is `response`."""
    axes = _axes(image.shape)
    product = spectrum(image)
    product *= response
    sizes = [image.shape[axis] for axis in axes]
    return fft.irfftn(product, sizes, axes=axes, overwrite_x=True, workers=threads.count())
