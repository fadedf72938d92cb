"""The Inpaint panel."""

from __future__ import annotations

import napari

from napari_kreg.plugin.widgets.fields import Section
from napari_kreg.plugin.widgets.task_panel import TaskPanel


class InpaintWidget(TaskPanel):
    """Fill the pixels that a mask marks."""

    _name = "inpaint"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        form, *own = self._fill_form()
        sections = [Section("Find defects", *self._defects.fields), *own, self._channels()]
        self._assemble(form, sections, first=tuple(self._mask.fields))
