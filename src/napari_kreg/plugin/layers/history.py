"""The record of steps that a layer carries."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_kreg.image.record import Record
from napari_kreg.plugin.layers.acquisition import acquisition_of, file_header
from napari_kreg.plugin.layers.display import details_of

if TYPE_CHECKING:
    from napari.layers import Layer


@dataclass(frozen=True)
class History:
    """Take it on the GUI thread, and read it anywhere. `file` names the layer's file."""

    details: dict[str, Any]
    file: str | None

    @classmethod
    def of(cls, layer: Layer) -> History:
        header = file_header(layer)  # of a layer that another reader opened
        path = acquisition_of(layer).get("path") or layer.source.path
        details = dict(details_of(layer)) if header is None else {"record": header.record}
        return cls(details, Path(path).name if path else None)

    @property
    def is_deblurred(self) -> bool:
        """In this viewer. What a file has been through stands with its optics."""
        return bool(self.details.get("deblurred"))

    def record(self) -> Record | None:
        return record_in(self.details)


def record_of(layer: Layer) -> Record | None:
    """For a large, lazy result this reads its mask: call it in a worker."""
    return History.of(layer).record()


def record_in(details: dict[str, Any]) -> Record | None:
    """A lazy result has a function in place of its record, since no pixel has been read yet."""
    record = details.get("record")
    record = record() if callable(record) else record
    return (
        record | {"warnings": details["warnings"]} if record and details.get("warnings") else record
    )
