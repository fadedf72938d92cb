"""Which image is restored, along which axes, and with which channels."""

from collections.abc import Callable, Collection
from typing import Any
from weakref import WeakSet

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_kreg.plugin.layers.acquisition import (
    axis_letters,
    evident_depth,
    lacks_calibration,
    possible_depths,
    take_calibration,
)
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.layers.geometry import is_rgb, layer_shape
from napari_kreg.plugin.layers.guesses import is_sibling, names_damage, seems_an_aid
from napari_kreg.plugin.layers.origins import latest_repair
from napari_kreg.plugin.layers.selection import EACH_PLANE, THIS_PLANE, VOLUME, Selection
from napari_kreg.plugin.layers.wording import describe_axis, in_words
from napari_kreg.plugin.widgets.fields import (
    Choice,
    LayerChoice,
    LayerList,
    Section,
    TextLine,
    checkbox,
)
from napari_kreg.recipe import Recipe

NO_IMAGE = "Open an image to begin: File > Open File(s), or File > Open Sample."


def is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) not in ("preview", "curtain", "draws")


class SourceForm:
    """`roles` are those of the plugin's own layers that may be preselected.

    A restoring `panel` starts with all channels, and takes up what the others have repaired. With
    `volumes`, it starts with the whole of a z-stack.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        roles: Collection[str] = ("degraded",),
        *,
        panel: str = "",
        volumes: bool = False,
    ) -> None:
        self._viewer, self._roles, self._panel = viewer, roles, panel
        self._starts_with_volumes = volumes
        self._at_opening = WeakSet(viewer.layers)
        self._selected = WeakSet(viewer.layers.selection)
        self.in_other_use: Callable[[], Collection[Any]] = tuple
        """The layers that are the blur, the mask or the guide, and so not the image."""
        self._layer: Layer | None = None
        self._letters = ""
        self.image = LayerChoice(
            viewer,
            lambda layer: is_image(layer) or (panel == "inpaint" and _is_a_map(layer)),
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
            "Planes follow the displayed axes. A volume adds the depth (z).",
        )
        self.depth = Choice(
            name="depth",
            choices=[("Choose…", None)],
            label="Depth axis",
            tooltip="Which slider moves through the focus (z), and not through channels or time.",
        )
        self.all_channels = checkbox(
            "All channels",
            "Restore the other channels of this image in the same run.",
            name="all_channels",
            value=bool(panel),
        )
        self.calibrate = PushButton(
            name="calibrate",
            text="Take the pixel size from the file",
            tooltip="The layer came without its pixel size and optics, but its file has them.",
        )
        self.summary = TextLine(label="Axes")
        self.channel_axis = Choice(
            name="channel_axis",
            choices=[("None", None)],
            label="Channel axis",
            tooltip="An axis of colours or wavelengths. Channels are restored together,\n"
            "so that each profits from the edges in the others.",
        )
        self.other_layers = LayerList(
            label="Other layers",
            tooltip="Layers that are further channels of the image. Ctrl-click to choose several.",
        )
        self.channel_note = TextLine(label="")
        self.channel_fields = [self.channel_axis, self.other_layers, self.channel_note]
        self.fields = [self.image, self.calibrate, self.all_channels, self.scope, self.depth]
        self.fields.append(self.summary)
        self.all_channels.changed.connect(self._on_all_channels)
        self.scope.changed.connect(self._keep_scope)
        self.scope.native.activated.connect(self._keep_scope)

    def follow_new(self, layer: Layer) -> bool:
        """Turn to an image that has just been added. Scripts keep the choice that they made."""
        image, layers = self.image.value, self._viewer.layers
        if image is not None and not self.image.is_pinned and self._repaired(image) is layer:
            self.image.turn_to(layer)
            return False  # its marks still lie on it
        if not isinstance(layer, Image) or role_of(layer) not in (None, *self._roles):
            return False
        is_opened = bool(layer.source.path or layer.source.sample)
        if seems_an_aid(layer, layers) or (self.image.is_pinned and not is_opened):
            return False
        self.image.suggest_again()
        return True

    def channels(self) -> Section:
        return Section("Channels", *self.channel_fields)

    def take_calibration(self) -> None:
        take_calibration(self.image.value, self._viewer.layers)
        self._viewer.reset_view()

    def refresh(self) -> None:
        """Fit the fields to the chosen image."""
        self.image.reset_choices()
        layer = self.image.value
        is_new, self._layer = layer is not self._layer, layer
        letters = "" if layer is None else axis_letters(layer, self._viewer)
        is_relabelled, self._letters = is_new or letters != self._letters, letters
        is_grey = layer is not None and not is_rgb(layer)
        axes = range(layer.ndim) if is_grey and layer.ndim > 2 else ()
        entries = [(describe_axis(layer, letters, axis), axis) for axis in axes]
        chosen = self.channel_axis.value
        if is_relabelled:
            chosen = letters.index("C") if "C" in letters else None
        self.channel_axis.offer([("None", None), *entries], chosen)
        self.channel_axis.visible = bool(axes)
        self.scope.visible = self._has_planes()
        self.other_layers.offer([x for x in self._viewer.layers if _could_join(x, layer)])
        self._offer_channels(is_new)
        self._offer_depths(letters, is_relabelled)
        self.calibrate.visible = layer is not None and lacks_calibration(layer)
        self._summarise()
        note = "This image has one channel."
        if is_rgb(layer):
            note = "Red, green and blue are restored together. Opacity is left alone."
        self.channel_note.say("" if axes or self.other_layers.offered else note)

    def selection(self) -> Selection:
        if self.image.value is None:
            raise ValueError(NO_IMAGE)
        scope = self.scope.value if self._has_planes() else EACH_PLANE
        channels = self.channel_axis.value, self.other_layers.chosen
        return Selection.of(self.image.value, self._viewer, scope, *channels, self.depth.value)

    def selection_if_valid(self) -> Selection | None:
        try:
            return self.selection()
        except ValueError:
            return None

    @property
    def names_its_channels(self) -> bool:
        return "C" in self._letters

    def load(self, recipe: Recipe) -> None:
        self._keep_scope()
        if recipe.spatial_ndim == 3:
            self.scope.value = VOLUME
        elif self.scope.value == VOLUME:
            self.scope.value = EACH_PLANE
        if not isinstance(recipe.spatial_axes, tuple) and "C" in self._letters:
            return  # the recipe takes the channels that an image names
        layer = self.image.value
        axis = recipe.channel_axis if isinstance(recipe.channel_axis, int) else None
        if layer is not None and axis is not None and axis < 0:
            axis += layer.ndim
        fits = axis is not None and axis in self.channel_axis.choices and axis < layer.ndim - 2
        self.channel_axis.value = axis if fits else None

    def _siblings(self) -> list[Layer]:
        """The layers that are evidently further channels of the image."""
        image = self.image.value
        if image is None or self.channel_axis.value is not None:
            return []
        return [layer for layer in self.other_layers.offered if is_sibling(layer, image)]

    def _keep_scope(self, *_: Any) -> None:
        self._starts_with_volumes = False

    def _repaired(self, layer: Layer) -> Layer:
        top_down = [*self._viewer.layers][::-1]
        return latest_repair(layer, top_down, self._panel) if self._panel else layer

    def _on_all_channels(self, ticked: bool) -> None:
        self.other_layers.value = self._siblings() if ticked else []

    def _offer_channels(self, is_new: bool) -> None:
        siblings = self._siblings()
        self.all_channels.visible = bool(siblings)
        self.all_channels.text = f"All channels ({len(siblings) + 1})"
        self.other_layers.enabled = not (siblings and self.all_channels.value)
        if (is_new or self.all_channels.value) and (siblings or is_new):
            wanted = siblings if self.all_channels.value else []
            if self.other_layers.chosen != wanted:
                self.other_layers.value = wanted

    def _offer_depths(self, letters: str, is_relabelled: bool) -> None:
        layer, channel = self.image.value, self.channel_axis.value
        depths = [] if layer is None else possible_depths(layer, self._viewer, channel)
        chosen = self.depth.value
        if is_relabelled and self._starts_with_volumes and self._viewer.dims.ndisplay == 2:
            is_stack = any(letters[a] == "Z" and layer_shape(layer)[a] > 2 for a in depths)
            with self.scope.changed.blocked():
                self.scope.value = VOLUME if is_stack else EACH_PLANE
        is_series = bool(depths) and all(letters[axis] == "T" for axis in depths)
        if is_relabelled and is_series and self.scope.value == VOLUME:
            self.scope.value = EACH_PLANE  # time is taken for depth only on request
        if is_relabelled or chosen not in depths:
            chosen = evident_depth(layer, self._viewer, channel) if len(depths) > 1 else None
        entries = [(describe_axis(layer, letters, axis), axis) for axis in depths]
        self.depth.offer([("Choose…", None), *entries], chosen)
        self.depth.visible = self.scope.value == VOLUME and len(depths) > 1

    def _summarise(self) -> None:
        layer = self.image.value
        try:
            self.summary.say("" if layer is None else in_words(layer, self.selection()))
        except ValueError as error:
            self.summary.say(str(error), warning=True)

    def _has_planes(self) -> bool:
        layer = self.image.value
        return layer is not None and layer.ndim - (self.channel_axis.value is not None) > 2

    def _suggest(self, layers: list[Layer]) -> Layer | None:
        """A new image, or else the one that was selected when the panel opened, or the top one."""
        taken, layers = self.in_other_use(), [*filter(is_image, layers)] or layers
        scenes = [x for x in layers if not (seems_an_aid(x, layers) or x in taken)]
        likely = [layer for layer in scenes if role_of(layer) in (None, *self._roles)]
        new = [layer for layer in likely if layer not in self._at_opening]
        selected = [layer for layer in scenes if layer in self._selected and _is_scene(layer)]
        first = next(iter(new or selected or likely or layers), None)
        return first if first is None else self._repaired(first)


def _is_scene(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) in (None, "result", "degraded")


def _could_join(layer: Layer, image: Any) -> bool:
    """Whether it could be another channel of the image."""
    is_pair = isinstance(image, Image) and layer is not image and _is_scene(layer)
    return is_pair and not (layer.rgb or image.rgb) and layer_shape(layer) == layer_shape(image)


def _is_a_map(layer: Layer) -> bool:
    """Whether it is a Labels layer that may be repaired, and no mask."""
    is_own = role_of(layer) not in (None, "result")
    return isinstance(layer, Labels) and not is_own and not names_damage(layer.name)
