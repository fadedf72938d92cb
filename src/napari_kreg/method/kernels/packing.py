"""Keeping only the pixels that a kernel acts on."""

import numpy as np

from napari_kreg.runtime.jit import Array, Indices, Mask


class Packing:
    """For the `covered` pixels of (channel, z, y, x) images. They keep their order."""

    def __init__(self, covered: Mask) -> None:
        self._size = covered.size
        self._covered = None if covered.all() else np.flatnonzero(covered)

    def pack(self, image: np.ndarray) -> np.ndarray:
        """The covered pixels: the image itself if that is all of them, and else one long row."""
        if self._covered is None:
            return image
        return image.reshape(len(image), 1, 1, -1).take(self._covered, axis=3)

    def unpack(self, packed: Array, rest: Array) -> Array:
        """An image with these values at the covered pixels, and those of `rest` elsewhere."""
        if self._covered is None:
            return packed
        image = rest.copy()
        for channel, values in zip(image, packed, strict=True):
            channel.put(self._covered, values)
        return image

    def places(self, pixels: Indices) -> Indices:
        """Where these covered pixels, given by their flat indices, are once packed."""
        if self._covered is None:
            return pixels
        places = np.empty(self._size, pixels.dtype)
        places[self._covered] = np.arange(len(self._covered))
        return places[pixels]
