"""One call's arguments, as arrays and numbers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.files.streams import Windows
from napari_kreg.image import Image
from napari_kreg.image.model import UNKNOWN
from napari_kreg.notebook import axes, blur
from napari_kreg.notebook.wording import in_python_terms
from napari_kreg.options import values
from napari_kreg.resolve.inputs import is_path, says_more_than_pixels, without_history

# A file is streamed if it, the result and the guide would take more of the memory budget.
_IN_MEMORY_SHARE = 0.5


class Call:
    """`keywords` are for the function in `api`. A bare array's stay as they were given.

    `image` has what is known of the input. `companions` are the other files that are read.
    """

    def __init__(self, task: str, given: dict[str, Any]) -> None:
        self.task, self.keywords = task, dict(given)
        self.companions: dict[str, tuple[Path, ...]] = {}
        self.input = given["y" if task == "restore" else "image"]
        is_labelled = says_more_than_pixels(self.input)
        self.image = self._opened(self.input, "image") if is_labelled else None
        if self.image is not None:
            self.keywords["y" if task == "restore" else "image"] = self._pixels(self.image)
        if task != "restore":
            self._fit_axes_and_psfs()
        for name in ("mask", "guide", "noise"):
            value = given.get(name)
            is_map = name != "noise" or getattr(value, "ndim", 0) > 1
            if says_more_than_pixels(value) and is_map:
                self.keywords[name] = self._laid_over_image(value, name)

    @property
    def has_alpha(self) -> bool:
        image, channel = self.image, self.keywords.get("channel_axis")
        if image is None or not image.alpha or channel is None or self.task == "restore":
            return False
        return bool(channel % image.data.ndim == image.channel_axis)

    def _fit_axes_and_psfs(self) -> None:
        image, keywords = self.image, self.keywords
        psfs = blur.opened(keywords.get("psf"), image, lambda psf: self._companion(psf, "psf"))
        if image is not None and self.task == "deblur" and not psfs:
            psfs = blur.of_the_file(image)
        if psfs:
            keywords["psf"] = blur.plain(psfs)
        if image is None:
            axes.number_bare(keywords)
            return
        if keywords.get("spacing") is None:
            blur.require_micrometers(psfs, image)
        self.image = image = axes.fit(self.task, image, keywords, getattr(self.input, "dims", ()))
        if psfs:
            psfs = blur.suited(self.task, blur.resampled(psfs, image, keywords), image, keywords)
            keywords["psf"] = blur.plain(psfs)

    def _companion(self, value: Any, name: str) -> Image:
        image = self._opened(value, name)
        self.companions[name] = (*self.companions.get(name, ()), *image.sources)
        return image

    def _opened(self, value: Any, name: str) -> Image:
        with in_python_terms():
            if name == "mask" and is_path(value):
                return files.read_mask(Path(value).expanduser())
            return without_history(value, name)

    def _pixels(self, image: Image) -> Any:
        if not (is_path(self.input) and image.is_lazy):
            return image.data
        memory = values.size_in_bytes(
            "memory", self.keywords.get("memory") or values.DEFAULT_MEMORY
        )
        if image.data.nbytes + 8 * image.data.size <= _IN_MEMORY_SHARE * memory:
            return image.loaded().data
        stored = image.data if image.stored is None else image.stored
        return Windows(stored, Path(self.input), image.data.shape)

    def _laid_over_image(self, value: Any, name: str) -> Any:
        """With its axes in the image's order, if the names of both tell that."""
        other = self._companion(value, name)
        if self.image is None or self.task == "restore":
            return other.data
        if hasattr(value, "dims") and set(value.dims) <= set(getattr(self.input, "dims", ())):
            places = [self.input.dims.index(dim) for dim in value.dims]
        elif UNKNOWN not in other.names and set(other.names) <= set(self.image.names):
            places = [self.image.names.index(letter) for letter in other.names]
        else:
            return other.data
        data = other.data.transpose(np.argsort(places).tolist())
        # A guide without channels serves them all. A mask's axes of one pixel are repeated.
        channel, ndim = self.keywords["channel_axis"], self.image.data.ndim
        skipped = None if channel is None else channel % ndim
        kept = [a for a in range(ndim) if a in places or name != "guide" or a != skipped]
        data = data[tuple(slice(None) if axis in places else None for axis in kept)]
        if name != "guide":
            return data
        lengths = [self.image.data.shape[axis] for axis in kept]
        shape = [
            n if a in places else own for a, n, own in zip(kept, data.shape, lengths, strict=True)
        ]
        return np.broadcast_to(data, shape)
