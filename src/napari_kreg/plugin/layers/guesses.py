"""What a user's layer probably is, by its name and its origin."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import full_resolution, world_matrix


def seems_a_psf(layer: Layer) -> bool:
    named = re.search(r"(?<![a-z])(psf|bead(?! field)|kernel)(?![a-z])", layer.name.lower())
    return role_of(layer) == "psf" or (role_of(layer) is None and named is not None)


def seems_a_mask(layer: Layer) -> bool:
    """Whether an Image layer of the user's is probably a mask."""
    named = re.search(r"(?<![a-z])mask(?![a-z])", layer.name.lower())
    return role_of(layer) is None and (named is not None or full_resolution(layer).dtype == bool)


def is_sibling(layer: Layer, image: Layer) -> bool:
    """Whether `layer`, which has the image's shape, is another of its channels."""

    def origin(one: Layer) -> tuple[Any, ...]:
        file = acquisition_of(one).get("path") or one.source.path or one.source.sample
        return (
            file,
            acquisition_of(one).get("series"),
            role_of(one),
            details_of(one).get("settings"),
        )

    is_mask_or_psf = seems_a_mask(layer) or seems_a_psf(layer)
    if is_mask_or_psf or origin(layer) != origin(image):
        return False
    # Without a file to go by, channels show by being blended.
    is_channel = origin(image)[0] or "additive" in (layer.blending, image.blending)
    return bool(is_channel and np.allclose(world_matrix(layer), world_matrix(image)))
