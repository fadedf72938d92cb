"""Which pixels are missing."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any
from weakref import WeakSet, ref

import numpy as np
from magicgui.widgets import CheckBox, FloatSpinBox, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from napari_kreg.plugin.layers.display import emitters_of, role_of
from napari_kreg.plugin.layers.geometry import has_scale, layer_shape
from napari_kreg.plugin.layers.guesses import names_damage, seems_a_mask
from napari_kreg.plugin.layers.masks import (
    MASK_LAYERS,
    LayerMask,
    empty_mask_layer,
    may_mark_saturation,
    outline,
)
from napari_kreg.plugin.layers.origins import was_filled
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.layers.wording import coverage
from napari_kreg.plugin.widgets.fields import (
    LayerChoice,
    LayerList,
    Subscriptions,
    TextLine,
    checkbox,
    described,
    row,
    timer,
)
from napari_kreg.plugin.widgets.forms.source import NO_IMAGE
from napari_kreg.recipe import Recipe

_MOST_SCANNED = 2**26  # pixels
_EDITS = ("data", "paint", "set_data", "selected_label")


def _may_be_a_mask(layer: Layer) -> bool:
    own_picture = isinstance(layer, Image) and role_of(layer) is not None
    is_other = role_of(layer) in ("marks", "line", "result", "preview", "guide")
    return isinstance(layer, MASK_LAYERS) and not (own_picture or is_other)


def _shows_marks(layer: Layer) -> bool:
    return not isinstance(layer, Image) or seems_a_mask(layer)


class MaskForm:
    """Unless the mask is `expected`, only one that the plugin made is preselected."""

    def __init__(self, viewer: ViewerModel, image: LayerChoice, *, expected: bool) -> None:
        self._viewer, self._image, self._expected = viewer, image, expected
        self._once_empty: WeakSet[Layer] = WeakSet()
        self._selection: Selection | None = None
        self._marked_image: Callable[[], Any] = lambda: None
        self._counted: tuple[Any, ...] = ()
        self.region = LayerChoice(
            viewer,
            lambda layer: isinstance(layer, Shapes | Labels) and _may_be_a_mask(layer),
            none="Everywhere",
            name="region",
            label="Restore",
            tooltip="Only what a Shapes or Labels layer covers is changed. The rest is context.",
        )
        self.mask = LayerChoice(
            viewer,
            _may_be_a_mask,
            suggest=self._suggest,
            none="None",
            name="mask",
            label="Mask",
            tooltip="Marks the damaged pixels: a Labels, Shapes, Points or binary Image layer.\n"
            "Pixels that are not numbers (NaN) always count as damaged.",
        )
        self.new = PushButton(text="New", tooltip="Add an empty mask and pick up the brush.")
        self.chooser = row(self.mask, self.new, label="Mask")
        self.more = LayerList(
            name="more_masks",
            label="And",
            tooltip="Further layers whose marks count too. Ctrl-click to choose or to drop one.",
        )
        self.more.native.setFixedHeight(48)
        self.selected_only = checkbox(
            "Selected label only", "Use only the Labels layer's current label."
        )
        self.invert = CheckBox(**described("mask_invert"))
        self.every_plane = checkbox(
            "Use these marks on all frames",
            "For dust or dead pixels that stay in place through a series or a stack.\n"
            "A pixel that is marked on any frame then counts on every frame.",
            name="every_plane",
        )
        self.grow = FloatSpinBox(min=0, max=10_000, step=1, **described("mask_grow"))
        self.grow.native.setSuffix(" px")
        self.grow.native.setDecimals(1)
        image.native.activated.connect(lambda _: self.mask.suggest_again())
        self.note = TextLine(label="")
        self.fields: list[Widget] = [self.chooser, self.more, self.note, self.every_plane]
        """For a panel that has the mask in plain sight."""
        self.option_fields: list[Widget] = [self.grow, self.invert, self.selected_only]
        if not expected:
            self.option_fields[:0] = self.fields[1:]
        self._recount = timer(self.note, self._count)
        self._subscriptions = Subscriptions(self.note)

    def refresh(self, selection: Selection | None) -> None:
        self.region.reset_choices()
        self.mask.reset_choices()
        mask, image = self.mask.value, self._image.value
        drawn = [x for x in self._viewer.layers if _may_be_a_mask(x) and _shows_marks(x)]
        self.more.offer([x for x in drawn if mask is not None and x not in (mask, image)])
        if image is not self._marked_image():  # they were chosen for another
            self.more.value = []
        self._marked_image = (lambda: None) if image is None else ref(image)
        self.selected_only.enabled = isinstance(mask, Labels)
        self.invert.enabled = mask is not None
        has_frames = image is not None and mask is not None and min(image.ndim, mask.ndim) > 2
        self.every_plane.visible = has_frames
        self._subscriptions.replace({self._on_edit: emitters_of([mask], _EDITS)})
        self._selection = selection
        place = selection and (id(image), selection.window, selection.spatial, selection.spacing)
        state = ([*map(id, self.layers)], place, self.every_plane.value, self.settings())
        if state != self._counted:
            self._counted = state
            self._count()

    def _on_edit(self, _: Any) -> None:
        self._recount.start(300)  # not between a stroke and its preview

    def _count(self) -> None:
        mask, image, text, warning = self.mask.value, self._image.value, "", False
        try:
            if self._selection is not None and (marks := self.marks(copy=False)) is not None:
                options = {"invert": self.invert.value, "all_frames": self.every_plane.value}
                text, warning = coverage(marks, self._selection, **options)
                text += " “Grow by” adds to that." * bool(text and self.grow.value)
                if _lacks_the_scale(mask, image):
                    text, warning = "The mask lacks the image's pixel size, so lies wrongly.", True
        except ValueError as error:
            text, warning = str(error), True
        self.note.say(text, warning=warning)

    def add_empty(self, beside: list[Layer] | None = None) -> Labels:
        if self._image.value is None:
            raise ValueError(NO_IMAGE)
        self._image.keep()
        layer = empty_mask_layer(self._image.value)
        self.add(layer, beside or [x for x in self.layers if role_of(x) == "defects"])
        outline(layer, self._viewer)
        return layer

    @property
    def layers(self) -> list[Layer]:
        return [] if self.mask.value is None else [self.mask.value, *self.more.chosen]

    @property
    def marks_saturation(self) -> bool:
        """Whether some marks are those of a search for saturated pixels."""
        is_as_found = not (self.invert.value or self.selected_only.value)
        return is_as_found and any(map(may_mark_saturation, self.layers))

    def add(self, layer: Layer, beside: list[Layer]) -> None:
        """Make a new layer the mask, together with the marks of the layers `beside` it."""
        self.mask.value = self._viewer.add_layer(layer)
        self.refresh(self._selection)
        self.more.value = [x for x in self.more.offered if x in beside]

    def marks(self, *, copy: bool = True) -> LayerMask | None:
        image, every_plane, each = self._image.value, self.every_plane.value, []
        for layer in self.layers:
            is_one = self.selected_only.value and layer is self.mask.value
            options = {"selected_only": is_one, "every_plane": every_plane, "copy": copy}
            each.append(LayerMask.of(layer, image, self._viewer, **options))
        return reduce(or_, each) if each else None

    def settings(self) -> dict[str, Any]:
        mask = self.mask.value
        one_label = self.selected_only.value and isinstance(mask, Labels)
        return {
            "mask_label": int(mask.selected_label) if one_label else None,
            "mask_invert": self.invert.value and mask is not None,
            "mask_grow": self.grow.value,
        }

    def load(self, recipe: Recipe) -> None:
        self.invert.value, self.grow.value = recipe.mask_invert, recipe.mask_grow
        self.selected_only.value = recipe.mask_label is not None
        if recipe.mask_label is not None and isinstance(self.mask.value, Labels):
            self.mask.value.selected_label = recipe.mask_label

    def _suggest(self, layers: list[Layer]) -> Layer | None:
        image, order = self._image.value, list(self._viewer.layers)
        if image not in order:
            return None
        # What lies under the image and over another one was made for the other.
        below = order[: order.index(image)]
        others = [i for i, x in enumerate(below) if not _shows_marks(x)]
        foreign = below[others[0] :] if others else []
        return next((x for x in layers if x not in foreign and self._fits(x, image)), None)

    def _fits(self, layer: Layer, image: Layer) -> bool:
        if not self._expected and not layer.name.startswith(f"{image.name} mask"):
            return False  # it is more likely a segmentation
        is_used = role_of(layer) == "mask used" or was_filled(layer, image)
        if is_used or layer in (image, self.region.value) or not _shows_marks(layer):
            return False
        if isinstance(layer, Image | Labels):
            same_size = layer_shape(layer)[-2:] == layer_shape(image)[-2:]
            if not same_size or _lacks_the_scale(layer, image):
                return False
        name = layer.name.lower().removeprefix(image.name.lower())
        if role_of(layer) is not None or names_damage(name):
            return True
        if _is_empty(layer):
            self._once_empty.add(layer)  # it stays the mask when it is painted in
        return layer in self._once_empty


def _is_empty(layer: Layer) -> bool:
    data = layer.data
    if not isinstance(layer, Image | Labels):
        return len(data) == 0
    is_small = isinstance(data, np.ndarray) and data.size <= _MOST_SCANNED
    return isinstance(layer, Labels) and is_small and not data.any()


def _lacks_the_scale(mask: Layer, image: Layer) -> bool:
    """As when the image was opened with its calibration, and its mask without."""
    if not isinstance(mask, Image | Labels) or has_scale(mask):
        return False
    is_scaled = not np.allclose(image.scale[-2:], 1)
    return is_scaled and layer_shape(mask)[-2:] == layer_shape(image)[-2:]
