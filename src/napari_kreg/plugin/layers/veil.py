"""Take masks out of sight, so that they do not hide the repair."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from napari.layers import Layer

_IN_USE_AGAIN = ("labels_update", "paint", "data", "visible")


class Veil:
    """A hidden layer takes no strokes. So one whose tool is in hand turns clear, until the next."""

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
                for emitter in _emitters(mask):
                    emitter.connect(self.lift)

    def lift(self, *_: Any) -> None:
        for mask in self._masks:
            if mask in self._opacities:
                for emitter in _emitters(mask):
                    emitter.disconnect(self.lift)
                mask.opacity = mask.opacity or self._opacities[mask]
                del self._opacities[mask]
            elif not mask.visible:
                mask.visible = True


def _emitters(mask: Layer) -> list[Any]:
    return [getattr(mask.events, name) for name in _IN_USE_AGAIN if hasattr(mask.events, name)]
