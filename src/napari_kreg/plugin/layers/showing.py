"""Put a result where its source was seen, update it in place, and flip between the two."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_kreg.plugin.layers.display import details_of, emitters_of, move_to_top, role_of
from napari_kreg.plugin.layers.geometry import Placement
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import Output, set_origin, source_of

_IN_USE_AGAIN = ("labels_update", "paint", "data", "visible")
_COVERING = ("opaque", "translucent", "translucent_no_depth")


class Veil:
    """Takes masks out of sight, so that they do not hide the repair.

    A hidden layer takes no strokes. So one whose tool is in hand turns clear, until the next.
    """

    def __init__(self) -> None:
        self._masks: WeakSet[Layer] = WeakSet()
        self._opacities: WeakKeyDictionary[Layer, float] = WeakKeyDictionary()

    def take(self, masks: Iterable[Layer]) -> None:
        """Show the earlier masks again, and look after these."""
        self.lift()
        self._masks = WeakSet(masks)

    def lower(self) -> None:
        for mask in self._masks:
            if mask.mode == "pan_zoom":
                mask.visible = False
            elif mask not in self._opacities:
                self._opacities[mask], mask.opacity = mask.opacity, 0
                for emitter in emitters_of([mask], _IN_USE_AGAIN):
                    emitter.connect(self.lift)

    def lift(self, *_: Any) -> None:
        for mask in self._masks:
            if mask in self._opacities:
                for emitter in emitters_of([mask], _IN_USE_AGAIN):
                    emitter.disconnect(self.lift)
                mask.opacity = mask.opacity or self._opacities[mask]
                del self._opacities[mask]
            elif not mask.visible:
                mask.visible = True


class ShownResult:
    """The layers of a panel's latest run."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._made: WeakSet[Layer] = WeakSet()
        self._hidden: WeakSet[Layer] = WeakSet()
        self.veil = Veil()

    @property
    def results(self) -> list[Layer]:
        return [x for x in self._viewer.layers if x in self._made and role_of(x) == "result"]

    @property
    def shows_before(self) -> bool:
        return not any(layer.visible for layer in self.results)

    def is_of(self, image: Layer | None) -> bool:
        return image is not None and any(source_of(layer) is image for layer in self.results)

    def show(
        self, job: Restoration, output: Output, masks: Sequence[Layer], *, update: bool
    ) -> None:
        """Add the output's layers, or with `update` put their pixels into the latest ones.

        The `masks` would hide the repair, so they show only with the image before it.
        """
        layers = self._viewer.layers
        self.veil.take(masks)
        mode = masks[0].mode if masks else None  # napari drops the tool of a deselected layer
        sources = [source.layer() for source in job.selection.sources]
        old = [x for x in layers if update and x in self._made and source_of(x) in sources]
        self._made = WeakSet()
        for make in output.makers:
            layer = make()
            set_origin(layer, job)
            twin = next((x for x in old if _can_hold(x, layer)), None)
            if twin is None:
                # An extra layer lies over the result, or clicking its eye would show nothing.
                over = [] if role_of(layer) == "result" else [*map(layers.index, self._made)]
                layers.insert(max([self._place_for(layer), *(i + 1 for i in over)]), layer)
            else:
                old.remove(twin)
                _refill(twin, layer)
                set_origin(twin, job)
            self._made.add(layer if twin is None else twin)
        for stale in old:  # it would no longer match the result
            layers.remove(stale)
        self._select(masks, mode)
        self.flip(before=False)

    def _select(self, masks: Sequence[Layer], mode: str | None) -> None:
        """Leave the tool in the user's hand."""
        layers, mask = self._viewer.layers, next(iter(masks), None)
        if mask is None or mask not in layers or isinstance(mask, Image):
            layers.selection.clear()
            layers.selection.update(self.results)  # so that Ctrl+S saves all channels
            return
        for one in reversed(masks):
            if one in layers and any(layers.index(x) > layers.index(one) for x in self._made):
                move_to_top(one, self._viewer)
        layers.selection.active = mask
        mask.mode = mode or mask.mode

    def flip(self, *, before: bool) -> None:
        (self.veil.lift if before else self.veil.lower)()
        for result in self.results:
            source = source_of(result)
            if before or not _covers(result):
                for other in self._versions(source):
                    if other is not result and other is not source:
                        other.visible = False
            if source is not None and before:
                source.visible = True
            elif source is not None and not _covers(result):
                source.visible = False  # or its light would add to the result's
                self._hidden.add(source)
            result.visible = not before

    def uncover(self) -> None:
        """Show the sources again whose results have all been deleted."""
        if not self.results:
            self.veil.take([])
        for source in list(self._hidden):
            if not any(other.visible for other in self._versions(source)):
                source.visible = True
                self._hidden.discard(source)

    def _versions(self, source: Layer | None) -> list[Layer]:
        """`source` and its results, by any panel."""
        if source is None:
            return []
        layers = self._viewer.layers
        return [
            x for x in layers if x is source or (role_of(x) == "result" and source_of(x) is source)
        ]

    def _place_for(self, layer: Layer) -> int:
        """Over its source and whatever would cover it, but under the channels that add to it."""
        layers, source = self._viewer.layers, source_of(layer)
        under = (
            x for x in layers if x is source or source_of(x) is source or (x.visible and _covers(x))
        )
        return max(map(layers.index, under), default=len(layers) - 1) + 1


def _covers(layer: Layer) -> bool:
    if not isinstance(layer, Image) or (layer.rgb and layer.data.shape[-1] == 4):
        return False
    return layer.blending in _COVERING and layer.opacity == 1


def _can_hold(old: Layer, new: Layer) -> bool:
    def kind(layer: Layer) -> tuple[object, ...]:
        return role_of(layer), source_of(layer), layer.ndim, layer.multiscale

    return kind(old) == kind(new)


def _refill(old: Layer, new: Layer) -> None:
    if isinstance(old, Image):
        given = details_of(old).get("limits")
        if given is None or np.allclose(given, old.contrast_limits):  # the user's own limits stay
            old.contrast_limits_range = new.contrast_limits_range
            old.contrast_limits = new.contrast_limits
    old.data, old.metadata = new.data, new.metadata
    Placement.of(new).apply_to(old)
