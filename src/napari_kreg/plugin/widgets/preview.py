"""The live preview: watch the viewer, restore what is visible, and show it in one layer."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.display import emitters_of, set_visible, tagged
from napari_kreg.plugin.layers.geometry import index_at, is_rgb, visible_box
from napari_kreg.plugin.layers.preview import Picture, next_picture, visible_part
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import image_like
from napari_kreg.plugin.widgets.fields import (
    Subscriptions,
    TextLine,
    checkbox,
    timer,
    when_destroyed,
)
from napari_kreg.plugin.widgets.jobs import Job, Outcome
from napari_kreg.runtime import advice

_SETTLE_MS = 120  # a pan, a drag or typing sends a stream of events
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine")
# Undo emits only `set_data`.
_MASK_EVENTS = (*_PLACEMENT, "data", "set_data", "selected_label", "edge_width", "size")
_LOOK_EVENTS = ("contrast_limits", "colormap", "gamma")


class LivePreview:
    """`plan` reads the form. `inputs` gives the image, the mask, and any other layers it uses."""

    def __init__(
        self,
        viewer: ViewerModel,
        plan: Callable[[], Restoration],
        inputs: Callable[[], Sequence[Any]],
    ) -> None:
        self._viewer, self._plan, self._inputs = viewer, plan, inputs
        tooltip = "Show a quick result for the visible part, and keep it up to date."
        self.switch = checkbox("Live preview", tooltip, name="preview")
        self.note = TextLine()
        self._layer: Layer | None = None
        self._picture: Picture | None = None
        self._job: Job | None = None
        self._focus: Any = None
        self._subscriptions = Subscriptions(self.switch)
        self._timer = timer(self.switch, self._update)
        self.switch.changed.connect(self._on_switch)
        when_destroyed(self.switch, self._stop)

    def schedule(self, *_: Any) -> None:
        """Something changed: drop the run that is under way, and start anew in a moment."""
        self._restart(_SETTLE_MS)

    def _restart(self, delay_ms: int) -> None:
        if self.switch.value:
            self._drop_job()
            self._timer.start(delay_ms)

    def pause(self, masks: Sequence[Layer]) -> None:
        """Switch it off until the next stroke in one of the masks."""
        if self.switch.value:
            self.switch.value = False
            self._subscriptions.replace({self._on_stroke: emitters_of(masks, ["paint"])})

    def _on_stroke(self, event: Any) -> None:
        index = event.value[-1][0]  # of the last change: slices, or arrays of pixels
        place = [part.start if isinstance(part, slice) else part[0] for part in index]
        self._focus, self.switch.value = event.source.data_to_world(place), True
        self._restart(0)

    def _on_new_pixels(self, _: Any) -> None:
        self._picture = None
        self.schedule()

    def _on_switch(self, on: bool) -> None:
        if on:
            self._restart(0)
        else:
            self.end()

    def end(self) -> None:
        self.switch.value, self._focus = False, None
        self._timer.stop()
        self._stop()
        self._remove_layer()
        self.note.say("")

    def _stop(self) -> None:
        self._drop_job()
        self._subscriptions.clear()
        self._picture = None

    def _drop_job(self) -> None:
        if self._job is not None:
            self._job.cancel()
            self._job = None

    def _watch(self, image: Any, mask: Any, *others: Any) -> None:
        viewer = self._viewer
        moves, dims = screen.moves(viewer), viewer.dims.events
        moves += [dims.point, dims.order, dims.ndisplay, viewer.layers.events.removed]
        self._subscriptions.replace(
            {
                self.schedule: moves + emitters_of([mask, *others], _MASK_EVENTS),
                self._on_stroke: emitters_of([mask, *others], ["paint"]),
                self._follow_look: emitters_of([image], _LOOK_EVENTS),
                self._on_new_pixels: emitters_of([image, *others], ["data", *_PLACEMENT])
                + emitters_of([image], ["paint"]),
            }
        )

    @advice.door("panel")
    def _update(self) -> None:
        if self._layer is not None and self._layer not in self._viewer.layers:
            self.switch.value = False  # the user deleted it
            return
        inputs = self._inputs()
        self._watch(*inputs)
        try:
            if self._viewer.dims.ndisplay == 3:
                raise ValueError("The preview needs the 2D view.")
            job, viewer = self._plan(), self._viewer
            focus = self._focus and index_at(inputs[0], (*viewer.dims.point, *self._focus), viewer)
            job, is_cut = visible_part(job, visible_box(inputs[0], viewer), focus)
        except (TypeError, ValueError) as error:
            self._fail(error)
            return
        last = self._picture
        if last is None:
            self.note.say("Preparing the preview…")
        self._job = Job(lambda: next_picture(job, last), partial(self._finish, is_cut=is_cut))

    def _finish(self, outcome: Outcome, is_cut: bool) -> None:
        self._job = None
        if outcome.error is not None:
            self._fail(outcome.error)
        elif outcome.value is not self._picture:
            cut = ["The preview covers a part of the view. Zoom in to fill it."] * is_cut
            self.note.say("\n".join([*cut, *outcome.warnings]), warning=bool(outcome.warnings))
            self._picture = outcome.value
            self._show(outcome.value)

    def _fail(self, error: Exception) -> None:
        self._picture = None
        if self._layer is not None:
            self._layer.visible = False  # it no longer matches the form
        self.note.say(f"No preview. {error}", warning=True)

    def _show(self, picture: Picture) -> None:
        job, data = picture.shown()
        source, layer = job.selection.sources[job.selection.chosen], self._layer
        name = f"{source.name}{' synthetic' * job.is_synthetic} preview"
        kind = data.ndim, job.selection.rgb, source.is_labels
        fits = layer and kind == (layer.data.ndim, is_rgb(layer), isinstance(layer, Labels))
        if layer is None or not fits or self._lies_under(source.layer()):
            self._remove_layer()
            # It must hide its source, even where that blends with other channels.
            opaque = {"blending": "opaque" if source.is_labels else "translucent", "opacity": 1.0}
            made = image_like(source, data, job.placement, name, tagged("preview"), **opaque)
            self._insert(made, source.layer())
            return
        layer.data = data
        job.placement.apply_to(layer)
        if not layer.name.startswith(name):
            layer.name = name
        set_visible(layer)
        self._follow_look()

    def _lies_under(self, source: Layer | None) -> bool:
        return [it for it in self._viewer.layers if it in (self._layer, source)][-1:] == [source]

    def _follow_look(self, *_: Any) -> None:
        image = self._inputs()[0]
        if isinstance(self._layer, Image) and isinstance(image, Image):
            for name in _LOOK_EVENTS:
                if getattr(self._layer, name) != getattr(image, name):
                    setattr(self._layer, name, getattr(image, name))

    def _insert(self, layer: Layer, source: Layer | None) -> None:
        """Put it over the images but under the mask, and leave the brush in the user's hand."""
        layers = self._viewer.layers
        selected, active = set(layers.selection), layers.selection.active
        images = [i for i, x in enumerate(layers) if isinstance(x, Image) or x is source]
        self._layer = layer
        layers.insert(max(images, default=-1) + 1, layer)
        if active is None:
            layers.selection.clear()
            layers.selection.update(selected)
        else:
            layers.selection.active = active

    def _remove_layer(self) -> None:
        layer, self._layer = self._layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
