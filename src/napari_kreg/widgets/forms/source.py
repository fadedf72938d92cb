"""Which image is restored, along which axes, and with which channels."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any
from weakref import WeakSet

from magicgui.widgets import Select
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_kreg.layers.display import role_of
from napari_kreg.layers.geometry import full_resolution, layer_shape
from napari_kreg.layers.selection import (
    EACH_PLANE,
    THIS_PLANE,
    VOLUME,
    Selection,
    labelled_channel_axis,
)
from napari_kreg.recipe import Recipe
from napari_kreg.widgets.fields import Choice, LayerChoice, TextLine

NO_IMAGE = "Open an image to begin: File > Open File(s), or File > Open Sample."


def is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) not in ("preview", "curtain")


def seems_a_psf(layer: Layer) -> bool:
    named = re.search(r"(?<![a-z])(psf|bead|kernel)(?![a-z])", layer.name.lower())
    return role_of(layer) == "psf" or (role_of(layer) is None and named is not None)


def seems_a_mask(layer: Layer) -> bool:
    """Whether an Image layer of the user's is probably a mask."""
    named = re.search(r"(?<![a-z])mask(?![a-z])", layer.name.lower())
    return role_of(layer) is None and (named is not None or full_resolution(layer).dtype == bool)


class _LayerList(Select):
    """Any number of layers. `SourceForm` supplies the choices."""

    def reset_choices(self, *_: Any) -> None:
        pass


class SourceForm:
    """`roles` are those of the plugin's own layers that may be preselected."""

    def __init__(self, viewer: ViewerModel, roles: Collection[str] = ("degraded",)) -> None:
        self._viewer, self._roles = viewer, roles
        self._at_opening = WeakSet(viewer.layers)
        self._selected = WeakSet(viewer.layers.selection)
        self._layer: Layer | None = None
        self._offered: list[tuple[str, Layer]] = []
        self.image = LayerChoice(
            viewer,
            is_image,
            suggest=self._suggest,
            name="image",
            label="Image",
            tooltip="The layer to work on. It is never changed: the result is a new layer.",
        )
        self.scope = Choice(
            choices=[("This plane", THIS_PLANE), ("Each plane", EACH_PLANE), ("Volume", VOLUME)],
            value=VOLUME if viewer.dims.ndisplay == 3 else EACH_PLANE,
            label="Work on",
            tooltip="Only the plane on the screen, every such plane on its own, or whole volumes.\n"
            "Planes follow the displayed axes. Volumes add the next slider, and use its scale.",
        )
        self.channel_axis = Choice(
            choices=[("None", None)],
            label="Channel axis",
            tooltip="An axis of colours or wavelengths. Channels are restored together,\n"
            "so that each profits from the edges in the others.",
        )
        self.other_layers = _LayerList(
            label="Other layers",
            tooltip="Layers that are further channels of the image. Ctrl-click to choose several.",
        )
        self.other_layers.native.setFixedHeight(70)
        self.channel_note = TextLine(label="")
        self.channel_fields = [self.channel_axis, self.other_layers, self.channel_note]

    def refresh(self) -> None:
        """Fit the fields to the chosen image."""
        layer = self.image.value
        is_new, self._layer = layer is not self._layer, layer
        is_grey = layer is not None and not layer.rgb
        axes = range(layer.ndim) if is_grey and layer.ndim > 2 else ()
        entries = [(_describe_axis(layer, axis), axis) for axis in axes]
        chosen = labelled_channel_axis(layer) if is_new and axes else self.channel_axis.value
        self.channel_axis.offer([("None", None), *entries], chosen)
        self.channel_axis.visible = bool(axes)
        self.scope.visible = self._has_planes()
        self._offer_layers(layer if is_grey else None)
        note = "This image has one channel."
        if layer is not None and layer.rgb:
            note = "Red, green and blue are restored together. Opacity is left alone."
        self.channel_note.say("" if axes or self._offered else note)

    def selection(self) -> Selection:
        if self.image.value is None:
            raise ValueError(NO_IMAGE)
        scope = self.scope.value if self._has_planes() else EACH_PLANE
        chosen = self.other_layers.value
        others = [layer for _, layer in self._offered if layer in chosen]
        return Selection.of(self.image.value, self._viewer, scope, self.channel_axis.value, others)

    def channel_names(self) -> list[str]:
        layer, axis = self.image.value, self.channel_axis.value
        if layer is None:
            return []
        if axis is not None and axis < layer.ndim:
            return [f"Channel {index}" for index in range(layer_shape(layer)[axis])]
        others = [name for name, other in self._offered if other in self.other_layers.value]
        return ["Red", "Green", "Blue"] if layer.rgb else [layer.name, *others]

    def load(self, recipe: Recipe) -> None:
        if recipe.spatial_ndim == 3:
            self.scope.value = VOLUME
        elif self.scope.value == VOLUME:
            self.scope.value = EACH_PLANE
        layer, axis = self.image.value, recipe.channel_axis
        if layer is not None and axis is not None and axis < 0:
            axis += layer.ndim
        is_spatial = layer is not None and axis is not None and axis >= layer.ndim - 2
        fits = axis in self.channel_axis.choices and not is_spatial
        self.channel_axis.value = axis if fits else None

    def _has_planes(self) -> bool:
        layer = self.image.value
        return layer is not None and layer.ndim - (self.channel_axis.value is not None) > 2

    def _offer_layers(self, image: Layer | None) -> None:
        offered = [
            (layer.name, layer)
            for layer in self._viewer.layers
            if image is not None
            and layer is not image
            and _is_scene(layer)
            and not layer.rgb
            and layer_shape(layer) == layer_shape(image)
        ]
        if offered != self._offered:
            chosen, self._offered = self.other_layers.value, offered
            with self.other_layers.changed.blocked():
                self.other_layers.native.clear()
                self.other_layers.choices = offered
                self.other_layers.value = [layer for _, layer in offered if layer in chosen]
        self.other_layers.visible = bool(offered)

    def _suggest(self, layers: list[Layer]) -> Layer | None:
        """A new image, or else the one that was selected when the panel opened, or the top one."""
        scenes = [layer for layer in layers if not (seems_a_psf(layer) or seems_a_mask(layer))]
        likely = [layer for layer in scenes if role_of(layer) in (None, *self._roles)]
        new = [layer for layer in likely if layer not in self._at_opening]
        selected = [layer for layer in scenes if layer in self._selected and _is_scene(layer)]
        return next(iter(new or selected or likely or layers), None)


def _is_scene(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) in (None, "result", "degraded")


def _describe_axis(layer: Layer, axis: int) -> str:
    label = layer.axis_labels[axis]
    name = f"Axis {label}" if label.lstrip("-").isdigit() else label
    return f"{name} (length {layer_shape(layer)[axis]})"
