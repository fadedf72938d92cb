"""The Inpaint panel."""

from napari_kreg.plugin.widgets.fields import Section
from napari_kreg.plugin.widgets.task_panel import TaskPanel


class InpaintWidget(TaskPanel):
    """Fill the pixels that a mask marks."""

    _name = "inpaint"

    def _build(self) -> None:
        form, *own = self._fill_form()
        sections = [Section("Find defects", *self._defects.fields), *own, self._source.channels()]
        self._assemble(form, *sections, first=self._mask.fields)
