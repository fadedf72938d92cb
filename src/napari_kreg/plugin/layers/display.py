"""How layers look and are stacked, and how the plugin recognises its own."""

from collections.abc import Iterable, Sequence
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

METADATA_KEY = "napari-kreg"
"""`layer.metadata[METADATA_KEY]` is a dict whose "role" says what the plugin made the layer as."""

_LOOK = (
    "blending",
    "colormap",
    "gamma",
    "opacity",
    "interpolation2d",
    "interpolation3d",
    "rendering",
    "depiction",
    "iso_threshold",
    "attenuation",
    "projection_mode",
    "rgb",
)


def look_of(layer: Image | Labels) -> dict[str, Any]:
    """Keyword arguments that make a new layer of its kind look like `layer`."""
    if isinstance(layer, Labels):
        return {name: getattr(layer, name) for name in ("blending", "colormap", "opacity")}
    look = {name: getattr(layer, name) for name in _LOOK}
    return look | {"contrast_limits": tuple(layer.contrast_limits)}


def move_to_top(layer: Layer, viewer: ViewerModel) -> None:
    viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))


def set_visible(layer: Layer, visible: bool = True) -> None:
    """napari takes the tool out of the user's hand if a visible layer is shown again."""
    if layer.visible != visible:
        layer.visible = visible


def emitters_of(layers: Iterable[Any], names: Sequence[str]) -> list[Any]:
    """Those of the named events that each layer has. Whatever is no layer is passed over."""
    groups = [layer.events for layer in layers if isinstance(layer, Layer)]
    return [getattr(events, name) for events in groups for name in names if hasattr(events, name)]


def tagged(role: str, **details: Any) -> dict[str, Any]:
    """The metadata of a layer that the plugin makes."""
    return {METADATA_KEY: {"role": role, **details}}


def details_of(layer: Layer) -> dict[str, Any]:
    """What `tagged` stored; empty for a layer of the user's own."""
    return details_in(layer.metadata)


def details_in(metadata: dict[str, Any]) -> dict[str, Any]:
    details = metadata.get(METADATA_KEY)
    return details if isinstance(details, dict) else {}


def role_of(layer: Layer) -> str | None:
    return details_of(layer).get("role")
