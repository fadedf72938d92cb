"""The Denoise panel."""

from __future__ import annotations

import napari

from napari_kreg.plugin.widgets.forms.task import TaskForm
from napari_kreg.plugin.widgets.task_panel import TaskPanel


class DenoiseWidget(TaskPanel):
    """Remove the noise that is measured in the image."""

    _name = "denoise"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        form = TaskForm(self.viewer, self._source, self._name)
        self._assemble(form, [self._leaving_out(), self._channels()])
