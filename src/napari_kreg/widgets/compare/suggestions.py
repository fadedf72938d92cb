"""Which layers the Compare panel offers, and which it preselects."""

from __future__ import annotations

from napari.layers import Image, Labels, Layer, Shapes

from napari_kreg.layers.display import details_of, role_of
from napari_kreg.layers.geometry import layer_shape
from napari_kreg.widgets.forms.source import seems_a_mask, seems_a_psf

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
    """Restorations; or if there are none, the other images of the reference's shape."""
    if any(role_of(other) in _RESTORED for other in offered):
        return role_of(layer) in _RESTORED
    alike = reference is None or layer_shape(layer) == layer_shape(reference)
    return alike and (role_of(layer) == "degraded" or _is_own_scene(layer))


def _is_own_scene(layer: Layer) -> bool:
    return role_of(layer) is None and not (seems_a_psf(layer) or seems_a_mask(layer))
