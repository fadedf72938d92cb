"""The wand: click on damage to mark it, and on one example to mark all like it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakSet

from magicgui.widgets import Label, Slider
from napari.layers import Layer

from napari_kreg.plugin.layers.display import emitters_of, set_visible
from napari_kreg.plugin.layers.geometry import index_at, layer_shape, pixel_map
from napari_kreg.plugin.layers.masks import outline
from napari_kreg.plugin.layers.wand import Clicks, Pick, WandHistory, takes_the_wand
from napari_kreg.plugin.layers.wording import counted
from napari_kreg.plugin.widgets.fields import Box, Subscriptions, row, when_destroyed
from napari_kreg.plugin.widgets.forms.mask import MaskForm
from napari_kreg.plugin.widgets.forms.source import NO_IMAGE, SourceForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.recipe import Select

_STEPS = 10  # of the slider, on either side
_LONGEST_CLICK = 4  # screen pixels; a longer move pans the view
_HOW = "Click on damage. Shift-click what is not damage. Ctrl+Z takes a click back."

_in_hand: WeakSet[WandForm] = WeakSet()


class WandForm:
    """`on_use` is called whenever the wand is picked up or used."""

    def __init__(
        self, panel: Panel, source: SourceForm, mask: MaskForm, on_use: Callable[[], None]
    ) -> None:
        self._panel, self._source, self._mask, self._on_use = panel, source, mask, on_use
        self._viewer = panel.viewer
        self._history: WandHistory | None = None
        self._image: Any = None
        self._asked: tuple[Any, Clicks] = None, Clicks()
        self.switch = panel.button("Wand", _HOW, self._on_switch, name="wand")
        self.switch.native.setCheckable(True)
        self.alike = panel.button(
            "Select all like it",
            "Mark all that looks like what you clicked, wherever “Work on” says.\n"
            "A saved recipe, and “Apply to a folder”, then find it without a click.",
            lambda: self._select(self._clicks().with_all_alike(source.selection())),
            name="select_alike",
        )
        self.looseness = Slider(name="looseness", min=-_STEPS, max=_STEPS, readout=False)
        self.looseness.tooltip = "Looser takes fainter parts and a wider rim."
        # Before the form listens, whose refresh would put the slider back.
        self.looseness.changed.connect(panel.guarded(self._on_looseness))
        slider = row(Label(value="Tighter"), self.looseness, Label(value="Looser"))
        self.fields = Box(self.alike, slider, label="", visible=False)
        self._subscriptions = Subscriptions(self.switch)
        when_destroyed(self.switch, self._stop_listening)

    def step(self) -> Select | None:
        """What “Select all like it” has learnt, for other images."""
        history = self._history
        if history is None or history.likeness is None:
            return None
        return Select(like=history.likeness.to_dict(), looseness=history.clicks.looseness)

    def left_out(self, mask: Layer) -> str:
        """What a recipe lacks of this mask, if the wand has marked it."""
        if self._history is None or mask is not self._history.mask or not self._clicks().picks:
            return ""
        if self.step() is None:
            return "Your clicks are not part of it: press “Select all like it” first."
        return f"Of “{mask.name}”, it holds only what “Select all like it” has learnt."

    def click(self, position: Any, *, exclude: bool = False) -> None:
        """At a point in the viewer's world."""
        selection, image = self._source.selection(), self._source.image.value
        if self._viewer.dims.ndisplay == 3:
            raise ValueError(
                "The wand needs the 2D view. It follows damage through a volume there."
            )
        point = tuple(math.floor(i + 0.5) for i in index_at(image, position, self._viewer))
        if not selection.holds(point):
            raise ValueError(f"That click lies outside “{image.name}”: click on the damage in it.")
        clicks = self._clicks()
        if not exclude:
            self._select(clicks.with_pick(Pick(selection, (point,))))
        elif clicks.picks:
            self._select(replace(clicks, exclude=(*clicks.exclude, point)))
        else:
            raise ValueError("Nothing is selected yet: first click on damage, without a key.")

    def load(self, step: Select) -> None:
        """Mark what a recipe has learnt, in place of the clicks so far."""
        from napari_kreg.analysis import Likeness  # slow to import

        pick = Pick(self._source.selection(), alike=True, like=Likeness.from_dict(step.like))
        self._select(Clicks((pick,), looseness=step.looseness))

    def refresh(self, *_: Any) -> None:
        """Follow the panel's layers, and undo."""
        history = self._history
        if history is not None and (
            history.mask not in self._mask.layers or self._image is not self._source.image.value
        ):
            self._history = self._image = history = None
            self.put_down()
        if history is not None and history.mask.mode != "pan_zoom":
            self.put_down()
        clicks = self._clicks()
        self.fields.visible = bool(clicks.picks)
        with self.looseness.changed.blocked():
            self.looseness.value = round(clicks.looseness * _STEPS)
        masks = [history and history.mask]
        self._subscriptions.replace({self.refresh: emitters_of(masks, ["set_data", "mode"])})

    def put_down(self) -> None:
        self.switch.native.setChecked(False)
        self._stop_listening()

    def _stop_listening(self) -> None:
        if self in _in_hand:
            _in_hand.discard(self)
            self._viewer.mouse_drag_callbacks.remove(self._on_mouse)
            if self._history is not None and self._history.mask.mode == "pan_zoom":
                self._history.mask.cursor = "standard"

    def _on_switch(self) -> None:
        is_wanted = self.switch.native.isChecked()
        for wand in [self, *_in_hand]:  # or one click would serve two panels
            if wand._viewer is self._viewer:
                wand.put_down()
        if is_wanted:
            mask = self._take_mask().mask
            mask.mode, mask.cursor = "pan_zoom", "cross"
            self.switch.native.setChecked(True)
            _in_hand.add(self)
            self._viewer.mouse_drag_callbacks.append(self._on_mouse)
            self._panel.status.say(_HOW)
            self.refresh()

    def _on_mouse(self, _: Any, event: Any) -> Iterator[None]:
        active = self._viewer.layers.selection.active
        is_behind_a_tab = self._panel.native.visibleRegion().isEmpty()
        if event.button != 1 or is_behind_a_tab or (active and active.mode != "pan_zoom"):
            return
        start, position, exclude = tuple(event.pos), event.position, bool(event.modifiers)
        yield
        while event.type == "mouse_move":
            if math.dist(event.pos, start) > _LONGEST_CLICK:
                return
            yield
        self._panel.guarded(lambda: self.click(position, exclude=exclude))()

    def _on_looseness(self) -> None:
        if (clicks := self._clicks()).picks:
            self._select(replace(clicks, looseness=self.looseness.value / _STEPS))

    def _clicks(self) -> Clicks:
        """With those that are still being worked on."""
        job, asked = self._asked
        if job is not None and job is self._panel.job:
            return asked
        return Clicks() if self._history is None else self._history.clicks

    def _take_mask(self) -> WandHistory:
        """The mask is selected, since Ctrl+Z goes to the selected layer."""
        if (image := self._source.image.value) is None:
            raise ValueError(NO_IMAGE)
        self._source.image.keep()
        if self._history is None:
            mask = self._mask.mask.value
            if not takes_the_wand(mask, image, self._viewer):
                mask = self._mask.add_empty(beside=self._mask.layers)
            self._history, self._image = WandHistory(mask), image
        set_visible(self._history.mask)
        self._viewer.layers.selection.active = self._history.mask
        outline(self._history.mask, self._viewer)
        self._on_use()
        return self._history

    def _select(self, clicks: Clicks) -> None:
        if self._panel.job not in (None, self._asked[0]):
            raise ValueError("The panel is busy: wait for it, or press Cancel.")
        history = self._take_mask()
        to_mask = pixel_map(self._image, history.mask, self._viewer)
        shape = layer_shape(history.mask)

        def show(marks: Any) -> str:
            came, went = history.apply(clicks, marks)
            self.refresh()
            said = [f"Marked {counted(came)}."] * bool(came)
            said += [f"Cleared {counted(went)}."] * bool(went)
            return " ".join(said) or "That changed nothing in the mask."

        self._panel.start(lambda: clicks.marks(to_mask, shape), show)
        self._asked = self._panel.job, clicks
        self.refresh()
