"""Put a result where its source was seen, update it in place, and flip between the two."""

from collections.abc import Sequence
from weakref import WeakSet

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_kreg.plugin.layers.display import details_of, move_to_top, role_of, set_visible
from napari_kreg.plugin.layers.geometry import Placement
from napari_kreg.plugin.layers.masks import outline
from napari_kreg.plugin.layers.origins import is_synthetic, set_origin, source_of
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import MakeLayer

_COVERING = ("opaque", "translucent", "translucent_no_depth")
_OUTCOMES = ("result", "draws")


class ShownResult:
    """The layers of a panel's latest run."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._made: WeakSet[Layer] = WeakSet()
        self._hidden: WeakSet[Layer] = WeakSet()
        self._masks: WeakSet[Layer] = WeakSet()
        self._after: WeakSet[Layer] = WeakSet()  # the extra layers that come back with the result

    @property
    def results(self) -> list[Layer]:
        return [x for x in self._viewer.layers if x in self._made and role_of(x) in _OUTCOMES]

    @property
    def shows_before(self) -> bool:
        return not any(layer.visible for layer in self.results)

    def is_of(self, image: Layer | None) -> bool:
        return image is not None and any(source_of(layer) is image for layer in self.results)

    def show(
        self, job: Restoration, makers: Sequence[MakeLayer], masks: Sequence[Layer], *, update: bool
    ) -> None:
        """Add the layers, or with `update` put their pixels into the latest ones.

        The `masks` would hide the repair, so they show only with the image before it.
        """
        layers = self._viewer.layers
        self._take(masks)
        mode = masks[0].mode if masks else None  # napari drops the tool of a deselected layer
        sources = [source.layer() for source in job.selection.sources]
        old = [x for x in layers if update and x in self._made and source_of(x) in sources]
        self._hide_extras()
        self._made = WeakSet()
        for make in makers:
            layer = make()
            set_origin(layer, job)
            twin = next((x for x in old if _can_hold(x, layer)), None)
            if twin is None:
                self._after.add(layer)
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

    def _hide_extras(self) -> None:
        for layer in self._made:
            if layer.visible and role_of(layer) not in _OUTCOMES:
                layer.visible = False
                self._after.add(layer)

    def _take(self, masks: Sequence[Layer]) -> None:
        """Show the earlier masks again, and look after these."""
        for mask in self._masks:
            set_visible(mask)
        self._masks = WeakSet(masks)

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
        for mask in self._masks:
            # A hidden layer takes no strokes, so one whose brush is in hand stays as an outline.
            set_visible(mask, before or (isinstance(mask, Labels) and mask.mode != "pan_zoom"))
            if mask.visible and not before:
                outline(mask, self._viewer)
        for result in self.results:
            source = source_of(result)
            for other in set(self._versions(source)) - {result, source}:
                # One that is updated in place may lie under the other.
                if before or not _covers(result) or "draws" in map(role_of, (other, result)):
                    other.visible = False
            if source is not None and before:
                source.visible = True
            elif source is not None and not _covers(result):
                source.visible = False  # or its light would add to the result's
                self._hidden.add(source)
            result.visible = not before
        if before:
            self._hide_extras()
            return
        for layer in self._after & self._made:
            set_visible(layer)
        self._after.clear()

    def uncover(self) -> None:
        """Show the sources again whose results have all been deleted."""
        if not self.results:
            self._take([])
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
            x for x in layers if x is source or (role_of(x) in _OUTCOMES and source_of(x) is source)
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
        return role_of(layer), source_of(layer), layer.ndim, layer.multiscale, is_synthetic(layer)

    return kind(old) == kind(new)


def _refill(old: Layer, new: Layer) -> None:
    if isinstance(old, Image):
        given = details_of(old).get("limits")
        if given is None or np.allclose(given, old.contrast_limits):  # the user's own limits stay
            old.contrast_limits_range = new.contrast_limits_range
            old.contrast_limits = new.contrast_limits
    old.data, old.metadata = new.data, new.metadata
    Placement.of(new).apply_to(old)
