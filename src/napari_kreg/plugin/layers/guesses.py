"""What a user's layer probably is, by its name and its origin."""

import re
from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer

from napari_kreg.plugin.layers.acquisition import acquisition_of, path_of
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import full_resolution, world_matrix

_MOST_SCANNED = 2**24  # pixels
_PSF, _BEAD = "psf|kernel", "bead(?! field)"
_DAMAGE = "mask|damage[sd]?|defects?|dust|scratch(es)?|holes?|gaps?|missing|art[ei]facts?"
_SEGMENTATION = "segment|nucle|cellpose|stardist"

_point_sizes: WeakKeyDictionary[Layer, float] = WeakKeyDictionary()


def seems_a_psf(layer: Layer, others: Iterable[Layer] = ()) -> bool:
    """A bead is taken for the specimen if one of the `others` is more surely a PSF."""
    if role_of(layer) is not None:
        return role_of(layer) == "psf"
    if has_word(layer.name, _PSF):
        return True
    rivals = [x for x in others if x is not layer and isinstance(x, Image) and role_of(x) is None]
    if has_word(layer.name, _BEAD):
        return not any(has_word(x.name, _PSF) or _is_finer_point(x, layer) for x in rivals)
    beads = [x for x in rivals if has_word(x.name, _BEAD) and not has_word(x.name, _PSF)]
    return any(_is_finer_point(layer, bead) for bead in beads)


def has_word(name: str, words: str) -> bool:
    """Whether the regular expression `words` matches whole words. Only letters make a word."""
    return re.search(rf"(?<![a-z])({words})(?![a-z])", name.lower()) is not None


def names_damage(name: str) -> bool:
    return has_word(name, _DAMAGE) and not re.search(_SEGMENTATION, name.lower())


def _is_finer_point(layer: Layer, other: Layer) -> bool:
    """Whether `layer` shows one point in its middle, which is narrower than any in `other`."""
    return layer.ndim == other.ndim and _point_size(layer) < _point_size(other)


def _point_size(layer: Layer) -> float:
    """How many pixels are over half as bright as the one in the middle, if that is the peak."""
    data = layer.data
    if not isinstance(data, np.ndarray) or data.size > _MOST_SCANNED or data.dtype.kind == "b":
        return np.inf
    if layer not in _point_sizes:
        peak = np.unravel_index(data.argmax(), data.shape)
        is_central = all(abs(at - n // 2) <= 1 for at, n in zip(peak, data.shape, strict=True))
        size = np.count_nonzero(data > float(data[peak]) / 2 + float(data.min()) / 2)
        _point_sizes[layer] = float(size) if is_central and 0 < size < data.size / 10 else np.inf
    return _point_sizes[layer]


def seems_a_mask(layer: Layer) -> bool:
    """Whether an Image layer of the user's is probably a mask."""
    is_named = has_word(layer.name, "mask")
    return role_of(layer) is None and (is_named or full_resolution(layer).dtype == bool)


def seems_an_aid(layer: Layer, others: Iterable[Layer] = ()) -> bool:
    """A PSF or a mask, and so not a specimen."""
    return seems_a_psf(layer, others) or seems_a_mask(layer)


def is_sibling(layer: Layer, image: Layer) -> bool:
    """Whether `layer`, which has the image's shape, is another of its channels."""

    def origin(one: Layer) -> tuple[Any, ...]:
        file, series = path_of(one) or one.source.sample, acquisition_of(one).get("series")
        return file, series, role_of(one), details_of(one).get("settings")

    is_mask_or_psf = seems_a_mask(layer) or (seems_a_psf(layer) and not seems_a_psf(image))
    if is_mask_or_psf or origin(layer) != origin(image):
        return False
    # Without a file to go by, channels show by being blended.
    is_channel = origin(image)[0] or "additive" in (layer.blending, image.blending)
    return bool(is_channel and np.allclose(world_matrix(layer), world_matrix(image)))
