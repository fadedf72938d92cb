"""The Denoise panel."""

from __future__ import annotations

from typing import Any

import napari

from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Section
from napari_kreg.plugin.widgets.restoring import RestoringPanel


class DenoiseWidget(RestoringPanel):
    """Remove the noise that is measured in the image."""

    _task = "denoise"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        sections = [
            Section("Leave out pixels", self._mask.chooser, *self._mask.option_fields),
            Section("Channels", *self._source.channel_fields),
        ]
        self._assemble([], sections)

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        return {}
