"""Which layers the Compare panel offers, and which it preselects."""

from __future__ import annotations

import re

from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from napari_kreg.plugin.layers.comparison.cases import sources_of
from napari_kreg.plugin.layers.comparison.findings import MARKS
from napari_kreg.plugin.layers.comparison.lines import LINE
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import layer_shape
from napari_kreg.plugin.layers.guesses import seems_a_mask, seems_a_psf

_RESTORED = ("result", "baseline", "sweep")
_REFERENCE = re.compile(r"(?<![a-z])(truth|gt|ref|reference|clean|long|average|avg)(?![a-z])")
_RAW = re.compile(r"(?<![a-z])(raw|noisy|short)(?![a-z])")


def is_comparable(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) in (None, "degraded", "guide", *_RESTORED)


def can_be_reference(layer: Layer) -> bool:
    return is_comparable(layer) and role_of(layer) != "sweep"


def is_region(layer: Layer) -> bool:
    return isinstance(layer, Labels | Shapes) and role_of(layer) not in (MARKS, LINE)


def has_a_psf(layer: Layer) -> bool:
    task = details_of(layer).get("settings", {}).get("task")
    is_deblurred = role_of(layer) == "result" and task in ("deblur", "superresolve")
    return isinstance(layer, Image) and (is_deblurred or role_of(layer) in (None, "psf"))


def rank(layer: Layer) -> int:
    """Our results come first, then those of other tools, and then the classical ones."""
    return {"result": 0, None: 1}.get(role_of(layer), 2)


def suggest_reference(layers: list[Layer]) -> Layer | None:
    """What Degrade was last used on, or an image that is named like one. `layers` is top down.

    Else it is the user's oldest image, unless something was restored: that is no reference.
    """
    by_name = {layer.name: layer for layer in layers}
    degraded = (layer for layer in layers if role_of(layer) == "degraded")
    sources = [by_name.get(details_of(layer).get("source", "")) for layer in degraded]
    own = [layer for layer in reversed(layers) if _is_own_scene(layer)]
    inputs = {details_of(layer).get("source") for layer in layers if role_of(layer) in _RESTORED}
    named = [x for x in own if _REFERENCE.search(x.name.lower()) and x.name not in inputs]
    is_raw = any(_RAW.search(layer.name.lower()) for layer in own)
    others = [] if inputs or is_raw else [*own, *layers]
    return next((layer for layer in (*sources, *named, *others) if layer is not None), None)


def suggest_raw(layers: list[Layer], viewer: ViewerModel) -> Layer | None:
    """What the top result was made from, or else the oldest image that is no reference."""
    sources = [x for layer in layers for x in sources_of(layer, viewer)[-1:] if x in layers]
    degraded = [layer for layer in layers if role_of(layer) == "degraded"]
    own = [layer for layer in reversed(layers) if _is_own_scene(layer)]
    own.sort(
        key=lambda x: (not _RAW.search(x.name.lower()), bool(_REFERENCE.search(x.name.lower())))
    )
    return next(iter(sources + degraded + own), None)


def is_worth_ticking(layer: Layer, reference: Layer | None, offered: list[Layer]) -> bool:
    """Restorations and their inputs; or if there are none, images of the reference's shape."""
    alike = reference is None or layer_shape(layer) == layer_shape(reference)
    if restored := [other for other in offered if role_of(other) in _RESTORED]:
        is_input = any(details_of(other).get("source") == layer.name for other in restored)
        return layer in restored or (is_input and alike)
    return alike and (role_of(layer) == "degraded" or _is_own_scene(layer))


def _is_own_scene(layer: Layer) -> bool:
    return role_of(layer) is None and not (seems_a_psf(layer) or seems_a_mask(layer))
