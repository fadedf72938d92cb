"""Which layers the Compare panel offers, and which it preselects."""

from __future__ import annotations

from napari.layers import Image, Labels, Layer, Shapes

from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import layer_shape
from napari_kreg.plugin.layers.guesses import seems_a_mask, seems_a_psf

_RESTORED = ("result", "baseline", "sweep")


def is_comparable(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) in (None, "degraded", "guide", *_RESTORED)


def can_be_reference(layer: Layer) -> bool:
    return is_comparable(layer) and role_of(layer) != "sweep"


def is_region(layer: Layer) -> bool:
    return isinstance(layer, Labels | Shapes)


def suggest_reference(layers: list[Layer]) -> Layer | None:
    """What Degrade was last used on, or else the user's oldest image. `layers` is top down."""
    by_name = {layer.name: layer for layer in layers}
    degraded = (layer for layer in layers if role_of(layer) == "degraded")
    sources = [by_name.get(details_of(layer).get("source", "")) for layer in degraded]
    own = [layer for layer in reversed(layers) if _is_own_scene(layer)]
    return next((layer for layer in (*sources, *own, *layers) if layer is not None), None)


def is_worth_ticking(layer: Layer, reference: Layer | None, offered: list[Layer]) -> bool:
    """Restorations and their inputs; or if there are none, images of the reference's shape."""
    alike = reference is None or layer_shape(layer) == layer_shape(reference)
    if restored := [other for other in offered if role_of(other) in _RESTORED]:
        is_input = any(details_of(other).get("source") == layer.name for other in restored)
        return layer in restored or (is_input and alike)
    return alike and (role_of(layer) == "degraded" or _is_own_scene(layer))


def _is_own_scene(layer: Layer) -> bool:
    return role_of(layer) is None and not (seems_a_psf(layer) or seems_a_mask(layer))
