"""Keep the settings of a closed panel, until the viewer is emptied or closed."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from typing import Any

from magicgui.widgets import (
    CheckBox,
    Container,
    FileEdit,
    FloatSlider,
    FloatSpinBox,
    LineEdit,
    RadioButtons,
    SpinBox,
)
from napari.components import ViewerModel
from napari.layers import Layer

from napari_kreg.options import CAMERA
from napari_kreg.plugin.widgets.fields import Choice, LayerChoice

_FIELDS = (Choice, CheckBox, LineEdit, FileEdit, SpinBox, FloatSpinBox, FloatSlider, RadioButtons)
_NEVER = ("preview", "view")  # they would change the viewer as soon as the panel opens
_OF_ONE_IMAGE = (
    "image",
    "mask",
    "region",
    "step",
    "channel_axis",
    "depth",
    "pixel_size",
    "z_step",
    "every_plane",
    "strength",
    "rho",
    "noise_level",
    *CAMERA,
)

_memories: weakref.WeakKeyDictionary[ViewerModel, dict[type, Memory]] = weakref.WeakKeyDictionary()


class Memory:
    """Layers are held weakly. `recall` gives a panel what it knew beyond its fields."""

    def __init__(self, panel: Container, viewer: ViewerModel, recall: Callable) -> None:
        self.values = {
            place: weakref.ref(field.value) if isinstance(field.value, Layer) else field.value
            for place, field in _fields(panel)
            if not isinstance(field, LayerChoice) or field.is_kept or field is panel.image
        }
        self.layers, self._recall = weakref.WeakSet(viewer.layers), recall
        self.image = panel.image.value and weakref.ref(panel.image.value)

    def restore(self, panel: Container, viewer: ViewerModel) -> None:
        """An image that was opened meanwhile takes the place of the remembered one."""
        self._recall(panel)
        is_new = panel.image.value is not None and panel.image.value not in self.layers
        same_image = not is_new and self.image is not None and self.image() in viewer.layers
        for _ in range(2):  # some entries are offered only once a later field is set
            for place, field in list(_fields(panel)):
                if place not in self.values or (field.name in _OF_ONE_IMAGE and not same_image):
                    continue
                value = self.values[place]
                if isinstance(value, weakref.ref) and (value := value()) is None:
                    continue
                if not isinstance(field, Choice) or value in field.choices:
                    field.value = value


def memories(viewer: ViewerModel) -> dict[type, Memory]:
    """By the class of the panel."""
    if viewer not in _memories:
        kept = _memories[viewer] = {}

        def forget_if_empty(event: Any) -> None:
            if not len(event.source):
                kept.clear()

        viewer.layers.events.removed.connect(forget_if_empty)
    return _memories[viewer]


def _fields(form: Container, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    for index, widget in enumerate(form):
        if isinstance(widget, _FIELDS) and widget.name not in _NEVER:
            yield (*place, index), widget
        elif isinstance(widget, Container):
            yield from _fields(widget, (*place, index))
