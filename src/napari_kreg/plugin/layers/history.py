"""The record of steps that a layer carries."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from napari_kreg.plugin.layers.display import details_of
from napari_kreg.recipe.record import Record

if TYPE_CHECKING:
    from napari.layers import Layer


def record_of(layer: Layer) -> Record | None:
    """For a large, lazy result this reads its mask: call it in a worker."""
    return record_in(details_of(layer))


def record_in(details: dict[str, Any]) -> Record | None:
    """A lazy result has a function in place of its record, since no pixel has been read yet."""
    record = details.get("record")
    return record() if callable(record) else record
